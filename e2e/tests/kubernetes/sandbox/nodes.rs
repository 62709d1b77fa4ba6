//! Placement, drains, and a Kubernetes node that dies.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use understudy_cluster::{Role, api::Consistency};
use understudy_e2e::{
    eventually,
    kubernetes::{Pod, Store, sandbox},
};

use crate::{
    bed::{step, with_bed},
    scale::the_replicas_of_a_partition_are_in_different_zones,
    story::the_service_reaches_just_the_active_members,
};

#[tokio::test]
async fn members_spread_and_outlast_a_dead_node_and_drains() -> Result<()> {
    with_bed(async |bed| {
        let store = &bed.demo(json!({"zookeeper": {"replicas": 3}})).await?;
        step!(members_and_servers_are_on_different_nodes(store));
        step!(the_replicas_of_a_partition_are_in_different_zones(store));
        step!(budgets_refuse_a_second_eviction(store));
        let load = store.load(Consistency::Quorum).await?;
        step!(a_drain_finishes(store, &store.pod("demo-0").await?.node));
        // The first drain was a failover, so the roles no longer follow the names.
        step!(a_drain_finishes(store, &store.pod("demo-1").await?.node));
        store.expect_unharmed(load).await?;
        step!(the_standby_replaces_a_member_whose_node_died(store));
        Ok(())
    })
    .await
}

#[tokio::test]
async fn all_members_fit_on_one_node() -> Result<()> {
    with_bed(async |bed| {
        let store = bed.demo(json!({"pod": {"nodeSelector": {"kubernetes.io/hostname": "node-1"}}})).await?;
        let nodes: Vec<_> = store.pods("store").await?.into_iter().map(|pod| pod.node).collect();
        assert_eq!(nodes, ["node-1"; 4]);
        Ok(())
    })
    .await
}

async fn members_and_servers_are_on_different_nodes(store: &Store) -> Result<()> {
    for pods in [store.with_role(Role::Active).await?, store.pods("zookeeper").await?] {
        let nodes: BTreeSet<_> = pods.iter().map(|pod| &pod.node).collect();
        ensure!(nodes.len() == 3, "{} and its like are on {nodes:?}", pods[0].name);
    }
    Ok(())
}

async fn budgets_refuse_a_second_eviction(store: &Store) -> Result<()> {
    let api = store.kube.api.with_header("content-type", "application/json");
    let evict = async |pod: &str, status: u16| {
        let eviction = json!({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}});
        let path = format!("/api/v1/namespaces/{}/pods/{pod}/eviction", store.namespace);
        api.send("POST", &path, eviction.to_string()).await?.expect(status).map(drop)
    };
    let mut evicted = Vec::new();
    for (first, second) in [("demo-standby-0", "demo-2"), ("demo-zookeeper-0", "demo-zookeeper-1")] {
        evicted.push(store.pod(first).await?);
        eventually("the budget allows one eviction", async || evict(first, 201).await).await?;
        evict(second, 429).await?;
    }
    for pod in &evicted {
        store.returned(pod).await?;
    }
    store.ready().await.map(drop)
}

async fn a_drain_finishes(store: &Store, node: &str) -> Result<()> {
    let drained = store.kubectl(&format!("drain {node} --delete-emptydir-data --force --timeout=4m")).await;
    let ready = store.ready().await;
    store.kubectl(&format!("uncordon {node}")).await?;
    drained.and(ready)?;
    ensure!(store.kube.pods(&store.namespace, "").await?.iter().all(|pod| pod.node != node));
    Ok(())
}

/// Moves an active member to the node that was drained last, where it is alone.
async fn isolate_a_member(store: &Store) -> Result<Pod> {
    let everyone = store.kube.pods("", "").await?;
    let is_empty = |node: &&str| everyone.iter().all(|pod| pod.node != *node || !pod.ready);
    let node = ["node-1", "node-2", "node-3"].into_iter().find(is_empty).context("no node is empty")?;
    store.change(json!({"failover": {"rejoin": "Active"}})).await?;
    store.ready().await?;
    let victim = store.first(Role::Active).await?;
    let others = format!("--selector kubernetes.io/hostname!={node}");
    store.kubectl(&format!("cordon {others}")).await?;
    store.kubectl(&format!("delete pod {} --wait=false", victim.name)).await?;
    let victim = store.returned(&victim).await;
    store.kubectl(&format!("uncordon {others}")).await?;
    let victim = victim?;
    eventually("the member is active on the empty node", async || {
        store.check_ready().await?;
        ensure!(victim.node == node && store.pod(&victim.name).await?.label("understudy.dev/role") == "active");
        Ok(())
    })
    .await?;
    Ok(victim)
}

async fn the_standby_replaces_a_member_whose_node_died(store: &Store) -> Result<()> {
    let victim = isolate_a_member(store).await?;
    let node = &victim.node;
    store.service().await?.at(Consistency::Quorum).put("before", 1).await?;

    let outage = async {
        let stop = async || sandbox(&["node-stop", node]).await.map(drop);
        store.time_takeover(&store.first(Role::Standby).await?, stop).await?;
        eventually("the status has the failover", async || {
            let failover = &store.status().await?["lastFailover"];
            ensure!(failover["from"] == victim.name && failover["reason"] == "HeartbeatLost", "{failover}");
            // The Service must drop the pod long before Kubernetes finds the node dead.
            ensure!(store.pod(&victim.name).await?.label("understudy.dev/role") == "standby");
            Ok(())
        })
        .await?;
        assert_eq!(store.pod(&victim.name).await?.json["status"]["phase"], "Running");
        the_service_reaches_just_the_active_members(store).await?;
        ensure!(store.service().await?.at(Consistency::Quorum).get("before").await? == Some(json!(1)));
        Ok(())
    };
    let outcome = outage.await;
    sandbox(&["node-start", node]).await?;
    outcome?;
    store.ready().await.map(drop)
}

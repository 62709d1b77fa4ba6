//! Placement and drains.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use serde_json::json;
use understudy_cluster::{Role, api::Consistency};
use understudy_e2e::{
    eventually,
    kubernetes::{Operator, Prometheus, Store},
};

use crate::{
    bed::{step, with_bed},
    scale::the_replicas_of_a_partition_are_in_different_zones,
};

#[tokio::test]
async fn members_spread_and_do_so_again_after_drains() -> Result<()> {
    with_bed(async |bed| {
        let store = &bed.demo(json!({"zookeeper": {"replicas": 3}})).await?;
        step!(members_and_servers_are_on_different_nodes(store));
        step!(the_replicas_of_a_partition_are_in_different_zones(store));
        step!(budgets_refuse_a_second_eviction(store));
        let load = store.load(Consistency::Quorum).await?;
        step!(a_drain_finishes(store, &store.pod("demo-0").await?.node));
        step!(members_and_servers_are_on_different_nodes(store));
        step!(a_drain_finishes(store, &store.pod("demo-1").await?.node));
        step!(members_and_servers_are_on_different_nodes(store));
        store.expect_unharmed(load).await
    })
    .await
}

#[tokio::test]
async fn everything_fits_on_one_node_and_is_ready_and_that_node_is_named() -> Result<()> {
    with_bed(async |bed| {
        let operator = Operator::install(&bed.kube, &[r"nodeSelector.kubernetes\.io/hostname=node-1"]).await?;
        assert_eq!(Vec::from_iter(operator.pods().await?.into_iter().map(|pod| pod.node)), ["node-1"; 2]);
        let store = bed.demo(json!({"pod": {"nodeSelector": {"kubernetes.io/hostname": "node-1"}}})).await?;
        let nodes: Vec<_> = store.pods("store").await?.into_iter().map(|pod| pod.node).collect();
        assert_eq!(nodes, ["node-1"; 4]);
        let message = store.reports("FaultTolerant", "SinglePointOfFailure").await?;
        assert_eq!(message, "losing the machine node-1 or the zone zone-a would cost a quorum of the members");
        let prometheus = Prometheus::start(&bed.kube).await?;
        prometheus.scrape(&store.namespace).await?;
        prometheus
            .shows(r#"ALERTS{alertname="UnderstudySinglePointOfFailure", kind="machine", name="node-1"}"#)
            .await?;
        store.check_ready().await.map(drop)
    })
    .await
}

async fn members_and_servers_are_on_different_nodes(store: &Store) -> Result<()> {
    store.reports("FaultTolerant", "FaultTolerant").await?;
    store.ready().await?;
    for pods in [store.with_role(Role::Active).await?, store.pods("zookeeper").await?] {
        let nodes: BTreeSet<_> = pods.iter().map(|pod| &pod.node).collect();
        ensure!(nodes.len() == 3, "{} and its like are on {nodes:?}", pods[0].name);
    }
    Ok(())
}

async fn budgets_refuse_a_second_eviction(store: &Store) -> Result<()> {
    let evict = async |pod: &str, status: u16| store.evict(pod).await?.expect(status).map(drop);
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
    let is_empty = async {
        store.ready().await?;
        ensure!(store.kube.pods(&store.namespace, "").await?.iter().all(|pod| pod.node != node));
        let message = store.reports("FaultTolerant", "SinglePointOfFailure").await?;
        ensure!(message.contains("a quorum of the members") && message.contains("ZooKeeper's quorum"), "{message}");
        Ok(())
    };
    let is_empty = is_empty.await;
    store.kubectl(&format!("uncordon {node}")).await?;
    drained.and(is_empty)
}

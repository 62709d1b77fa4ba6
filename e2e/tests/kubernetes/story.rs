//! The main job: install, store, delete a pod, fail over.

use std::{collections::BTreeSet, time::Duration};

use anyhow::{Context, Result, ensure};
use serde_json::json;
use understudy_cluster::{
    Role,
    api::{Consistency, code},
    layout::Reason,
    znode::{Promotion, path},
};
use understudy_e2e::{
    Endpoint, Sequences, Workload, eventually,
    kubernetes::{Pod, Prometheus, Store, host_and_port, items, text},
};

use crate::{
    bed::{step, with_bed},
    monitoring::{metrics_follow_the_naming_rules, prometheus_shows_the_failovers, the_dashboard_and_alerts_find_data},
    readme::{
        the_developers_pod_reaches_the_store, the_readme_installs_a_ready_cluster,
        the_readme_reads_its_value_after_a_failover,
    },
};

#[tokio::test]
async fn deleted_pods_fail_over_with_no_failed_request_and_prometheus_shows_it() -> Result<()> {
    with_bed(async |bed| {
        let store = &bed.store("demo");
        step!(the_readme_installs_a_ready_cluster(bed, store));
        step!(zookeeper_suits_cri_o_and_service_meshes(store));
        step!(the_service_stores_and_the_standby_refuses(store));
        step!(the_developers_pod_reaches_the_store(store));
        step!(with_no_level_named_every_answer_is_the_right_one(store));
        step!(the_readme_reads_its_value_after_a_failover(store));
        let prometheus = &Prometheus::start(&bed.kube).await?;
        prometheus.scrape(&store.namespace).await?;

        let load = store.load(Consistency::One).await?;
        // Connections that are kept stay with a pod after it has left the Service.
        let kept = Endpoint::new(store.service_address().await?).with_token(&store.token("write").await?);
        let pause = Duration::from_millis(40);
        let quorum_load = Workload { clients: 2, pause, ..Workload::at(Consistency::Quorum) }.start(vec![kept]);
        // The standby's neighbour is no better placed than the standby, so the roles then stay as the failover left them.
        let neighbour = neighbour_of_the_standby(store).await?;
        let promoted = step!(a_deleted_pod_is_replaced_and_returns(store, &neighbour.name));
        step!(a_deleted_pod_is_replaced_and_returns(store, &promoted.name));
        let leader = step!(the_members_name_an_active_leader(store));
        step!(a_deleted_pod_is_replaced_and_returns(store, &leader));
        let last = store.with_role(Role::Active).await?.pop().context("no member is active")?;
        step!(a_deleted_pod_is_replaced_and_returns(store, &last.name));
        step!(a_deleted_standby_promotes_nothing(store));

        step!(prometheus_shows_the_failovers(store, prometheus, 5));
        step!(the_dashboard_and_alerts_find_data(store, prometheus));
        step!(metrics_follow_the_naming_rules(store, prometheus));
        store.expect_unharmed(load).await?;
        store.expect_unharmed(quorum_load).await?;
        step!(kubectl_tells_the_story(store));
        step!(with_rejoin_active_a_member_takes_its_slot_back(store));
        step!(what_is_deleted_or_edited_is_put_back(store));
        Ok(())
    })
    .await
}

async fn zookeeper_suits_cri_o_and_service_meshes(store: &Store) -> Result<()> {
    assert_eq!(store.pod("demo-zookeeper-0").await?.container()["image"], "docker.io/library/zookeeper:3.9");
    let service = store.get("services/demo-zookeeper").await?;
    assert_eq!(Vec::from_iter(items(&service["spec"]["ports"]).iter().map(|it| &it["port"])), [2181, 2888, 3888]);
    Ok(())
}

/// Or any active member, if the standby has a node to itself.
async fn neighbour_of_the_standby(store: &Store) -> Result<Pod> {
    let (standby, active) = (store.first(Role::Standby).await?, store.with_role(Role::Active).await?);
    active.into_iter().max_by_key(|pod| pod.node == standby.node).context("no member is active")
}

async fn with_no_level_named_every_answer_is_the_right_one(store: &Store) -> Result<()> {
    let sequences = Sequences { members: &[store.service().await?], rounds: 10 };
    sequences.read_their_own_writes().await?;
    sequences.lose_no_write().await?;
    sequences.run_a_batch_in_order().await
}

async fn the_service_stores_and_the_standby_refuses(store: &Store) -> Result<()> {
    let service = store.service().await?;
    service.put("greeting", "hello").await?;
    assert_eq!(service.get("greeting").await?, Some(json!("hello")));
    service.delete("greeting").await?;
    assert_eq!(service.get("greeting").await?, None);

    let standby = store.member(&store.first(Role::Standby).await?).await?;
    // The kubelet tells the member of its label a moment after the operator has set it.
    let refused = async || standby.send("GET", "/kv/greeting", "").await?.error(code::STANDBY);
    let refusal = eventually("the standby refuses", refused).await?;
    let active: Vec<_> =
        store.with_role(Role::Active).await?.iter().map(|pod| host_and_port(&pod.address, 8080)).collect();
    ensure!(refusal.active.as_ref().is_some_and(|it| active.contains(it)), "{refusal:?} names none of {active:?}");
    Ok(())
}

/// Returns the promoted pod.
pub async fn a_deleted_pod_is_replaced_and_returns(store: &Store, name: &str) -> Result<Pod> {
    let (victim, standby) = (store.pod(name).await?, store.first(Role::Standby).await?);
    let delete = async || store.kubectl(&format!("delete pod {name} --wait=false")).await.map(drop);
    store.time_takeover(&standby, delete).await?;
    let order: Promotion = store.znode(&path::promote(&standby.name.parse()?)).await?;
    assert_eq!((order.node_id.as_str(), order.replaces.as_str()), (standby.name.as_str(), name));
    // The operator's watch races the member's own word that it is stopping.
    ensure!(matches!(order.reason, Reason::PodDeleted | Reason::Stopping), "{order:?}");

    store.returned(&victim).await?;
    let failover = &store.ready().await?["lastFailover"];
    assert_eq!((text(&failover["from"]), text(&failover["to"])), (name, standby.name.as_str()));
    ensure!(failover["durationMilliseconds"].is_u64(), "{failover}");
    it_is_the_standby_unless_it_was_better_placed(store, name).await?;
    the_service_reaches_just_the_active_members(store).await?;
    Ok(standby)
}

/// For a member that was just replaced, in a cluster that is Ready again.
pub async fn it_is_the_standby_unless_it_was_better_placed(store: &Store, name: &str) -> Result<()> {
    let (standby, active) = (store.first(Role::Standby).await?, store.with_role(Role::Active).await?);
    let last = store.layout().await?.handovers.pop().context("there was no handover")?;
    let is_rebalanced = last.reason == Reason::Rebalance && last.to.as_str() == name;
    assert_eq!(standby.name != name, is_rebalanced, "{} is the standby after {last:?}", standby.name);
    if store.resource().await?["spec"]["failover"]["rebalance"] == true {
        let on = |node: &str| active.iter().filter(|pod| pod.node == node).count();
        ensure!(active.iter().all(|pod| on(&pod.node) <= on(&standby.node) + 1), "{} is better placed", standby.name);
    }
    Ok(())
}

pub async fn the_service_reaches_just_the_active_members(store: &Store) -> Result<()> {
    let active: BTreeSet<_> = store.with_role(Role::Active).await?.into_iter().map(|pod| pod.name).collect();
    let service = store.service().await?.with_timeout(Duration::from_secs(10));
    eventually("the Service reaches just the active members", async || {
        let mut reached = BTreeSet::new();
        for _ in 0..30 {
            reached.insert(service.status().await?.node_id.to_string());
        }
        ensure!(reached == active, "it reaches {reached:?}, not {active:?}");
        Ok(())
    })
    .await
}

async fn the_members_name_an_active_leader(store: &Store) -> Result<String> {
    let (service, active) = (store.service().await?, store.with_role(Role::Active).await?);
    eventually("an active member is the leader", async || {
        let leader = service.cluster().await?.leader.context("there is none")?.to_string();
        ensure!(active.iter().any(|pod| pod.name == leader), "it is {leader}");
        Ok(leader)
    })
    .await
}

async fn a_deleted_standby_promotes_nothing(store: &Store) -> Result<()> {
    let (before, standby) = (store.layout().await?, store.first(Role::Standby).await?);
    store.kubectl(&format!("delete pod {} --wait=false", standby.name)).await?;
    store.returned(&standby).await?;
    store.ready().await?;
    assert_eq!(store.layout().await?.handovers, before.handovers);
    assert_eq!(store.first(Role::Standby).await?.name, standby.name);
    Ok(())
}

async fn kubectl_tells_the_story(store: &Store) -> Result<()> {
    let described = store.kubectl("describe kvc demo").await?;
    for words in ["promoting demo-standby-0 to the slot of demo-1", "FailoverStarted", "FailoverCompleted"] {
        ensure!(described.contains(words), "{words:?} is not in {described}");
    }
    ensure!(!described.contains("RescaleStarted"), "{described}");
    let table = store.kubectl("get kvc demo").await?;
    let words: Vec<_> = table.split_whitespace().collect();
    assert_eq!(words[..13].join(" "), "NAME REPLICAS ACTIVE STANDBY STATUS LAST FAILOVER AGE demo 3 3 1 Ready");
    Ok(())
}

async fn with_rejoin_active_a_member_takes_its_slot_back(store: &Store) -> Result<()> {
    let load = store.load(Consistency::Quorum).await?;
    store.change(json!({"failover": {"rejoin": "Active"}})).await?;
    eventually("the slots of the earlier failovers have gone back", async || {
        let (layout, standby) = (store.layout().await?, store.first(Role::Standby).await?);
        let mut claimants = layout.current.slots.iter().filter_map(|slot| slot.held_for.as_ref());
        ensure!(layout.is_settled() && claimants.all(|member| layout.role_of(member) == Role::Active), "{layout:?}");
        ensure!(layout.role_of(&standby.name.parse()?) == Role::Standby, "the labels have not followed");
        Ok(())
    })
    .await?;
    store.ready().await?;
    let (victim, standby) = (store.first(Role::Active).await?, store.first(Role::Standby).await?);
    store.kubectl(&format!("delete pod {} --wait=false", victim.name)).await?;
    store.returned(&victim).await?;
    eventually("the slot has gone back", async || {
        let last = store.layout().await?.handovers.pop().context("there was no handover")?;
        ensure!(last.reason == Reason::Failback && last.to.as_str() == victim.name, "{last:?}");
        ensure!(store.first(Role::Standby).await?.name == standby.name, "the labels have not followed");
        Ok(())
    })
    .await?;
    assert_eq!(store.ready().await?["lastFailover"]["from"], victim.name);
    store.expect_unharmed(load).await
}

async fn what_is_deleted_or_edited_is_put_back(store: &Store) -> Result<()> {
    let (kube, namespace) = (&store.kube, &store.namespace);
    let standby = store.first(Role::Standby).await?;
    let edits = [
        ("services/demo".into(), json!({"spec": {"selector": {"understudy.dev/serving": "false"}}})),
        ("poddisruptionbudgets/demo".into(), json!({"spec": {"maxUnavailable": 3}})),
        (format!("pods/{}", standby.name), json!({"metadata": {"labels": {"understudy.dev/role": "active"}}})),
        (format!("pods/{}", standby.name), json!({"metadata": {"labels": {"understudy.dev/serving": "true"}}})),
    ];
    for (object, edit) in edits {
        let before = store.get(&object).await?;
        kube.patch(namespace, &object, edit).await?;
        eventually(&format!("{object} is as it was"), async || {
            let now = store.get(&object).await?;
            ensure!(
                now["spec"] == before["spec"] && now["metadata"]["labels"] == before["metadata"]["labels"],
                "{now}"
            );
            Ok(())
        })
        .await?;
    }
    for object in ["services/demo", "networkpolicies/demo", "secrets/demo-peer", "statefulsets/demo-standby"] {
        let uid = store.get(object).await?["metadata"]["uid"].take();
        kube.delete(namespace, object).await?;
        eventually(&format!("{object} is made again"), async || {
            ensure!(store.get(object).await?["metadata"]["uid"] != uid);
            Ok(())
        })
        .await?;
    }
    assert_eq!(items(&store.ready().await?["members"]).len(), 4);
    store.service().await?.at(Consistency::Quorum).put("after", "repairs").await.map(drop)
}

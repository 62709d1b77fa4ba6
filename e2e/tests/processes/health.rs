//! Members that cannot serve although their heartbeats go on, and those that only look so.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use serde_json::json;
use understudy_cluster::{
    Role,
    api::{Consistency, code},
    layout::Reason,
    znode::{Heartbeat, path},
};
use understudy_e2e::{Cluster, Node, Workload, cluster::HEARTBEAT_TIMEOUT, eventually, throughout};

async fn is_replaced(cluster: &Cluster, node: &Node, reason: Reason) -> Result<()> {
    let layout = cluster
        .layout_where("the failover ends", |it| it.is_settled() && it.role_of(&node.id) == Role::Standby)
        .await?;
    let handover = layout.handovers.last().context("there was no handover")?;
    assert_eq!((&handover.from, handover.reason), (&node.id, reason));
    Ok(())
}

/// The controller has had every chance once `reporter` says that `peer` has been silent for two timeouts.
async fn nobody_is_replaced_over(cluster: &Cluster, reporter: &Node, peer: &Node) -> Result<()> {
    let before = cluster.layout().await?.handovers;
    eventually("the broken link has long been reported", async || {
        let heartbeat: Heartbeat = cluster.znode(&path::member(&reporter.id)).await?.context("no heartbeat")?;
        let silent_ms = heartbeat.unreachable.get(&peer.id).context("it is not reported")?.silent_ms;
        ensure!(Duration::from_millis(silent_ms) > HEARTBEAT_TIMEOUT * 2, "only for {silent_ms} ms");
        Ok(())
    })
    .await?;
    assert_eq!(cluster.layout().await?.handovers, before);
    Ok(())
}

#[tokio::test]
async fn a_member_whose_disk_hangs_is_replaced_and_so_is_the_next() -> Result<()> {
    let cluster = Cluster::of(3).standbys(1).with_faulty_disks().start().await?;
    let [_, first, _, standby] = cluster.first();
    for victim in [first, standby] {
        let mut others = cluster.active_endpoints().await?;
        others.retain(|endpoint| endpoint.address() != victim.address());
        let load = Workload::at(Consistency::Quorum).start(others);
        victim.hang_disk()?;
        // A write that is stuck there ends in an answer, and the client is told that it may yet be stored.
        let stuck = victim.send("PUT", "/kv/stuck", r#"{"value":1}"#).await?;
        assert!(stuck.status == 200 || stuck.error(code::CONSISTENCY_NOT_MET).is_ok(), "{stuck}");
        is_replaced(&cluster, &victim, Reason::DiskStalled).await?;
        let unready =
            eventually("it is unready", async || victim.send("GET", "/readyz", "").await?.error(code::UNAVAILABLE));
        assert!(unready.await?.message.contains("disk"));
        assert_eq!(victim.metric("disk_stalled").await?, 1.0);
        assert_ne!(victim.put("passed-on", 1).await?["nodeId"], json!(victim.id));

        victim.resume_disk()?;
        cluster.settled().await?;
        let recording = load.stop().await;
        recording.expect_no_failures()?;
        recording.verify(&cluster.active_endpoints().await?).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_lone_node_whose_disk_hangs_refuses_writes_serves_reads_and_can_be_stopped() -> Result<()> {
    let cluster = Cluster::of(1).with_faulty_disks().nodes_with("--drain-period", "0s").start().await?;
    let [node] = cluster.first();
    node.put("k", 1).await?;
    node.hang_disk()?;
    node.send("PUT", "/kv/stuck", r#"{"value":1}"#).await?.error(code::CONSISTENCY_NOT_MET)?;
    node.send("PUT", "/kv/refused", r#"{"value":1}"#).await?.error(code::UNAVAILABLE)?;
    // With nobody to replace it, it goes on serving what it can.
    node.ready().await?;
    assert_eq!(node.get("k").await?, Some(json!(1)));
    node.process.terminate()?;
    assert!(!node.process.exited().await?.success());
    assert!(node.process.log().contains("the disk does not answer"));
    node.resume_disk()?;
    node.start_ready().await?;
    assert_eq!(node.get("k").await?, Some(json!(1)));
    Ok(())
}

#[tokio::test]
async fn a_member_whose_disk_is_slow_is_not_replaced() -> Result<()> {
    let cluster = Cluster::of(3).standbys(1).with_faulty_disks().prepare().await?;
    let [_, slow] = cluster.first();
    slow.process.set("SLOW_SYNC_MICROS", (HEARTBEAT_TIMEOUT / 4).as_micros());
    cluster.start_all().await?;
    // The writer never rests, and each write waits for several syncs.
    let load = Workload { clients: 16, ..Workload::at(Consistency::Quorum) }.start(cluster.endpoints());
    throughout(HEARTBEAT_TIMEOUT * 3, "it keeps its slot", async || {
        ensure!(cluster.layout().await?.handovers.is_empty() && !slow.status().await?.disk_stalled);
        Ok(())
    })
    .await?;
    load.stop().await.verify(&cluster.active_endpoints().await?).await
}

#[tokio::test]
async fn a_member_that_reaches_no_peer_is_replaced_and_both_sides_take_writes_at_one() -> Result<()> {
    let mut cluster = Cluster::of(3).standbys(1).relayed().nodes_with("--consistency", "one").start().await?;
    let [other, first, _, standby] = cluster.first();
    for (victim, prefetch) in [(first, true), (standby, false)] {
        cluster.controller.set("--prefetch", prefetch);
        cluster.rescale(3).await?;
        let (own, others) = (format!("{}/own", victim.id), format!("{}/others", victim.id));
        other.at(Consistency::All).put("before", victim.id.as_str()).await?;
        cluster.partition(&[&victim])?;
        is_replaced(&cluster, &victim, Reason::CutOff).await?;
        eventually("it knows that it was replaced", async || {
            let seen = victim.cluster().await?;
            ensure!(seen.settled && victim.status().await?.mode == Role::Standby, "{seen:?}");
            Ok(())
        })
        .await?;

        other.at(Consistency::Quorum).put(&others, 1).await?;
        throughout(HEARTBEAT_TIMEOUT, "it serves at `one`, well past its drain period", async || {
            victim.put(&own, 2).await?;
            ensure!(victim.get(&own).await? == Some(json!(2)) && victim.get("before").await? == Some(json!(victim.id)));
            Ok(())
        })
        .await?;
        victim.at(Consistency::Quorum).send("PUT", "/kv/refused", r#"{"value":3}"#).await?.expect(503)?;
        victim.start().await?;
        victim.comes_to_hold(&own, Some(json!(2))).await?;

        cluster.heal()?;
        other.comes_to_hold(&own, Some(json!(2))).await?;
        cluster.settled().await?;
        victim.send("GET", "/kv/before", "").await?.error(code::STANDBY)?;
        assert_eq!(other.at(Consistency::Quorum).get("refused").await?, None);
    }
    Ok(())
}

#[tokio::test]
async fn one_bad_link_replaces_nobody() -> Result<()> {
    let cluster = Cluster::of(3).standbys(1).relayed().start().await?;
    let [first, second] = cluster.first();
    cluster.cut(&first, &second)?;
    cluster.cut(&second, &first)?;
    nobody_is_replaced_over(&cluster, &first, &second).await?;
    for node in [&first, &second] {
        node.at(Consistency::Quorum).put("k", 1).await?;
    }
    Ok(())
}

#[tokio::test]
async fn an_even_split_replaces_nobody_and_both_sides_take_writes_at_one() -> Result<()> {
    let cluster = Cluster::of(2).standbys(2).relayed().start().await?;
    let [first, second, standby] = cluster.first();
    cluster.partition(&[&first, &standby])?;
    nobody_is_replaced_over(&cluster, &second, &first).await?;
    second.at(Consistency::One).put("far", 1).await?;
    first.at(Consistency::One).put("near", 2).await?;
    cluster.heal()?;
    first.comes_to_hold("far", Some(json!(1))).await?;
    second.comes_to_hold("near", Some(json!(2))).await?;
    assert_eq!(cluster.settled().await?.role_of(&standby.id), Role::Standby);
    Ok(())
}

#[tokio::test]
async fn killed_processes_are_replaced_without_waiting_for_the_heartbeat_timeout() -> Result<()> {
    // Longer than any wait here, so that only the peers' reports can cause the failovers.
    let cluster = Cluster::of(3).standbys(1).heartbeat_timeout("110s").start().await?;
    let victims: [Arc<Node>; 4] = cluster.first();
    for victim in &victims[1..] {
        victim.process.kill();
        is_replaced(&cluster, victim, Reason::ProcessExited).await?;
        victim.start().await?;
        cluster.settled().await?;
    }
    Ok(())
}

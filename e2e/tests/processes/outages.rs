//! ZooKeeper is away, or everything is.

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use understudy_cluster::{
    Role,
    api::Consistency,
    znode::{Heartbeat, path},
};
use understudy_e2e::{Cluster, Dataset, Node, Workload, cluster::HEARTBEAT_TIMEOUT, eventually, throughout};

pub async fn notices_zookeeper(node: &Node, connected: bool) -> Result<()> {
    eventually(&format!("{} reports zookeeper_connected {connected}", node.id), async || {
        ensure!(node.metric("zookeeper_connected").await? == f64::from(connected));
        Ok(())
    })
    .await
}

#[tokio::test]
async fn the_store_serves_and_restarts_without_zookeeper_and_keeps_its_roles_when_that_returns_empty() -> Result<()> {
    let cluster = Cluster::of(3).standbys(1).private_zookeeper().start().await?;
    let [first, replaced, third, promoted] = cluster.first();
    replaced.process.stop().await?;
    replaced.start().await?;
    let before = cluster.settled().await?;
    assert_eq!(before.role_of(&promoted.id), Role::Active);
    let load = Workload::at(Consistency::Quorum).start(cluster.endpoints());

    cluster.zookeeper.wipe()?;
    notices_zookeeper(&first, false).await?;
    // Longer than any session lasts.
    throughout(HEARTBEAT_TIMEOUT * 2, "the nodes stay ready", async || first.ready().await).await?;
    promoted.process.stop().await?;
    promoted.start_ready().await?;
    assert_eq!(promoted.status().await?.mode, Role::Active);
    load.advance(50).await?;

    cluster.zookeeper.start().await?;
    let after = cluster.settled().await?;
    assert_eq!((after.cluster_id, after.version.epoch, &after.current), (before.cluster_id, 2, &before.current));

    third.process.stop().await?;
    replaced.becomes(Role::Active).await?;
    let recording = load.stop().await;
    recording.expect_no_failures()?;
    recording.verify(&cluster.active_endpoints().await?).await
}

#[tokio::test]
async fn all_data_returns_from_the_volumes_after_every_process_is_killed_at_once() -> Result<()> {
    let cluster = Cluster::of(3).standbys(1).private_zookeeper().start().await?;
    let data = Dataset::new(500, 100);
    data.put(&cluster.nodes()[0]).await?;
    let load = Workload::at(Consistency::One).start(cluster.endpoints());
    load.advance(100).await?;

    cluster.zookeeper.kill();
    cluster.controller.kill();
    cluster.nodes().iter().for_each(|node| node.process.kill());
    let recording = load.stop().await;

    cluster.zookeeper.start().await?;
    cluster.start_all().await?;
    let active = cluster.active_endpoints().await?;
    try_join_all(active.iter().map(|endpoint| data.verify(endpoint))).await?;
    recording.verify(&active).await
}

#[tokio::test]
async fn a_node_whose_session_expired_serves_on_and_then_gets_a_new_one() -> Result<()> {
    let cluster = Cluster::of(2).relayed().start().await?;
    let leader =
        eventually("there is a leader", async || cluster.nodes()[0].cluster().await?.leader.context("none")).await?;
    let node = cluster.node(leader)?;
    let other = cluster.nodes().iter().find(|other| other.id != node.id).context("no other node")?;
    let heartbeat = async || cluster.znode::<Heartbeat>(&path::member(&node.id)).await;
    let first = heartbeat().await?.context("no heartbeat")?;
    assert_eq!((first.mode, first.addresses.client.as_str()), (Role::Active, node.address()));

    cluster.cut_from_zookeeper(&node)?;
    eventually("its session expires, and the other node leads", async || {
        ensure!(heartbeat().await?.is_none() && other.cluster().await?.leader.as_ref() == Some(&other.id));
        Ok(())
    })
    .await?;
    notices_zookeeper(&node, false).await?;
    node.at(Consistency::All).put("k", 1).await?;

    cluster.heal()?;
    let second = eventually("it has a new session", async || heartbeat().await?.context("no heartbeat")).await?;
    assert!(second.incarnation == first.incarnation && second.last_applied_seq > first.last_applied_seq, "{second:?}");
    other.process.stop().await?;
    eventually("it has rejoined the election", async || {
        ensure!(node.cluster().await?.leader.as_ref() == Some(&node.id));
        Ok(())
    })
    .await
}

#[tokio::test]
async fn a_node_is_not_ready_and_takes_no_write_before_there_is_a_layout() -> Result<()> {
    let cluster = Cluster::of(1).prepare().await?;
    let [node] = cluster.first();
    node.start().await?;
    notices_zookeeper(&node, true).await?;
    node.send("GET", "/readyz", "").await?.expect(503)?;
    node.send("PUT", "/kv/k", r#"{"value":1}"#).await?.expect(503)?;
    cluster.controller.spawn()?;
    cluster.settled().await?;
    assert_eq!(node.get("k").await?, None);
    Ok(())
}

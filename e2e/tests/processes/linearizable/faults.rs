//! Counters and histories through handovers and crashes.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::Value;
use understudy_cluster::{
    Layout, Role,
    api::{Consistency, code},
};
use understudy_e2e::{Cluster, Counter, Registers, eventually, porcupine, wait::PATIENCE};

use super::{increment, read, rounds};

const PAUSE: Duration = Duration::from_millis(200);

#[tokio::test]
async fn a_counter_is_exact_through_a_rescale_and_a_restart_of_every_member() -> Result<()> {
    let mut cluster = Cluster::of(3).standbys(1).start().await?;
    let counter = Counter::start(cluster.endpoints(), PAUSE);
    counter.advance(100).await?;
    for replicas in [5, 3] {
        cluster.rescale(replicas).await?;
        cluster.layout_where("the rescale ends", |it| it.is_settled() && it.members.len() == replicas + 1).await?;
        cluster.settled().await?;
        counter.set_endpoints(cluster.endpoints());
        counter.advance(100).await?;
    }
    for node in cluster.first::<4>() {
        node.process.stop().await?;
        node.start().await?;
        cluster.settled().await?;
        counter.advance(100).await?;
    }
    counter.verify_exact().await
}

#[tokio::test]
async fn a_counter_loses_nothing_and_a_history_stays_linearizable_when_each_member_is_killed() -> Result<()> {
    let cluster = Cluster::of(3).standbys(1).start().await?;
    let counter = Counter::start(cluster.endpoints(), PAUSE);
    let registers =
        Registers::start(cluster.endpoints(), Consistency::Linearizable, Duration::from_millis(10), PATIENCE);
    for node in cluster.nodes() {
        counter.advance(100).await?;
        node.process.kill();
        let is_replaced = |layout: &Layout| layout.is_settled() && layout.role_of(&node.id) == Role::Standby;
        cluster.layout_where("it is replaced", is_replaced).await?;
        registers.advance(30).await?;
        node.start().await?;
        cluster.settled().await?;
    }
    counter.verify().await?;
    registers.verify(&cluster.scratch).await?;
    for node in cluster.nodes() {
        eventually("abandoned rounds are finished", async || {
            ensure!(node.metric("linearizable_promises").await? == 0.0);
            Ok(())
        })
        .await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_majority_is_enough_without_zookeeper_and_a_minority_applies_nothing() -> Result<()> {
    let cluster = Cluster::of(3).private_zookeeper().start().await?;
    let [a, b, c] = cluster.first();
    cluster.zookeeper.wipe()?;
    let is_seen_down = async |count| {
        ensure!(a.cluster().await?.members.iter().filter(|member| !member.alive).count() == count);
        Ok(())
    };
    c.process.kill();
    eventually("c is seen to be down", async || is_seen_down(1).await).await?;
    // Some of these have c as their first proposer.
    for key in (0..12).map(|number| number.to_string()) {
        assert_eq!(increment(&a, &key, 1).await?.ok::<Value>()?["value"], 1);
    }
    b.process.kill();
    eventually("b is seen to be down", async || is_seen_down(2).await).await?;
    assert!(increment(&a, "0", 1).await?.error(code::UNAVAILABLE)?.message.contains("not applied"));
    read(&a, "0").await?.error(code::UNAVAILABLE)?;

    c.start_ready().await?;
    let value = eventually("there is a majority again", async || read(&c, "0").await?.ok::<Value>()).await?;
    assert_eq!(value["value"], 1);
    Ok(())
}

#[tokio::test]
async fn after_every_member_is_killed_reads_are_right_at_once_and_soon_need_no_round() -> Result<()> {
    let cluster = Cluster::of(3).start().await?;
    let [a, b, c] = cluster.first();
    let keys = Vec::from_iter((0..40).map(|number| number.to_string()));
    for key in &keys {
        increment(&a, key, 1).await?.expect(200)?;
    }
    [&a, &b, &c].iter().for_each(|node| node.process.kill());

    // The third may have an entry that rules out what these two have, so they cannot vouch for it.
    tokio::try_join!(a.start_ready(), b.start_ready())?;
    for key in &keys[..20] {
        assert_eq!(eventually("it is read", async || read(&a, key).await?.ok::<Value>()).await?["value"], 1);
    }
    c.start_ready().await?;
    eventually("every member has settled its ceiling", async || {
        ensure!([&a, &b, &c].iter().all(|node| node.process.log().contains("ceiling_settled")));
        Ok(())
    })
    .await?;
    let before = rounds(&cluster).await?;
    for key in &keys[20..] {
        assert_eq!(b.get(key).await?, Some(1.into()));
    }
    assert!(before >= 20.0 && rounds(&cluster).await? == before);
    Ok(())
}

#[tokio::test]
async fn porcupine_rejects_a_history_taken_at_quorum() -> Result<()> {
    // A write then stays on one replica long enough for one read to find it, and a later one to miss it.
    let cluster = Cluster::of(3).nodes_with("--batch-window", "100ms").start().await?;
    eventually("a read goes back in time", async || {
        let registers = Registers::start(cluster.endpoints(), Consistency::Quorum, Duration::ZERO, PATIENCE);
        registers.advance(200).await?;
        ensure!(!porcupine::rejected_keys(&registers.stop().await?, false, &cluster.scratch).await?.is_empty());
        Ok(())
    })
    .await?;

    let registers = Registers::start(cluster.endpoints(), Consistency::Linearizable, Duration::ZERO, PATIENCE);
    registers.advance(100).await?;
    registers.verify(&cluster.scratch).await.map(drop)
}

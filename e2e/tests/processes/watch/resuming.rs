//! Going on from an id, at any member.

use std::time::Duration;

use anyhow::{Result, ensure};
use futures::future::try_join_all;
use serde_json::{Value, json};
use tokio::time::sleep;
use understudy_cluster::Role;
use understudy_cluster::api::Consistency;
use understudy_e2e::{Cluster, Events, Node, eventually};

use super::{Expected, all_is_stable};

const QUERY: &str = "prefix=w/";

/// Returns a stream whose id is past all that has been written but one key.
async fn caught_up(node: &Node, expected: &mut Expected, mut events: Events) -> Result<Events> {
    all_is_stable(node).await?;
    expected.write(node, 0..1, Some(json!("marker"))).await?;
    events.comes_to(&expected.0).await?;
    // A new stream has the stable time as it is now, where an old one's may be a moment behind.
    let mut events = events.resume(node, QUERY).await?;
    events.until("ready").await.map(|_| events)
}

#[tokio::test]
async fn after_failovers_a_restart_and_rescales_a_watcher_is_sent_what_changed_and_not_what_is_stored() -> Result<()> {
    let mut cluster = Cluster::of(3).standbys(1).start().await?;
    let ([a, b, c, standby], mut expected) = (cluster.first(), Expected::default());
    expected.write(&a, 0..5000, Some(json!("stored"))).await?;
    let mut events = caught_up(&a, &mut expected, Events::ready(&a, QUERY).await?).await?;
    let mut round = 0;
    // Changes 20 keys and deletes 20 while the watcher is away, and resumes at `node`.
    let mut resume = async |events: &Events, node: &Node| {
        round += 1;
        expected.write(node, 100..120, Some(json!(round))).await?;
        expected.write(node, 1000 + 20 * round..1020 + 20 * round, None).await?;
        let mut events = events.resume(node, QUERY).await?;
        events.until("ready").await?;
        events.comes_to(&expected.0).await?;
        ensure!((40..=200).contains(&events.changes), "{} changes were sent in round {round}", events.changes);
        Ok(events)
    };

    for (victim, successor) in [(&a, &standby), (&standby, &a)] {
        victim.process.kill();
        events.end().await?;
        successor.becomes(Role::Active).await?;
        events = resume(&events, successor).await?;
        victim.start().await?;
        cluster.settled().await?;
    }

    [&a, &b, &c, &standby].iter().for_each(|node| node.process.kill());
    events.end().await?;
    try_join_all([&a, &b, &c, &standby].map(|node| node.start())).await?;
    let layout = cluster.settled().await?;
    events = resume(&events, &*cluster.node(&layout.current.slots[0].member)?).await?;

    for replicas in [5, 2] {
        cluster.rescale(replicas).await?;
        cluster.layout_where("the rescale ends", |it| it.is_settled() && it.members.len() == replicas + 1).await?;
        let layout = cluster.settled().await?;
        events = resume(&events, &*cluster.node(&layout.current.slots[replicas - 1].member)?).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_write_that_its_member_took_alone_reaches_a_watcher_that_was_away_when_it_spread() -> Result<()> {
    let cluster = Cluster::of(3).relayed().start().await?;
    let ([a, b, c], mut expected) = (cluster.first(), Expected::default());
    let mut events = Events::ready(&a, QUERY).await?;
    cluster.partition(&[&c])?;
    c.at(Consistency::One).put("w/late", "from c").await?;
    // Longer than the stable time is behind when all members are there.
    sleep(Duration::from_secs(6)).await;
    expected.write(&a, 0..1, Some(json!(1))).await?;
    events.comes_to(&expected.0).await?;

    cluster.heal()?;
    b.comes_to_hold("w/late", Some(json!("from c"))).await?;
    let mut events = events.resume(&b, QUERY).await?;
    events.until("ready").await?;
    assert_eq!(events.mirror.get("w/late"), Some(&json!("from c")));
    Ok(())
}

#[tokio::test]
async fn a_watcher_resumes_at_a_promoted_standby_that_has_no_other_peer() -> Result<()> {
    let cluster = Cluster::of(1).standbys(1).start().await?;
    let ([active, standby], mut expected) = (cluster.first(), Expected::default());
    let mut events = Events::ready(&active, QUERY).await?;
    expected.write(&active, 0..3, Some(json!(1))).await?;
    active.process.stop().await?;
    events.end().await?;
    standby.becomes(Role::Active).await?;
    expected.write(&standby, 0..1, None).await?;
    events.resume(&standby, QUERY).await?.comes_to(&expected.0).await
}

#[tokio::test]
async fn a_deletion_or_an_expiry_that_was_purged_meanwhile_brings_a_reset() -> Result<()> {
    let (node, mut expected) = (Node::alone(&[("--tombstone-grace", "1s")]).await?, Expected::default());
    expected.write(&node, 0..3, Some(json!(0))).await?;
    for (purged, path, body) in [(1.0, "DELETE /kv/w/0", ""), (2.0, "PUT /kv/w/1?ttl=1", r#"{"value": 1}"#)] {
        let (events, (method, path)) = (Events::ready(&node, QUERY).await?, path.split_once(' ').unwrap_or_default());
        node.send(method, path, body).await?.expect(200)?;
        expected.0.pop_first();
        eventually("it is purged", async || {
            ensure!(node.metric("purged_entries_total").await? == purged);
            Ok(())
        })
        .await?;
        let mut events = events.resume(&node, QUERY).await?;
        assert!(events.until("reset").await?["reason"].to_string().contains("older than the deletions"));
        events.until("ready").await?;
        assert_eq!(events.mirror, expected.0);
    }
    Ok(())
}

#[tokio::test]
async fn an_imported_entry_with_an_old_stamp_and_a_lost_volume_each_bring_a_reset() -> Result<()> {
    let cluster = Cluster::of(3).start().await?;
    let ([a, b, c], mut expected) = (cluster.first(), Expected::default());
    let away = caught_up(&a, &mut expected, Events::ready(&a, QUERY).await?).await?;
    let entry = json!([{"op": "PUT", "key": "w/old", "value": 1, "timestamp": 1000, "nodeId": "elsewhere"}]);
    b.post::<Value>("/admin/entries?consistency=all", entry).await?;
    expected.0.insert("w/old".into(), json!(1));
    for node in [&a, &b, &c] {
        node.process.kill();
    }
    try_join_all([&a, &b, &c].map(|node| node.start())).await?;
    cluster.settled().await?;
    let mut events = away.resume(&c, QUERY).await?;
    events.until("reset").await?;
    events.until("ready").await?;
    assert_eq!(events.mirror, expected.0);

    // The watcher is sent a write that then ceases to exist.
    all_is_stable(&c).await?;
    let mut events = Events::ready(&c, QUERY).await?;
    [&a, &b].iter().try_for_each(|node| node.process.freeze())?;
    c.at(Consistency::One).put("w/lost", 1).await?;
    events.until("put").await?;
    [&a, &b, &c].iter().for_each(|node| node.process.kill());
    c.wipe()?;
    try_join_all([&a, &b, &c].map(|node| node.start())).await?;
    cluster.settled().await?;
    let mut events = events.resume(&a, QUERY).await?;
    events.until("reset").await?;
    events.until("ready").await?;
    assert_eq!(events.mirror, expected.0);
    Ok(())
}

//! When a stream is refused or ended, and what a watcher that does not read can cost.

use std::fs;

use anyhow::{Result, ensure};
use futures::future::try_join_all;
use serde_json::{Value, json};
use understudy_cluster::{Role, api::code, process::unix_millis};
use understudy_e2e::{Cluster, Dataset, Events, Node, eventually, scratch::Scratch};

use super::Expected;

async fn has_watchers(node: &Node, count: usize) -> Result<()> {
    eventually(&format!("{count} watchers are left"), async || {
        ensure!(node.metric("watchers").await? == count as f64);
        Ok(())
    })
    .await
}

#[tokio::test]
async fn past_the_limit_a_watch_is_refused_and_other_requests_are_still_served() -> Result<()> {
    let node = Node::alone(&[("--max-connections", "40")]).await?;
    let mut streams = Vec::new();
    for _ in 0..30 {
        streams.push(Events::ready(&node, "").await?);
    }
    assert!(node.send("GET", "/watch", "").await?.error(code::OVERLOADED)?.message.contains("limit of 30 watchers"));
    node.put("k", 1).await?;
    try_join_all(streams.iter_mut().map(|events| events.until("put"))).await?;

    streams.truncate(29);
    has_watchers(&node, 29).await?;
    Events::ready(&node, "").await.map(drop)
}

#[tokio::test]
async fn a_resume_reads_what_has_changed_and_not_all_keys() -> Result<()> {
    let (node, data) = (Node::alone(&[("--log-level", "debug")]).await?, Dataset::new(5000, 10));
    data.put(&node).await?;
    let written_at = unix_millis().div_ceil(1000) as f64;
    eventually("the stable time has passed the writes", async || {
        ensure!(node.metric("stable_time_seconds").await? > written_at);
        Ok(())
    })
    .await?;
    node.send("PUT", "/kv/data/brief?ttl=2", r#"{"value": 1}"#).await?.expect(200)?;
    let before = Events::ready(&node, "prefix=data/").await?;
    node.delete(&data.key(7)).await?;
    node.put(&data.key(8), 8).await?;
    node.put("elsewhere", 1).await?;
    node.comes_to_hold("data/brief", None).await?;
    let mut expected = before.mirror.clone();
    expected.retain(|key, _| *key != data.key(7) && key != "data/brief");
    expected.insert(data.key(8), 8.into());

    // The first resumes scan, while the index is being filled.
    eventually("a resume uses the index", async || {
        before.resume(&node, "prefix=data/").await?.comes_to(&expected).await?;
        ensure!(node.process.log().contains("resumed_by_index"));
        Ok(())
    })
    .await?;
    assert_eq!(node.process.logged(&["resumed_by_index"]).await?["keys"], 3);

    // More than one page of changes.
    let changed = Dataset { keys: 2500, generation: 1, ..data };
    changed.put(&node).await?;
    expected.extend((0..changed.keys).map(|index| (changed.key(index), changed.value(index).into())));
    before.resume(&node, "prefix=data/").await?.comes_to(&expected).await
}

#[tokio::test]
async fn a_watcher_that_does_not_read_has_its_changes_merged_or_is_ended_and_can_resume() -> Result<()> {
    let (node, mut expected) = (Node::alone(&[("--memory-limit", "256MiB")]).await?, Expected::default());
    let value = |round: usize| Some(json!(format!("{round}{}", "x".repeat(20_000))));
    // 40 MB for ten keys, which is more than the sockets and the node hold for a watcher.
    let mut events = Events::ready(&node, "prefix=w/").await?;
    for round in 0..200 {
        expected.write(&node, 0..10, value(round)).await?;
    }
    if events.comes_to(&expected.0).await.is_err() {
        events = events.resume(&node, "prefix=w/").await?;
        events.comes_to(&expected.0).await?;
    }
    assert!(events.changes < 2000, "{}", events.changes);

    // As much for keys that all differ.
    let overflows = node.metric("watch_overflows_total").await?;
    for round in 0..40 {
        expected.write(&node, 50 * round..50 * round + 50, value(round)).await?;
    }
    has_watchers(&node, 0).await?;
    assert!(node.metric("watch_overflows_total").await? > overflows);
    events.end().await?;
    events.resume(&node, "prefix=w/").await?.comes_to(&expected.0).await
}

#[tokio::test]
async fn a_demotion_and_a_stop_end_every_stream_even_one_that_is_not_read() -> Result<()> {
    // A stream must end at the start of the drain, and this one outlasts the test.
    let cluster = Cluster::of(2).standbys(1).nodes_with("--drain-period", "10m").start().await?;
    let ([a, b, standby], mut expected) = (cluster.first(), Expected::default());
    standby.send("GET", "/watch", "").await?.error(code::STANDBY)?;
    let mut events = Events::ready(&a, "").await?;
    b.post::<Value>("/admin/switchover", json!({"member": a.id})).await?;
    a.becomes(Role::Standby).await?;
    events.end().await?;

    cluster.settled().await?;
    expected.write(&b, 0..12, Some(json!("x".repeat(1 << 20)))).await?;
    let _not_read = Events::open(&b, "").await?;
    has_watchers(&b, 1).await?;
    b.process.terminate()?;
    has_watchers(&b, 0).await
}

#[tokio::test]
async fn a_member_that_is_cut_off_ends_its_streams_and_its_watchers_go_on_elsewhere() -> Result<()> {
    let cluster = Cluster::of(3).relayed().start().await?;
    let ([a, b, _c], mut expected) = (cluster.first(), Expected::default());
    let mut events = Events::ready(&a, "prefix=w/").await?;
    for (round, (cut_off, other)) in [(&a, &b), (&b, &a)].into_iter().enumerate() {
        cluster.partition(&[cut_off])?;
        events.end().await?;
        cut_off.send("GET", "/watch", "").await?.error(code::UNAVAILABLE)?;
        expected.write(other, 0..3, Some(json!(round))).await?;
        events = events.resume(other, "prefix=w/").await?;
        events.comes_to(&expected.0).await?;
        cluster.heal()?;
        cluster.settled().await?;
        cut_off.comes_to_hold("w/2", Some(json!(round))).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_revoked_token_ends_its_streams_and_no_other() -> Result<()> {
    let node = Node::new(&Scratch::for_test()?, "solo")?;
    let tokens = node.scratch.tokens()?;
    node.process.set("--token-dir", tokens.display());
    node.start_ready().await?;
    let writer = node.with_token("write-secret");
    let (mut revoked, mut kept) =
        (Events::ready(&node.with_token("read-secret"), "").await?, Events::ready(&writer, "").await?);
    fs::write(tokens.join("read"), "another\n")?;
    revoked.end().await?;
    writer.put("k", 1).await?;
    kept.until("put").await.map(drop)
}

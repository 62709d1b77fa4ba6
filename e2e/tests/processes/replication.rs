//! Writes at `one` spread in the background, and replicas converge.

use std::time::Duration;

use anyhow::{Result, ensure};
use futures::future::try_join_all;
use serde_json::{Value, json};
use understudy_cluster::api::Consistency;
use understudy_e2e::{Cluster, Dataset, Workload, cluster::Builder, eventually};

use crate::storage::files;

fn at_one(builder: Builder) -> Builder {
    builder.nodes_with("--consistency", "one")
}

#[tokio::test]
async fn concurrent_writes_through_skewed_clocks_end_as_the_highest_stamp_everywhere() -> Result<()> {
    let cluster = at_one(Cluster::of(3)).prepare().await?;
    for (node, skew_ms) in cluster.nodes().iter().zip([0, 400, -60_000]) {
        node.process.set("SIMULATE_SKEW_MS", skew_ms);
    }
    cluster.start_all().await?;
    for key in (0..20).map(|number| format!("k{number}")) {
        let answers = try_join_all(cluster.nodes().iter().map(|node| node.put(&key, node.id.as_str()))).await?;
        let stamp = |it: &&Value| (it["timestamp"].as_u64(), it["counter"].as_u64(), it["nodeId"].to_string());
        let winner = answers.iter().max_by_key(stamp).map(|answer| answer["nodeId"].clone());
        try_join_all(cluster.nodes().iter().map(|node| node.comes_to_hold(&key, winner.clone()))).await?;
    }
    let skew = cluster.nodes()[0].metric(r#"clock_skew_seconds{peer="node-2"}"#).await?;
    assert!((-65.0..-55.0).contains(&skew), "measured {skew}");

    let clock_skew = Duration::from_secs(61);
    let workload = Workload { keys: 3, clients: 6, clock_skew, ..Workload::at(Consistency::One) };
    let load = workload.start(cluster.endpoints());
    load.advance(200).await?;
    load.stop().await.verify(&cluster.endpoints()).await
}

#[tokio::test]
async fn entries_with_equal_timestamps_given_to_different_nodes_end_the_same_everywhere() -> Result<()> {
    let cluster = at_one(Cluster::of(3)).start().await?;
    for (node, origin) in cluster.nodes().iter().zip(["b", "c", "a"]) {
        let entry = json!({"op": "PUT", "key": "k", "value": origin, "timestamp": 5000, "nodeId": origin, "seq": 1});
        node.peer().post::<Value>("/sync", json!([entry])).await?;
    }
    try_join_all(cluster.nodes().iter().map(|node| node.comes_to_hold("k", Some(json!("c"))))).await.map(drop)
}

#[tokio::test]
async fn both_sides_of_a_partition_take_writes_and_converge_when_it_heals() -> Result<()> {
    let cluster = at_one(Cluster::of(3)).relayed().start().await?;
    let [alone, second, third] = cluster.first();
    alone.at(Consistency::All).put("deleted", 0).await?;
    cluster.partition(&[&alone])?;
    let load = Workload::at(Consistency::One).start(cluster.endpoints());

    alone.put("left", 1).await?;
    alone.delete("deleted").await?;
    second.put("right", 2).await?;
    third.comes_to_hold("right", Some(json!(2))).await?;
    load.advance(200).await?;
    assert_eq!((alone.get("right").await?, third.get("left").await?), (None, None), "the partition leaks");
    assert!(alone.status().await?.replication_lag_per_peer[&second.id] >= 2);

    let recording = load.stop().await;
    recording.expect_no_failures()?;
    cluster.heal()?;
    for node in cluster.nodes() {
        for (key, value) in [("left", Some(json!(1))), ("right", Some(json!(2))), ("deleted", None)] {
            node.comes_to_hold(key, value).await?;
        }
    }
    recording.verify(&cluster.endpoints()).await?;
    eventually("no lag is reported", async || {
        let lag = alone.status().await?.replication_lag_per_peer;
        ensure!(lag.values().all(|entries| *entries == 0), "{lag:?}");
        Ok(())
    })
    .await
}

#[tokio::test]
async fn a_node_that_fell_off_its_peers_log_gets_a_state_transfer_that_merges() -> Result<()> {
    let builder = at_one(Cluster::of(2)).relayed().nodes_with("--snapshot-size", "32KiB");
    let cluster = builder.nodes_with("--log-retention", "32KiB").start().await?;
    let [writer, absent] = cluster.first();
    cluster.partition(&[&absent])?;
    absent.put("its-own", 1).await?;
    absent.process.kill();
    cluster.heal()?;

    let first_segment = files(&writer, "log-").remove(0);
    let data = Dataset::new(1000, 500);
    data.put(&writer).await?;
    eventually("the log is trimmed although a peer has not read it", async || {
        ensure!(!first_segment.exists());
        Ok(())
    })
    .await?;
    // Or the outbox would still deliver them.
    writer.start_ready().await?;

    absent.start_ready().await?;
    data.verify(&absent).await?;
    assert_eq!(absent.metric(r#"repaired_entries_total{cause="transfer"}"#).await?, 1000.0);
    for node in cluster.nodes() {
        node.comes_to_hold("its-own", Some(json!(1))).await?;
    }
    Ok(())
}

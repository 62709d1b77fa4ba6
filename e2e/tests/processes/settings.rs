//! Flags, variables and log lines.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use serde_json::{Value, json};
use understudy_cluster::{
    api::Consistency,
    process::unix_millis,
    znode::{Heartbeat, path},
};
use understudy_e2e::{Cluster, Endpoint, Node, eventually, port::Port, process::run, scratch::Scratch, throughout};

const HOUR_MS: u64 = 3_600_000;
const SYNCS: &str = "log_sync_duration_seconds_count";

#[tokio::test]
async fn a_bad_setting_stops_the_node_with_a_message_that_names_it() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let bad = [("--id", "a/b"), ("--snapshot-size", "big"), ("--consistency", "most"), ("--cluster", "no-zookeeper")];
    for (flag, value) in bad {
        let earlier = node.process.log().len();
        node.process.set(flag, value).spawn()?;
        assert!(!node.process.exited().await?.success());
        assert!(node.process.log()[earlier..].contains(flag), "nothing names {flag}");
        node.process.unset(flag).set("--id", "solo");
    }
    Ok(())
}

#[tokio::test]
async fn a_node_serves_although_its_log_lines_cannot_be_written() -> Result<()> {
    let node = Node::alone(&[]).await?;
    node.process.stop().await?;
    node.process.wrap(&["sh", "-c", r#"exec "$@" 2>/dev/full"#, "sh"]);
    node.start().await?;
    node.put("key", 1).await?;
    assert_eq!(node.get("key").await?, Some(json!(1)));
    Ok(())
}

#[tokio::test]
async fn with_dual_stack_a_node_on_every_address_answers_over_both_families() -> Result<()> {
    let (node, reserved) = (Node::new(&Scratch::for_test()?, "solo")?, Port::reserve()?);
    let port = reserved.address().port();
    let [v4, v6] = ["127.0.0.1", "[::1]"].map(|host| Endpoint::new(format!("{host}:{port}")));
    node.process.set("--token-dir", node.scratch.tokens()?.display());
    node.process.set("--listen", format!("0.0.0.0:{port}")).spawn_until(async || v4.ready().await).await?;
    assert!(v6.ready().await.is_err());
    node.process.set("--dual-stack", "").spawn_until(async || v6.ready().await).await?;
    v4.ready().await
}

#[tokio::test]
async fn every_flag_has_a_variable() -> Result<()> {
    for (program, arguments) in [("kv-node", &["--help"][..]), ("kv-operator", &["standalone", "--help"])] {
        let help = String::from_utf8(run(program, arguments).await?.stdout)?;
        let flags = help.lines().filter_map(|line| line.trim().strip_prefix("--")?.split([' ', '[']).next());
        let variables: Vec<_> = flags.map(|flag| flag.to_uppercase().replace('-', "_")).collect();
        assert!(variables.len() > 5 && help.contains("Examples"), "{help}");
        for variable in variables {
            let named = if variable.starts_with("SIMULATE") { variable } else { format!("UNDERSTUDY_{variable}") };
            assert!(help.contains(&format!("env: {named}")), "{program} has no {named}");
        }
    }
    Ok(())
}

#[tokio::test]
async fn simulated_skew_shifts_stamps_and_a_clock_that_was_ahead_freezes_no_key() -> Result<()> {
    let node = Node::alone(&[("SIMULATE_SKEW_MS", &(24 * HOUR_MS).to_string())]).await?;
    let stamp_of = |answer: Value| answer["timestamp"].as_u64().context("no timestamp");
    assert!(stamp_of(node.put("k", "ahead").await?)? > unix_millis() + 23 * HOUR_MS);

    node.process.set("SIMULATE_SKEW_MS", format!("-{HOUR_MS}"));
    node.start_ready().await?;
    assert!(stamp_of(node.put("other", 1).await?)? <= unix_millis() - HOUR_MS);
    node.put("k", "behind").await?;
    assert_eq!(node.get("k").await?, Some(json!("behind")));
    Ok(())
}

#[tokio::test]
async fn each_write_is_synced_unless_a_sync_interval_is_set() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let syncs_for_twenty_writes = async || {
        let before = node.metric(SYNCS).await?;
        for value in 0..20 {
            node.at(Consistency::One).put("k", value).await?;
        }
        anyhow::Ok(node.metric(SYNCS).await? - before)
    };
    assert!(syncs_for_twenty_writes().await? >= 20.0);

    node.process.set("UNDERSTUDY_SYNC_INTERVAL", "1h");
    node.start_ready().await?;
    assert!(syncs_for_twenty_writes().await? <= 1.0);
    // What a quorum read has returned must outlast a power cut.
    let before = node.metric(SYNCS).await?;
    assert_eq!(node.get("k").await?, Some(json!(19)));
    assert!(node.metric(SYNCS).await? > before);

    node.process.set("UNDERSTUDY_SYNC_INTERVAL", "500ms");
    node.start_ready().await?;
    let before = node.metric(SYNCS).await?;
    node.at(Consistency::One).put("k", "last").await?;
    eventually("the interval syncs the write", async || {
        ensure!(node.metric(SYNCS).await? > before);
        Ok(())
    })
    .await
}

#[tokio::test]
async fn a_batch_window_gathers_writes_into_fewer_messages() -> Result<()> {
    let cluster = Cluster::of(2).nodes_with("--batch-window", "1h").start().await?;
    let [writer, reader] = cluster.first();
    try_join_all((0..20).map(async |value| writer.at(Consistency::One).put(&format!("k{value}"), value).await)).await?;
    // The window never ends, so the writes arrive only because the peer also follows the log.
    reader.comes_to_hold("k19", Some(json!(19))).await?;
    assert!(writer.metric(r#"peer_messages_total{kind="sync"}"#).await.unwrap_or(0.0) == 0.0);

    writer.process.set("--batch-window", "1s");
    writer.start_ready().await?;
    let quorum = writer.at(Consistency::Quorum);
    try_join_all((0..20).map(async |value| quorum.put(&format!("k{value}"), value).await)).await?;
    let messages = writer.metric(r#"peer_messages_total{kind="sync"}"#).await?;
    assert!(messages < 10.0, "{messages} messages for 20 writes");
    Ok(())
}

#[tokio::test]
async fn a_longer_heartbeat_timeout_rides_out_a_freeze_that_the_default_would_not() -> Result<()> {
    let cluster = Cluster::of(1).standbys(1).heartbeat_timeout("100s").start().await?;
    let [active] = cluster.first();
    active.process.freeze()?;
    throughout(Duration::from_secs(7), "nothing is promoted and the heartbeat stays", async || {
        ensure!(cluster.layout().await?.handovers.is_empty());
        cluster.znode::<Heartbeat>(&path::member(&active.id)).await?.context("no heartbeat").map(drop)
    })
    .await
}

#[tokio::test]
async fn logs_are_json_with_routine_events_at_debug_level_and_never_a_value() -> Result<()> {
    let cluster = Cluster::of(2).prepare().await?;
    let [talkative, quiet] = cluster.first();
    talkative.process.set("--log-level", "debug");
    cluster.start_all().await?;
    talkative.at(Consistency::All).put("k", "hush-one").await?;
    quiet.at(Consistency::All).put("k", "hush-two").await?;

    for event in ["write", "batch_out", "batch_in", "conflict", "heartbeat"] {
        let field = format!(r#""event":"{event}""#);
        assert_eq!(talkative.process.logged(&[&field]).await?["level"], "DEBUG");
        assert!(!quiet.process.log().contains(&field), "{event} is logged by default");
    }
    let conflict = talkative.process.logged(&[r#""event":"conflict""#]).await?;
    assert_eq!((&conflict["key"], &conflict["winner"]), (&json!("k"), &json!("incoming")));
    assert!(["timestamp", "counter"].iter().any(|reason| conflict["reason"] == *reason), "{conflict}");

    for process in [&*talkative.process, &*quiet.process, &cluster.controller] {
        process.kill();
        for line in process.log().lines() {
            assert!(serde_json::from_str::<Value>(line).is_ok() && !line.contains("hush"), "{line}");
        }
    }
    Ok(())
}

//! A disk that is full, or fails. These need user namespaces and `strace`.

use std::fs;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use understudy_cluster::{
    Role,
    api::{Consistency, code},
};
use understudy_e2e::{
    Cluster, Dataset, Node, eventually,
    scratch::Scratch,
    volume::{Ballast, available_bytes},
};

const MIB: u64 = 1 << 20;

#[tokio::test]
async fn a_merge_that_fills_the_disk_gives_the_space_back_and_stops_nothing() -> Result<()> {
    let node = Node::new(&Scratch::for_test()?, "solo")?;
    node.set_volume_size(256 * MIB).await?;
    // That is also how much a flush takes.
    node.process.set("--snapshot-size", "128KiB");
    node.start_ready().await?;
    let data = Dataset::new(38, 100_000);
    data.put(&node).await?;
    node.send("POST", "/admin/snapshot", "").await?.expect(200)?;
    eventually("the log is trimmed", async || {
        ensure!(node.metric("log_bytes").await? < MIB as f64);
        Ok(())
    })
    .await?;
    node.fill_disk(7 * MIB / 2)?;

    eventually("a merge has failed", async || {
        for _ in 0..50 {
            node.send("DELETE", &format!("/kv/{:01000}", fastrand::u64(..)), "").await?;
        }
        ensure!(node.process.log().contains("no room to merge"));
        Ok(())
    })
    .await?;
    // Another merge may be filling the volume at any one moment.
    eventually("the merge's files are gone", async || {
        ensure!(available_bytes(&node.data_dir)? > 2 * MIB);
        Ok(())
    })
    .await?;
    data.verify(&node).await?;

    node.free_disk();
    data.put(&node).await?;
    node.send("POST", "/admin/snapshot", "").await?.expect(200)?;
    data.verify(&node).await
}

#[tokio::test]
async fn with_no_byte_left_a_node_starts_serves_reads_and_takes_writes_again_when_there_is_room() -> Result<()> {
    let node = Node::new(&Scratch::for_test()?, "solo")?;
    node.set_volume_size(128 * MIB).await?;
    node.start_ready().await?;
    let data = Dataset::new(100, 1000);
    data.put(&node).await?;
    eventually("it has set space aside", async || {
        ensure!(fs::metadata(node.data_dir.join("spare"))?.len() == MIB);
        Ok(())
    })
    .await?;

    // The other program takes whatever a run leaves.
    let mut ballast = Vec::new();
    for _ in 0..3 {
        node.process.kill();
        ballast.push(Ballast::leaving(0, &node.data_dir)?);
        assert_eq!(available_bytes(&node.data_dir)?, 0);
        node.start_ready().await?;
        data.verify(&node).await?;
    }
    let large = || node.send("PUT", "/kv/large?raw", vec![1; MIB as usize]);
    large().await?.error(code::DISK_FULL)?;
    node.send("PUT", "/kv/small", r#"{"value":1}"#).await?.error(code::DISK_FULL)?;

    drop(ballast);
    large().await?.expect(200)?;
    assert_eq!(node.get("small").await?, None);
    data.verify(&node).await
}

#[tokio::test]
async fn after_a_failed_sync_nothing_more_is_acknowledged_and_the_standby_takes_over() -> Result<()> {
    let cluster = Cluster::of(3).standbys(1).prepare().await?;
    let [_, failing, _, standby] = cluster.first();
    // Only each thread's hundredth sync fails, so a node that tried again would find that the next succeeds.
    let (inject, trace) = ("--inject=fdatasync:error=EIO:when=100", cluster.scratch.path("syncs"));
    let output = format!("--output={}", trace.display());
    failing.process.wrap(&["strace", "-DDD", "-fy", "--seccomp-bpf", "--trace=fdatasync", &output, inject]);
    cluster.start_all().await?;

    let (mut acknowledged, traced_at_start) = (Vec::new(), fs::read(&trace)?.len());
    for value in 0..300 {
        if failing
            .at(Consistency::Quorum)
            .put("k", value)
            .await
            .is_ok_and(|answer| answer["nodeId"] == json!(failing.id))
        {
            acknowledged.push(value);
        }
    }
    assert!(!failing.process.exited().await?.success() && failing.process.log().contains("cannot sync"));
    let (count, trace) = (acknowledged.len(), fs::read_to_string(trace)?);
    let (until_the_failure, _) = trace[traced_at_start..].split_once("(INJECTED)").context("no sync failed")?;
    let syncs = until_the_failure.matches("/log-").count();
    assert!((1..syncs).contains(&count), "{count} writes, and {syncs} syncs of the log with the one that failed");
    assert_eq!(acknowledged, Vec::from_iter(0..count));
    standby.becomes(Role::Active).await?;
    let held = eventually("a quorum answers", async || standby.at(Consistency::Quorum).get("k").await).await?;
    assert!(held.as_ref().and_then(|value| value.as_u64()) >= Some(count as u64 - 1), "{held:?} after {count} writes");
    Ok(())
}

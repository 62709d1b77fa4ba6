//! A disk that is full, or fails. These need user namespaces and `strace`.

use std::fs;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use understudy_cluster::{
    Role,
    api::{Consistency, code},
};
use understudy_e2e::{Cluster, Dataset, Node, eventually, scratch::Scratch};

const MIB: usize = 1 << 20;

/// Starts `node` on a disk of 128 MiB, and returns the path of a file with which to fill that.
async fn start_on_a_small_disk(node: &Node) -> Result<String> {
    fs::create_dir(&node.data_dir)?;
    let mount = r#"mount -t tmpfs -o size=128m tmpfs "$0" && exec "$@""#;
    node.process.wrap(&["unshare", "--map-root-user", "--mount", "sh", "-c", mount, &node.data_dir.to_string_lossy()]);
    node.start_ready().await?;
    Ok(format!("/proc/{}/root{}/ballast", node.process.pid().context("it is gone")?, node.data_dir.display()))
}

#[tokio::test]
async fn a_merge_that_fills_the_disk_gives_the_space_back_and_stops_nothing() -> Result<()> {
    let node = Node::new(&Scratch::for_test()?, "solo")?;
    // That is also how much a flush takes.
    node.process.set("--snapshot-size", "128KiB");
    let (ballast, data) = (start_on_a_small_disk(&node).await?, Dataset::new(100, 100_000));
    data.put(&node).await?;
    node.send("POST", "/admin/snapshot", "").await?.expect(200)?;
    let free_bytes = || rustix::fs::statvfs(&*ballast).map(|it| (it.f_bavail * it.f_frsize) as usize);
    eventually("the log is trimmed", async || {
        ensure!(node.metric("log_bytes").await? < MIB as f64);
        Ok(())
    })
    .await?;
    fs::write(&ballast, "")?;
    fs::write(&ballast, vec![1; free_bytes()? - 8 * MIB])?;

    // Deletes are taken until the disk is quite full.
    eventually("a merge has failed", async || {
        for _ in 0..50 {
            node.send("DELETE", &format!("/kv/{:01000}", fastrand::u64(..)), "").await?;
        }
        ensure!(node.process.log().contains("no room to merge"));
        Ok(())
    })
    .await?;
    assert!(free_bytes()? > 2 * MIB, "the merge has left its files");
    data.verify(&node).await?;

    fs::remove_file(&ballast)?;
    data.put(&node).await?;
    node.send("POST", "/admin/snapshot", "").await?.expect(200)?;
    data.verify(&node).await
}

#[tokio::test]
async fn a_full_disk_refuses_writes_serves_reads_and_takes_writes_again_when_there_is_room() -> Result<()> {
    let node = Node::new(&Scratch::for_test()?, "solo")?;
    let (ballast, data) = (start_on_a_small_disk(&node).await?, Dataset::new(100, 1000));
    data.put(&node).await?;

    ensure!(fs::write(&ballast, vec![1; 128 * MIB]).is_err(), "the disk did not fill");
    let large = || node.send("PUT", "/kv/large?raw", vec![1; MIB]);
    large().await?.error(code::DISK_FULL)?;
    node.send("PUT", "/kv/small", r#"{"value":1}"#).await?.error(code::DISK_FULL)?;
    data.verify(&node).await?;

    fs::remove_file(ballast)?;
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

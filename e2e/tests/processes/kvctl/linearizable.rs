//! Conditions, `increment` and `lock`, and versions in backups.

use std::{fs, path::Path};

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use serde_json::Value;
use understudy_e2e::{
    Cluster, Node, eventually,
    kubernetes::{in_checkout, run},
    process::{Process, program},
};

use super::{Kvctl, exit};

fn version(answer: &Value) -> Result<&str> {
    answer["version"].as_str().context("no version")
}

#[tokio::test]
async fn a_false_condition_has_an_exit_code_of_its_own() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let kvctl = Kvctl::at(&node);
    let first = kvctl.json("put k a --if-absent").await?;
    kvctl.fails("put k b --if-absent", exit::CONDITION_FAILED, version(&first)?).await?;
    kvctl.text(&format!("put k b --if-version {}", version(&first)?)).await?;
    kvctl.fails(&format!("delete k --if-version {}", version(&first)?), exit::CONDITION_FAILED, "false").await?;
    kvctl.fails("put k c --if-version 7", exit::USAGE, "not a version").await?;
    kvctl.fails("increment k", exit::BAD_DATA, "a string").await?;
    kvctl.text(&format!("delete k --if-version {}", version(&kvctl.json("get k -c linearizable").await?)?)).await?;
    assert_eq!([kvctl.text("increment k").await?, kvctl.text("increment k -5").await?], ["1\n", "-4\n"]);
    Ok(())
}

#[tokio::test]
async fn a_backup_keeps_versions_and_one_in_the_second_format_can_be_restored() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let kvctl = Kvctl::at(&node);
    let fixture = in_checkout("e2e/fixtures/backup-v2");
    run("cp", &["-r", &fixture.to_string_lossy(), &kvctl.path("old").to_string_lossy()], "").await?;
    kvctl.text("restore old").await?;
    assert_eq!(version(&kvctl.json("get counter").await?)?, "0001a2978e9f580000000000000001");

    let counted = kvctl.json("increment counter").await?;
    kvctl.text("backup new").await?;
    let other = Node::started(&node.scratch, "other").await?;
    let kvctl = kvctl.via(other.address());
    kvctl.text("restore new").await?;
    assert_eq!((kvctl.json("get counter").await?, &counted["value"]), (counted.clone(), &43.into()));
    Ok(())
}

fn holder(node: &Node, name: &str, ttl: &str, script: &str) -> Result<Process> {
    let script = format!("cd \"$0\"; {script}");
    let arguments = ["lock", "job", "--ttl", ttl, "--", "sh", "-c", &script, &node.scratch.path("").to_string_lossy()]
        .map(String::from);
    let process = Process::new(program("kvctl")?, arguments, node.scratch.log(name));
    process.set("KVCTL_ENDPOINT", node.address()).spawn()?;
    Ok(process)
}

async fn lines_in(path: &Path, count: usize) -> Result<Vec<String>> {
    eventually(&format!("{} has {count} lines", path.display()), async || {
        let lines: Vec<_> = fs::read_to_string(path)?.lines().map(String::from).collect();
        ensure!(lines.len() >= count, "{lines:?}");
        Ok(lines)
    })
    .await
}

#[tokio::test]
async fn holders_take_turns_with_rising_tokens_and_a_frozen_one_is_stopped_whatever_the_clocks_say() -> Result<()> {
    const NOTE_TOKEN: &str = "echo $UNDERSTUDY_LOCK_TOKEN >>tokens";
    let cluster = Cluster::of(3).prepare().await?;
    for (node, skew_ms) in cluster.nodes().iter().zip([4000, 0, -4000]) {
        node.process.set("SIMULATE_SKEW_MS", skew_ms);
    }
    cluster.start_all().await?;
    let ([first], tokens) = (cluster.first(), cluster.scratch.path("tokens"));

    // The command leaves a child behind, which must be stopped too.
    let frozen = holder(&first, "frozen", "10s", &format!("sleep 600 & echo $! >child; {NOTE_TOKEN}; wait"))?;
    lines_in(&tokens, 1).await?;
    frozen.freeze()?;
    let work = format!("mkdir inside || exit 1; {NOTE_TOKEN}; sleep 0.1; rmdir inside; exit 42");
    let others = cluster
        .nodes()
        .iter()
        .cycle()
        .zip(0..6)
        .map(|(node, index)| holder(node, &format!("holder-{index}"), "60s", &work));
    let others: Vec<_> = others.collect::<Result<_>>()?;
    for status in try_join_all(others.iter().map(Process::exited)).await? {
        assert_eq!(status.code(), Some(42));
    }
    let tokens = lines_in(&tokens, 7).await?;
    assert!(tokens.is_sorted_by(|lower, higher| lower < higher), "{tokens:?}");

    frozen.resume()?;
    assert_eq!(frozen.exited().await?.code(), Some(exit::LOCK_LOST));
    let child = fs::read_to_string(cluster.scratch.path("child"))?;
    eventually("the command's child has ended", async || {
        let state = fs::read_to_string(format!("/proc/{}/stat", child.trim())).unwrap_or_default();
        ensure!(state.is_empty() || state.contains(") Z "), "{state}");
        Ok(())
    })
    .await
}

#[tokio::test]
async fn a_lock_that_is_taken_is_not_waited_for_if_so_asked_and_a_signal_releases_it() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let kvctl = Kvctl::at(&node);
    let held = holder(&node, "holder", "1h", "echo >started; exec sleep 600")?;
    lines_in(&kvctl.path("started"), 1).await?;
    kvctl.fails("lock job --wait 0 -- /bin/true", exit::CONDITION_FAILED, "another holder").await?;
    held.terminate()?;
    assert_eq!(held.exited().await?.code(), Some(143));
    kvctl.fails("lock job --wait 0 -- /no/such/program", exit::USAGE, "cannot run").await?;
    assert_eq!(kvctl.text("lock job --wait 0 -- /bin/echo done").await?, "done\n");
    Ok(())
}

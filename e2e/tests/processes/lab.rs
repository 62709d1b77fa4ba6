//! `make local`, and the scripts that go with it.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde_json::json;
use understudy_e2e::{
    Endpoint, eventually,
    kubernetes::{in_checkout, run},
    process::Process,
    scratch::{Scratch, build_folder},
};

/// The other tests run on a build of everything, which hides what this smaller one lacks.
#[tokio::test]
async fn make_local_builds_kvctl_and_runs_the_lab() -> Result<()> {
    let recipe = run("make", &["--dry-run", "local"], "").await?;
    assert!(recipe.contains("/debug/understudy-lab local\n"), "{recipe}");
    let flags = recipe.lines().find_map(|line| line.strip_prefix("cargo build ")).context("it builds nothing")?;
    let question = format!("tree --frozen --edges=normal --depth=0 --format={{lib}}:{{f}} {flags}");
    let features = run("cargo", &Vec::from_iter(question.split(' ')), "").await?;
    assert!(features.contains("understudy_client:cli"), "{features}");
    Ok(())
}

#[tokio::test]
async fn the_local_cluster_tells_its_story_serves_takes_a_fault_and_leaves_nothing_behind() -> Result<()> {
    let scratch = Scratch::for_test()?;
    let target = build_folder()?.join("..");
    let lab = |program: PathBuf, arguments: &[&str]| {
        let process = Process::new(program, arguments, scratch.log(arguments[0]));
        process.set("E2E_LOCAL_SOCKET", scratch.path("local-under-test.sock").display());
        process.set("CARGO_TARGET_DIR", target.display());
        process
    };
    let local = lab(env!("CARGO_BIN_EXE_understudy-lab").into(), &["local"]);
    local.spawn_until(async || local.log().contains("Ctrl-C").then_some(()).context("it is not serving yet")).await?;
    let story = local.log();
    assert!(story.contains("failover time: ") && story.contains("Failed requests: 0 of "), "{story}");

    let url = story.lines().find_map(|line| line.trim().strip_prefix("curl http://")).context("no address")?;
    let endpoint = Endpoint::new(url.trim_end_matches("/kv/key"));
    endpoint.put("key", "x").await?;
    for (script, node, succeeds) in [
        ("demo/simulate_partition.sh", "node-2", true),
        ("demo/kill_node.sh", "node-0", true),
        ("demo/kill_node.sh", "node-9", false),
    ] {
        let injection = lab(in_checkout(script), &[node, "0s"]);
        injection.spawn()?;
        assert_eq!(injection.exited().await?.success(), succeeds, "{}", injection.log());
    }
    let active = endpoint.cluster().await?.members.into_iter().find(|member| member.id.as_str() == "node-2");
    assert_eq!(Endpoint::new(active.context("no node-2")?.address).get("key").await?, Some(json!("x")));

    local.stop().await?;
    let pids: Vec<_> = story.lines().filter_map(|line| Some(line.split_once(" pid ")?.1)).collect();
    assert_eq!(pids.len(), 8, "{story}");
    eventually("its nodes are gone", async || {
        ensure!(pids.iter().all(|pid| !Path::new("/proc").join(pid).exists()));
        Ok(())
    })
    .await
}

//! `make local`, and the scripts that go with it.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use understudy_e2e::{Endpoint, eventually, process::Process, scratch::Scratch};

#[tokio::test]
async fn the_local_cluster_tells_its_story_serves_takes_a_fault_and_leaves_nothing_behind() -> Result<()> {
    let scratch = Scratch::for_test()?;
    let lab = |name: &str, arguments: &[&str]| {
        let process = Process::new(env!("CARGO_BIN_EXE_understudy-lab").into(), arguments, scratch.log(name));
        process.set("E2E_LOCAL_SOCKET", scratch.path("local-under-test.sock").display());
        process
    };
    let local = lab("local", &["local"]);
    local.spawn_until(async || local.log().contains("Ctrl-C").then_some(()).context("it is not serving yet")).await?;
    let story = local.log();
    assert!(story.contains("failover time: ") && story.contains("Failed requests: 0 of "), "{story}");

    let url = story.lines().find_map(|line| line.trim().strip_prefix("curl http://")).context("no address")?;
    let endpoint = Endpoint::new(url.trim_end_matches("/kv/key"));
    endpoint.put("key", "x").await?;
    for (arguments, succeeds) in
        [(["inject", "kill", "node-0", "0s"], true), (["inject", "kill", "node-9", "0s"], false)]
    {
        let injection = lab("inject", &arguments);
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

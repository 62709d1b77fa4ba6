//! The commands of `docs/getting-started.md`. Those of Compose, `make local` and `cargo install` have tests of their own.

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use understudy_cluster::Role;
use understudy_e2e::{
    Endpoint, ZooKeeper, eventually,
    port::Port,
    process::{Process, program},
    scratch::Scratch,
};

const MANUAL: &str = include_str!("../../../docs/getting-started.md");

/// The block of shell commands that has these words, without its installing: the programs are built already.
fn block(words: &str) -> Result<String> {
    let mut blocks = MANUAL.split("```sh\n").skip(1).filter_map(|rest| Some(rest.split_once("```")?.0));
    let block = blocks.find(|block| block.contains(words)).with_context(|| format!("no block has {words:?}"))?;
    Ok(block.lines().filter(|line| !line.starts_with("cargo install ")).collect::<Vec<_>>().join("\n").trim().into())
}

/// Runs `script` in the scratch folder, with the programs on the path as if they were installed.
fn shell(scratch: &Scratch, name: &str, script: &str) -> Result<Process> {
    let script = format!("cd \"$0\"; {script}");
    let shell = Process::new("sh".into(), ["-ec", &script, &scratch.path("").to_string_lossy()], scratch.log(name));
    let path = format!("{}:{}", program("kv-node")?.with_file_name("").display(), std::env::var("PATH")?);
    shell.set("PATH", path).set("no_proxy", "*");
    Ok(shell)
}

#[tokio::test]
async fn one_node_stores_lists_and_inspects_a_key_with_every_default() -> Result<()> {
    let scratch = Scratch::for_test()?;
    let wait = "until curl -fs localhost:8080/readyz; do sleep 0.1; done";
    let script = ["ip link set lo up", &block("--id solo")?, wait, &block("kvctl list")?].join("\n");
    let user = shell(&scratch, "user", &script)?;
    // In its own namespaces the default ports are free, and the node ends with the shell.
    user.wrap(&["unshare", "--map-root-user", "--net", "--pid", "--kill-child"]);
    user.spawn()?;
    assert!(user.exited().await?.success());
    let printed = user.log();
    for expected in [r#"{"value":{"name": "Ada"},"#, "user/7\n", r#"{"op":"PUT","key":"user/7""#] {
        assert!(printed.contains(expected), "nothing printed {expected:?}");
    }
    Ok(())
}

#[tokio::test]
async fn the_commands_for_four_hosts_make_three_active_members_and_a_standby() -> Result<()> {
    let (scratch, zookeeper) = (Scratch::for_test()?, ZooKeeper::shared().await?);
    let commands = block("kv-operator standalone")?.replace("zk:2181", &zookeeper.port().to_string());
    let (node, controller) = commands.split_once("\n\n").context("the block is not two commands")?;

    let mut running = vec![shell(&scratch, "controller", &controller.replace("kv-operator", "exec kv-operator"))?];
    let (mut members, mut ports) = (Vec::new(), Vec::new());
    for (id, more) in [("node-0", ""), ("node-1", ""), ("node-2", ""), ("node-3", " --standby")] {
        let (client, peer) = (Port::reserve()?, Port::reserve()?);
        let mut command = format!("{node}{more}");
        for (written, here) in [
            ("kv-node --id node-0", format!("exec kv-node --id {id}")),
            ("/var/lib/understudy", id.into()),
            ("0.0.0.0:8080", client.to_string()),
            ("0.0.0.0:8081", peer.to_string()),
            ("host-0", "127.0.0.1".into()),
        ] {
            ensure!(command.contains(written), "the manual no longer has {written:?}");
            command = command.replace(written, &here);
        }
        running.push(shell(&scratch, id, &command)?);
        members.push(Endpoint::new(&client));
        ports.extend([client, peer]);
    }
    running.iter().try_for_each(Process::spawn)?;

    try_join_all(members.iter().map(|member| eventually("the member is ready", async || member.ready().await))).await?;
    let statuses = try_join_all(members.iter().map(Endpoint::status)).await?;
    let roles: Vec<_> = statuses.iter().map(|status| status.mode).collect();
    assert_eq!(roles, [Role::Active, Role::Active, Role::Active, Role::Standby]);
    Ok(())
}

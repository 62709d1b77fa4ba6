//! The commands of `docs/getting-started.md`. Those of Compose, `make local` and `cargo install` have tests of their own.

use std::fs;

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;
use understudy_e2e::{
    ZooKeeper, eventually,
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
    let [credentials, node, controller, status] = Vec::from_iter(commands.split("\n\n"))[..] else {
        bail!("the block is not four commands")
    };
    let once = shell(&scratch, "credentials", credentials)?;
    once.spawn()?;
    assert!(once.exited().await?.success());
    fs::remove_dir_all(scratch.path("credentials/authority"))?;

    let mut running = vec![shell(&scratch, "controller", &controller.replace("kv-operator", "exec kv-operator"))?];
    let mut ports = Vec::new();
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
        ports.extend([client, peer]);
    }
    running.iter().try_for_each(Process::spawn)?;

    let status =
        shell(&scratch, "status", &format!("{} -o json", status.replace("host-0:8080", &ports[0].to_string())))?;
    eventually("every member has caught up in its role", async || {
        let earlier = status.log().len();
        status.spawn()?;
        ensure!(status.exited().await?.success(), "{}", &status.log()[earlier..]);
        let printed = status.log()[earlier..].lines().find_map(|line| serde_json::from_str::<Value>(line).ok());
        let printed = printed.context("it printed no JSON")?;
        let members = printed["members"].as_array().context("no members")?;
        let caught_up = members.iter().filter(|member| member["status"]["caughtUp"] == true);
        ensure!(caught_up.map(|member| &member["role"]).eq(&["active", "active", "active", "standby"]), "{printed}");
        Ok(())
    })
    .await
}

//! Members and controllers of the latest release, beside those of this checkout.

use std::{
    path::{Path, PathBuf},
    process::Stdio,
};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use serde_json::{Value, json};
use understudy_cluster::{
    Layout, Role,
    api::{Consistency, code},
    capability,
    znode::{Heartbeat, path},
};
use understudy_e2e::{
    Cluster, Dataset, Load, Node, Reply, Workload,
    events::Events,
    eventually,
    process::{command, program},
    release::Release,
    scratch::Scratch,
};
use understudy_node::{
    http::HttpTransport,
    replication::rpc::{CallError, Transport},
};

fn present() -> Result<PathBuf> {
    Ok(program("kv-node")?.parent().context("it has no folder")?.into())
}

/// Each node in turn is stopped, and started from `programs` over its data directory.
async fn roll(cluster: &Cluster, load: &Load, programs: &Path, version: &str) -> Result<()> {
    for node in cluster.nodes() {
        node.process.stop().await?;
        node.process.use_program(programs.join("kv-node"));
        node.start().await?;
        cluster.settled().await?;
        let heartbeat: Heartbeat = cluster.znode(&path::member(&node.id)).await?.context("no heartbeat")?;
        assert_eq!(heartbeat.version.as_deref(), Some(version));
        load.advance(50).await?;
        eventually("every node finds every other up", async || {
            for node in cluster.nodes() {
                let seen = node.cluster().await?;
                ensure!(seen.members.iter().all(|member| member.alive), "{} sees {seen:?}", node.id);
            }
            Ok(())
        })
        .await?;
    }
    Ok(())
}

/// Three volumes that hold a layout with no feature, a snapshot and a log. ZooKeeper knows nothing of them.
async fn of_the_first_format() -> Result<Cluster> {
    let cluster = Cluster::of(3).private_zookeeper().named("first").prepare().await?;
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/cluster-v1.tar.gz");
    ensure!(
        std::process::Command::new("tar")
            .args(["-xzf", fixture])
            .current_dir(cluster.scratch.path(""))
            .status()?
            .success()
    );
    Ok(cluster)
}

async fn increment(cluster: &Cluster) -> Result<Reply> {
    cluster.nodes()[0].send("POST", "/kv/counter", r#"{"increment": 1}"#).await
}

async fn has_its_data_and_every_feature(cluster: &Cluster) -> Result<()> {
    cluster.layout_where("every feature is on", |layout| layout.features == capability::supported()).await?;
    cluster.settled().await?;
    assert_eq!(increment(cluster).await?.ok::<Value>()?["value"], 42);
    for node in cluster.nodes() {
        // The first key is in the snapshot, and the deletion is in the log.
        assert_eq!(node.own_copy().get("user/7").await?, Some(json!({"name": "Ada"})));
        assert_eq!(node.own_copy().get("deleted").await?, None);
        assert_eq!(Events::ready(node, "prefix=user/").await?.mirror["user/7"], json!({"name": "Ada"}));
    }
    Ok(())
}

async fn upgrade_and_roll_back(has_new_controller: bool) -> Result<()> {
    let (latest, new, scratch) = (Release::latest().await?, present()?, Scratch::for_test()?);
    let (release, tokens) = (latest.programs(), scratch.tokens()?);
    // With tokens and no mutual TLS, the release sends its peers no credential.
    let cluster = Cluster::of(3).standbys(1).in_scratch(scratch).nodes_with("--token-dir", tokens.display());
    // Small snapshots, so that each version also starts from the other's.
    let cluster = cluster.with_token("admin-secret").nodes_with("--snapshot-size", "64KiB").prepare().await?;
    for node in cluster.nodes() {
        node.process.use_program(release.join("kv-node"));
    }
    cluster.controller.use_program(release.join("kv-operator"));
    cluster.start_all().await?;
    let (before, between) = (Dataset::new(300, 500), Dataset { prefix: "between/", ..Dataset::new(300, 500) });
    before.put(&cluster.active_endpoints().await?[0].at(Consistency::Quorum)).await?;
    let load = Workload::at(Consistency::Quorum).start(cluster.endpoints());
    if has_new_controller {
        cluster.controller.use_program(new.join("kv-operator")).spawn()?;
    }

    let features_before = cluster.layout().await?.features;
    roll(&cluster, &load, &new, env!("CARGO_PKG_VERSION")).await?;
    let features = if has_new_controller { capability::supported() } else { features_before.clone() };
    cluster.layout_where("the features follow the controller", |layout| layout.features == features).await?;
    for node in cluster.nodes() {
        let stranger = async || node.peer().send("POST", "/peer/read", "").await?.error(code::UNAUTHORIZED);
        eventually("the peer port is closed to strangers", stranger).await?;
    }
    between.put(&cluster.active_endpoints().await?[0].at(Consistency::Quorum)).await?;

    roll(&cluster, &load, &release, &latest.version).await?;
    cluster.layout_where("the new features are off", |layout| layout.features == features_before).await?;
    let recording = load.stop().await;
    recording.expect_no_failures()?;
    recording.verify(&cluster.active_endpoints().await?).await?;

    // Wholly back on the release, with znodes that the newer controller may have written, it still fails over.
    cluster.controller.use_program(release.join("kv-operator")).spawn()?;
    let victim = cluster.node(&cluster.settled().await?.current.slots[0].member)?;
    victim.process.kill();
    cluster
        .layout_where("it is replaced", |it: &Layout| it.is_settled() && it.role_of(&victim.id) == Role::Standby)
        .await?;
    cluster.settled().await?;
    for endpoint in cluster.active_endpoints().await? {
        before.verify(&endpoint).await?;
        between.verify(&endpoint).await?;
    }
    Ok(())
}

#[tokio::test]
async fn nodes_are_upgraded_and_rolled_back_under_the_releases_controller_with_no_failed_request() -> Result<()> {
    upgrade_and_roll_back(false).await
}

#[tokio::test]
async fn nodes_are_upgraded_and_rolled_back_under_the_new_controller_with_no_failed_request() -> Result<()> {
    upgrade_and_roll_back(true).await
}

#[tokio::test]
async fn a_member_that_has_kept_a_ceiling_goes_back_by_a_refill_and_never_with_its_promises_lost() -> Result<()> {
    let cluster = Cluster::of(3).start().await?;
    let [first] = cluster.first();
    // Some of these have it as their proposer.
    for key in 0..20 {
        first.send("POST", &format!("/kv/{key}"), r#"{"increment": 1}"#).await?.expect(200)?;
    }
    first.process.stop().await?;
    first.process.use_program(Release::latest().await?.programs().join("kv-node"));
    assert!(crate::storage::refusal(&first).await?.contains("run a newer one"));

    first.wipe()?;
    first.start_ready().await?;
    cluster.layout_where("ceilings are off", |layout| !layout.features.contains(capability::CEILING)).await?;
    for key in 0..20 {
        let sum = first.send("POST", &format!("/kv/{key}"), r#"{"increment": 1}"#).await?.ok::<Value>()?;
        assert_eq!(sum["value"], 2);
    }
    Ok(())
}

#[tokio::test]
async fn expiries_can_be_changed_once_the_last_member_is_upgraded() -> Result<()> {
    let cluster = Cluster::of(3).prepare().await?;
    let ([new, _, old], alone) = (cluster.first(), Node::new(&cluster.scratch, "solo")?);
    for node in [&*old, &alone] {
        node.process.use_program(Release::latest().await?.programs().join("kv-node"));
    }
    tokio::try_join!(cluster.start_all(), alone.start_ready())?;
    tokio::try_join!(new.put("k", 1), alone.put("k", 1))?;
    let renew = async |node: &Node| node.send("PATCH", "/kv/k", r#"{"ttl": 600}"#).await;
    assert!(renew(&new).await?.error(code::NOT_ENABLED)?.message.contains("node-2"));

    for (upgraded, asked) in [(&*old, &*new), (&alone, &alone)] {
        upgraded.process.stop().await?;
        upgraded.process.use_program(program("kv-node")?);
        upgraded.start_ready().await?;
        eventually("PATCH is taken", async || renew(asked).await?.expect(200).map(drop)).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_stopped_cluster_of_the_first_format_starts_with_its_data_and_every_feature() -> Result<()> {
    let cluster = of_the_first_format().await?;
    cluster.start_all().await?;
    has_its_data_and_every_feature(&cluster).await
}

#[tokio::test]
async fn a_cluster_whose_linearizable_requests_were_never_turned_on_gets_them_by_a_rolling_upgrade() -> Result<()> {
    let (cluster, release, new) = (of_the_first_format().await?, Release::latest().await?.programs(), present()?);
    for node in cluster.nodes() {
        node.process.use_program(release.join("kv-node"));
    }
    cluster.controller.use_program(release.join("kv-operator"));
    cluster.start_all().await?;
    let load = Workload::at(Consistency::Quorum).start(cluster.endpoints());
    roll(&cluster, &load, &new, env!("CARGO_PKG_VERSION")).await?;
    let refusal = increment(&cluster).await?.error(code::NOT_ENABLED)?;
    assert!(refusal.message.contains("controller"), "{refusal}");

    cluster.controller.use_program(new.join("kv-operator")).spawn()?;
    has_its_data_and_every_feature(&cluster).await?;
    load.stop().await.expect_no_failures()
}

#[tokio::test]
async fn the_releases_kvctl_works_against_new_nodes() -> Result<()> {
    let kvctl = Release::latest().await?.programs().join("kvctl");
    let cluster = Cluster::of(3).standbys(1).start().await?;
    let [first, killed, _, standby] = cluster.first();
    killed.process.kill();
    standby.becomes(Role::Active).await?;
    killed.start().await?;
    cluster.settled().await?;
    let load = Workload::at(Consistency::Quorum).start(cluster.endpoints());
    let run = async |line: &str| {
        let mut command = tokio::process::Command::from(command(&kvctl)?);
        command.args(line.split(' ')).env("KVCTL_ENDPOINT", first.address()).current_dir(cluster.scratch.path(""));
        let output = command.stdin(Stdio::null()).output().await?;
        ensure!(output.status.success(), "kvctl {line}: {output:?}");
        Ok(String::from_utf8(output.stdout)?)
    };

    run("put greeting hello --consistency quorum").await?;
    assert_eq!(run("get greeting --consistency quorum").await?.trim(), "hello");
    assert_eq!(run("list greet --consistency quorum").await?.trim(), "greeting");
    let status: Value = serde_json::from_str(&run("status -o json").await?)?;
    assert_eq!((status["members"].as_array().map(Vec::len), &status["settled"]), (Some(4), &json!(true)));
    run(&format!("switchover {}", standby.id)).await?;
    killed.becomes(Role::Active).await?;
    run("backup backups").await?;
    run("delete greeting --consistency quorum").await?;
    assert_eq!(first.at(Consistency::Quorum).get("greeting").await?, None);
    let recording = load.stop().await;
    recording.expect_no_failures()?;
    recording.verify(&cluster.active_endpoints().await?).await
}

#[tokio::test]
async fn either_version_is_heard_to_say_unsupported_to_a_request_that_it_does_not_know() -> Result<()> {
    let (scratch, transport) = (Scratch::for_test()?, HttpTransport::new(None, None)?);
    for (name, programs) in [("release", Release::latest().await?.programs()), ("new", present()?)] {
        let node = Node::new(&scratch, name)?;
        node.process.use_program(programs.join("kv-node"));
        node.start_ready().await?;
        for kind in ["of_a_later_version", "probe"] {
            let answer = transport.call(&node.peer_port.to_string(), kind, Bytes::from_static(b"\x80")).await;
            assert!(matches!(answer, Err(CallError::Unsupported(_))), "{name} answers {kind} with {answer:?}");
        }
    }
    Ok(())
}

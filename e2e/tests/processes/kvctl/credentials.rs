//! `credentials`, and `--credentials`.

use std::{collections::BTreeMap, fs, os::unix::fs::PermissionsExt, path::PathBuf};

use anyhow::Result;
use serde_json::json;
use understudy_e2e::{
    Cluster, Node, eventually,
    scratch::{Scratch, files_in},
};

use super::{Kvctl, exit};

/// Gives the node the folder `made`, and returns a `kvctl` that uses it too.
fn secure(node: &Node) -> Kvctl {
    for (flag, name) in [("--token-dir", "tokens"), ("--tls-dir", "client"), ("--peer-tls-dir", "peer")] {
        node.process.set(flag, node.scratch.path("made").join(name).display());
    }
    Kvctl::at(node).with("KVCTL_CREDENTIALS", "made")
}

fn contents(kvctl: &Kvctl) -> Result<BTreeMap<PathBuf, String>> {
    files_in(&kvctl.path("made")).into_iter().map(|path| Ok((path.clone(), fs::read_to_string(path)?))).collect()
}

#[tokio::test]
async fn a_cluster_runs_on_them_and_the_client_ports_certificate_does_not_open_the_peer_port() -> Result<()> {
    let cluster = Cluster::of(2).prepare().await?;
    let ([first, second], secret) = (cluster.first(), cluster.scratch.path("made/zookeeper-secret"));
    let kvctl = secure(&first);
    kvctl.text("credentials made").await?;
    secure(&second);
    cluster.controller.set("--zookeeper-secret-file", secret.display()).spawn()?;
    for node in cluster.nodes() {
        node.process.set("--zookeeper-secret-file", secret.display()).spawn()?;
    }
    eventually("both members take a write", async || kvctl.text("put k v -c all").await).await?;
    eventually("the admin token reaches both", async || kvctl.text("snapshot").await).await?;
    kvctl.fails("get k --token wrong", exit::DENIED, "").await?;

    // The second member still trusts the first, so only that one's check of its callers stands in its way.
    second.process.kill();
    let earlier = second.process.log().len();
    second.process.set("--peer-tls-dir", kvctl.path("made/client").display()).spawn()?;
    eventually("the second member is turned away", async || {
        anyhow::ensure!(second.process.log()[earlier..].contains("peer_down"));
        Ok(())
    })
    .await?;
    let through_second = kvctl.via(second.address());
    through_second.fails("get k -c all --endpoint-only --timeout 2s", exit::UNAVAILABLE, "").await.map(drop)
}

#[tokio::test]
async fn a_second_run_adds_a_host_without_a_restart_and_changes_no_token_or_key() -> Result<()> {
    let node = Node::new(&Scratch::for_test()?, "solo")?;
    let kvctl = secure(&node);
    kvctl.text("credentials made --host One.Example,10.1.2.3").await?;
    node.process.spawn_until(async || kvctl.text("put k v").await.map(drop)).await?;
    kvctl.fails("get k --tls-server-name two.example", exit::UNAVAILABLE, "certificate").await?;

    let before = contents(&kvctl)?;
    let hosts = json!(["10.1.2.3", "127.0.0.1", "::1", "localhost", "one.example", "two.example"]);
    assert_eq!(kvctl.json("credentials made --host two.example").await?["hosts"], hosts);
    let changed: Vec<_> = contents(&kvctl)?.into_iter().filter(|(path, now)| before[path] != *now).collect();
    let expected = ["authority/hosts", "client/tls.crt", "peer/tls.crt"].map(|name| kvctl.path("made").join(name));
    assert!(changed.iter().map(|(path, _)| path).eq(&expected), "{changed:?}");
    for host in ["two.example", "one.example", "10.1.2.3", "localhost", "::1"] {
        let get = format!("get k --tls-server-name {host}");
        assert_eq!(eventually("the certificate has the name", async || kvctl.text(&get).await).await?, "v");
    }
    for path in before.keys().flat_map(|file| file.ancestors().take(2)) {
        assert_eq!(path.metadata()?.permissions().mode() & 0o077, 0, "others can read {}", path.display());
    }
    Ok(())
}

#[tokio::test]
async fn kvctl_takes_the_highest_token_that_it_finds() -> Result<()> {
    let node = Node::new(&Scratch::for_test()?, "solo")?;
    let owner = secure(&node);
    owner.text("credentials made").await?;
    node.process.spawn_until(async || owner.text("put k v").await.map(drop)).await?;

    let user = owner.with("KVCTL_CREDENTIALS", "given");
    let give = |name: &str| fs::copy(owner.path("made").join(name), owner.path("given").join(name));
    ["given/tokens", "given/client"].iter().try_for_each(|name| fs::create_dir_all(owner.path(name)))?;
    give("client/ca.crt")?;
    user.fails("get k", exit::USAGE, "given holds no token").await?;
    give("tokens/read")?;
    assert_eq!(user.text("get k").await?, "v");
    user.fails("put k w", exit::DENIED, "").await?;
    user.text("put k w --token-file made/tokens/write").await?;
    give("tokens/write")?;
    user.text("put k x").await?;
    user.fails("snapshot", exit::DENIED, "").await.map(drop)
}

#[tokio::test]
async fn a_bad_host_or_another_authoritys_certificate_changes_nothing() -> Result<()> {
    let node = Node::new(&Scratch::for_test()?, "unstarted")?;
    let kvctl = Kvctl::at(&node);
    for host in ["https://kv.example", "kv.example:8080", "0.0.0.0", "Understudy-Peer", "bücher.example"] {
        kvctl.fails(&format!("credentials made --host {host}"), exit::USAGE, "--host").await?;
    }
    assert!(!kvctl.path("made").exists());

    kvctl.text("credentials made").await?;
    kvctl.text("credentials other").await?;
    fs::copy(kvctl.path("other/client/tls.crt"), kvctl.path("made/client/tls.crt"))?;
    let mut before = contents(&kvctl)?;
    kvctl.fails("credentials made --host new", exit::USAGE, "made/client/tls.crt: the authority").await?;
    fs::remove_file(kvctl.path("made/authority/ca.key"))?;
    before.remove(&kvctl.path("made/authority/ca.key"));
    kvctl.fails("credentials made", exit::USAGE, "cannot be renewed without authority/ca.key").await?;
    assert_eq!(contents(&kvctl)?, before);
    Ok(())
}

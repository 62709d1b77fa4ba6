//! Tokens, mutual TLS between members, and closed znodes.

use std::{fs, path::Path};

use anyhow::{Result, ensure};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use serde_json::json;
use understudy_cluster::{
    PEER_NAME,
    api::{Consistency, code},
    znode::path,
    zookeeper::{Config, Ensemble},
};
use understudy_e2e::{Cluster, Endpoint, Node, Workload, cluster::HEARTBEAT_TIMEOUT, eventually, scratch::Scratch};
use understudy_node::http::routes;

use crate::storage::refusal;

const ROLES: [&str; 3] = ["read", "write", "admin"];

async fn guarded_node() -> Result<Node> {
    let node = Node::new(&Scratch::for_test()?, "solo")?;
    node.process.set("--token-dir", node.scratch.tokens()?.display()).set("--log-level", "debug");
    node.start_ready().await?;
    Ok(node)
}

/// Written out apart from the node's own table, so that a mistake there shows.
fn weakest_role(method: &str, path: &str) -> Option<usize> {
    match (method, path) {
        ("GET", "/" | "/healthz" | "/readyz" | "/metrics" | "/openapi.json") => None,
        ("GET", _) if path.starts_with("/ui") => None,
        _ if path.starts_with("/admin/") => Some(2),
        ("GET", _) => Some(0),
        _ => Some(1),
    }
}

#[tokio::test]
async fn every_route_refuses_no_token_a_wrong_one_and_too_weak_a_one() -> Result<()> {
    let node = guarded_node().await?;
    let admin = node.with_token("admin-secret");
    admin.put("private-key", "kept").await?;
    for route in routes() {
        let (method, path) =
            (route.method.as_str(), route.path.replace("{*key}", "private-key").replace("{file}", "main.js"));
        let body = if path == "/batch" { r#"[{"op":"DELETE","key":"private-key"}]"# } else { r#"{"value":"changed"}"# };
        let Some(weakest) = weakest_role(method, &path) else {
            let reply = node.send(method, &path, "").await?;
            ensure!(reply.status < 400 && !reply.text().contains("private-key"), "{reply}");
            continue;
        };
        let wrong = ["wrong", "admin-secre", "admin-secret2", ""].map(|token| node.with_token(token));
        for stranger in wrong.into_iter().chain([(*node).clone(), node.with_header("authorization", "admin-secret")]) {
            stranger.send(method, &path, body).await?.error(code::UNAUTHORIZED)?;
        }
        for role in &ROLES[..weakest] {
            node.with_token(&format!("{role}-secret")).send(method, &path, body).await?.error(code::FORBIDDEN)?;
        }
        assert_eq!(admin.get("private-key").await?, Some(json!("kept")), "after {method} {path}");
        for role in &ROLES[weakest..] {
            if path == "/watch" {
                node.with_token(&format!("{role}-secret")).open(&path).await?;
                continue;
            }
            let reply = node.with_token(&format!("{role}-secret")).send(method, &path, body).await?;
            ensure!(![401, 403].contains(&reply.status), "{role}: {reply}");
        }
        admin.put("private-key", "kept").await?;
    }
    assert!(!node.process.log().contains("-secre"));
    Ok(())
}

#[tokio::test]
async fn a_token_is_rotated_and_revoked_without_a_restart() -> Result<()> {
    let node = guarded_node().await?;
    let (file, old, new) =
        (node.scratch.path("tokens/write"), node.with_token("write-secret"), node.with_token("newer"));
    fs::write(&file, "newer\r\nwrite-secret\r\n")?;
    eventually("the new token works", async || new.put("k", 1).await).await?;
    old.put("k", 2).await?;

    fs::write(&file, "newer")?;
    eventually("the old token is refused", async || old.send("GET", "/kv/k", "").await?.error(code::UNAUTHORIZED))
        .await?;
    eventually("the new token still works", async || new.put("k", 3).await).await.map(drop)
}

#[tokio::test]
async fn with_tokens_and_no_mutual_tls_the_peer_port_takes_only_the_admin_token() -> Result<()> {
    let scratch = Scratch::for_test()?;
    let tokens = scratch.tokens()?;
    let cluster = Cluster::of(2).in_scratch(scratch).nodes_with("--token-dir", tokens.display());
    let cluster = cluster.with_token("admin-secret").start().await?;
    let [node] = cluster.first();
    node.put("k", 1).await?;
    let entry = json!([{"op": "DELETE", "key": "k", "timestamp": 1u64 << 50, "nodeId": "x"}]).to_string();
    for (path, content_type) in
        [("/sync", "application/json"), ("/sync", "application/vnd.msgpack"), ("/peer/read", "")]
    {
        let stranger = node.peer().with_header("content-type", content_type);
        stranger.send("POST", path, entry.clone()).await?.error(code::UNAUTHORIZED)?;
        stranger.with_token("write-secret").send("POST", path, entry.clone()).await?.error(code::FORBIDDEN)?;
    }
    assert_eq!(node.get("k").await?, Some(json!(1)));

    // The members go on reaching each other through a rotation.
    let (load, rotated) = (Endpoint::new(node.address()).with_token("write-secret"), node.peer().with_token("newer"));
    let load = Workload::at(Consistency::Quorum).start(vec![load]);
    for lines in ["admin-secret\nnewer", "newer"] {
        let earlier: Vec<_> = cluster.nodes().iter().map(|node| node.process.log().len()).collect();
        fs::write(tokens.join("admin.new"), lines)?;
        fs::rename(tokens.join("admin.new"), tokens.join("admin"))?;
        eventually("every member has read the file", async || {
            ensure!(
                cluster.nodes().iter().zip(&earlier).all(|(it, from)| it.process.log()[*from..].contains("reloaded"))
            );
            Ok(())
        })
        .await?;
        load.advance(20).await?;
    }
    load.stop().await.expect_no_failures()?;
    rotated.send("POST", "/sync", entry).await?.expect(200)?;
    assert!(!node.process.log().contains("-secre"));
    Ok(())
}

#[tokio::test]
async fn a_node_without_tokens_listens_beyond_loopback_only_if_it_is_told_that_this_is_insecure() -> Result<()> {
    for flag in ["--listen", "--peer-listen"] {
        let node = Node::new(&Scratch::for_test()?, "solo")?;
        // In a network namespace of its own, every address is still out of anyone's reach.
        node.process.wrap(&[
            "unshare",
            "--map-root-user",
            "--net",
            "sh",
            "-c",
            r#"ip link set lo up && exec "$@""#,
            "sh",
        ]);
        node.process.set(flag, "0.0.0.0:9000");
        let said = refusal(&node).await?;
        assert!([flag, "kvctl credentials", "--insecure"].iter().all(|words| said.contains(words)), "{said}");
        node.process.set("--insecure", "").spawn()?;
        node.process.logged(&["listening"]).await?;
    }
    Ok(())
}

type Authority = CertifiedIssuer<'static, KeyPair>;

fn authority(name: &str) -> Result<Authority> {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(rcgen::DnType::CommonName, name);
    Ok(CertifiedIssuer::self_signed(params, KeyPair::generate()?)?)
}

fn certify(folder: &Path, issuer: &Authority, trusted: &[&Authority]) -> Result<()> {
    let key = KeyPair::generate()?;
    fs::create_dir_all(folder)?;
    fs::write(folder.join("ca.crt"), trusted.iter().map(|it| it.pem()).collect::<String>())?;
    fs::write(folder.join("tls.crt"), CertificateParams::new([PEER_NAME.into()])?.signed_by(&key, issuer)?.pem())?;
    Ok(fs::write(folder.join("tls.key"), key.serialize_pem())?)
}

#[tokio::test]
async fn members_accept_only_certificates_of_their_authority_and_change_it_without_a_restart() -> Result<()> {
    let cluster = Cluster::of(2).prepare().await?;
    let [first, second] = cluster.first();
    let folder = |node: &Node| node.scratch.path(&format!("tls-{}", node.id));
    let (old, new) = (authority("old")?, authority("new")?);
    for node in cluster.nodes() {
        certify(&folder(node), &old, &[&old])?;
        node.process.set("--peer-tls-dir", folder(node).display());
    }
    cluster.start_all().await?;
    first.at(Consistency::All).put("k", 1).await?;
    let entry = json!([{"op": "DELETE", "key": "k", "timestamp": 1u64 << 50, "nodeId": "x"}]);
    assert!(!first.peer().send("POST", "/sync", entry.to_string()).await.is_ok_and(|reply| reply.status == 200));

    // It trusts the first member, so only that one's check of its callers stands in its way.
    certify(&folder(&second), &new, &[&old, &new])?;
    second.start().await?;
    second.process.logged(&["peer_down"]).await?;
    second.at(Consistency::All).send("GET", "/kv/k", "").await?.expect(503)?;

    certify(&folder(&first), &old, &[&old, &new])?;
    eventually("the second member is let in", async || second.at(Consistency::All).put("k", 2).await).await?;
    eventually("and is reached", async || first.at(Consistency::All).put("k", 3).await).await?;
    let (load, earlier) = (Workload::at(Consistency::All).start(cluster.endpoints()), first.process.log().len());
    certify(&folder(&first), &new, &[&new])?;
    eventually("the first member has taken its new certificate", async || {
        ensure!(first.process.log()[earlier..].matches("reloaded").count() >= 2);
        Ok(())
    })
    .await?;
    load.advance(50).await?;
    load.stop().await.expect_no_failures()
}

#[tokio::test]
async fn a_session_without_the_secret_can_neither_read_the_layout_nor_join_nor_promote() -> Result<()> {
    let cluster = Cluster::of(1).prepare().await?;
    let ([node], secret) = (cluster.first(), cluster.scratch.path("secret"));
    fs::write(&secret, "hush\n")?;
    node.process.set("--zookeeper-secret-file", secret.display());
    cluster.controller.set("--zookeeper-secret-file", secret.display()).spawn()?;
    node.start_ready().await?;

    let (hosts, root) = (cluster.zookeeper.port().to_string(), path::standalone_root(&cluster.name));
    let stranger = zookeeper_client::Client::connect(&hosts).await?;
    let open = zookeeper_client::CreateMode::Persistent.with_acls(zookeeper_client::Acls::anyone_all());
    for znode in ["members/intruder", "promote/node-0", "requests/intruder", "election/n-0"] {
        let refused = stranger.create(&format!("{root}/{znode}"), b"{}", &open).await.err();
        assert_eq!(refused, Some(zookeeper_client::Error::NoAuth), "{znode}");
    }
    assert_eq!(stranger.get_data(&format!("{root}/layout")).await.err(), Some(zookeeper_client::Error::NoAuth));

    let config = Config { hosts, root, secret: Some("hush".into()), session_timeout: HEARTBEAT_TIMEOUT * 5 };
    assert!(config.connect().await?.get(path::LAYOUT).await?.is_some());
    Ok(())
}

//! What `GET /cluster` says keeps the cluster from serving or from failing over.

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use understudy_cluster::{Layout, api::code, znode::path, zookeeper::Write};
use understudy_e2e::{Cluster, Node, eventually};

/// Returns their messages.
async fn comes_to_name(node: &Node, kinds: &[&str]) -> Result<String> {
    eventually(&format!("{} names {kinds:?}", node.id), async || {
        let dangers = node.cluster().await?.dangers;
        ensure!(dangers.iter().map(|danger| danger.kind.as_str()).eq(kinds.iter().copied()), "{dangers:?}");
        Ok(dangers.into_iter().map(|danger| danger.message).collect())
    })
    .await
}

#[tokio::test]
async fn a_dead_controller_a_dead_zookeeper_and_a_lost_quorum_are_each_named_until_they_end() -> Result<()> {
    let cluster = Cluster::of(3).private_zookeeper().start().await?;
    let [node, second, third] = cluster.first();
    comes_to_name(&node, &[]).await?;
    cluster.controller.kill();
    comes_to_name(&node, &["no_controller"]).await?;
    cluster.zookeeper.kill();
    second.process.kill();
    comes_to_name(&node, &["zookeeper_unreachable"]).await?;
    third.process.kill();
    let said = comes_to_name(&node, &["quorum_lost", "zookeeper_unreachable"]).await?;
    assert!(said.contains("1024 of 1024") && said.contains("node-1, node-2"), "{said}");

    cluster.zookeeper.start().await?;
    cluster.controller.spawn()?;
    second.start().await?;
    comes_to_name(&node, &[]).await.map(drop)
}

#[tokio::test]
async fn while_a_backup_is_being_restored_only_its_entries_are_taken() -> Result<()> {
    let cluster = Cluster::of(1).start().await?;
    let [node] = cluster.first();
    // Only the operator starts a cluster from a backup, so this writes the layout that it would.
    cluster.controller.kill();
    let session = cluster.session().await?;
    let (layout, _) = session.read::<Layout>(path::LAYOUT).await?.context("no layout")?;
    let restoring = Layout { version: layout.version.next(), restoring: true, ..layout };
    session.commit(vec![Write::set(path::LAYOUT, &restoring, None)]).await?;
    comes_to_name(&node, &["restoring", "no_controller"]).await?;

    node.post::<Value>("/admin/entries", json!([{"op": "PUT", "key": "k", "value": 1, "timestamp": 5, "nodeId": "x"}]))
        .await?;
    for (method, path, body) in [
        ("GET", "/kv/k", ""),
        ("GET", "/kv/later?consistency=one", ""),
        ("GET", "/kv/k?consistency=linearizable", ""),
        ("GET", "/kv", ""),
        ("GET", "/watch", ""),
        ("GET", "/admin/entries", ""),
        ("PUT", "/kv/k", r#"{"value": 2}"#),
        ("POST", "/kv/k", r#"{"increment": 1}"#),
        ("DELETE", "/kv/k", ""),
        ("POST", "/batch", r#"[{"op": "GET", "key": "k"}]"#),
    ] {
        let error = node.send(method, path, body).await?.error(code::UNAVAILABLE)?;
        assert!(error.message.contains("being restored"), "{error}");
    }
    cluster.controller.spawn()?;
    comes_to_name(&node, &[]).await?;
    assert_eq!(node.get("k").await?, Some(json!(1)));
    Ok(())
}

//! Turning linearizable requests on in what version 0.1.0 has stored.

use anyhow::Result;
use serde_json::{Value, json};
use understudy_cluster::{
    api::{Consistency, code},
    znode::Answer,
};
use understudy_e2e::{Cluster, Node, eventually, process::program, release::Release, scratch::Scratch};

use super::{ABSENT, increment, put_if};

const ENABLE: &str = "/admin/enable-linearizable";

async fn is_refused(node: &Node, words: &str) -> Result<()> {
    eventually(&format!("the refusal says {words:?}"), async || {
        let refusal = put_if(node, "k", ABSENT, 1).await?.error(code::NOT_ENABLED)?;
        anyhow::ensure!(refusal.message.contains(words), "{refusal}");
        Ok(())
    })
    .await
}

async fn refuses_to_roll_back(node: &Node) -> Result<()> {
    node.process.stop().await?;
    node.process.use_program(Release::first().await?.programs().join("kv-node")).spawn()?;
    assert!(!node.process.exited().await?.success());
    node.process.logged(&["has format version 2"]).await?;
    node.process.use_program(program("kv-node")?);
    node.start_ready().await
}

#[tokio::test]
async fn they_are_refused_until_every_member_is_upgraded_and_the_administrator_turns_them_on() -> Result<()> {
    let old = Release::first().await?.programs().join("kv-node");
    let mut cluster = Cluster::of(3).standbys(1).prepare().await?;
    let [a, b, _, standby] = cluster.first();
    standby.process.use_program(old.clone());
    b.process.use_program(old.clone());
    cluster.start_all().await?;
    a.at(Consistency::Quorum).put("counter", 41).await?;
    is_refused(&a, "node-1, standby-0").await?;
    assert!(a.send("POST", ENABLE, "").await?.error(code::REFUSED)?.message.contains("upgrade node-1, standby-0"));

    for node in [&standby, &b] {
        node.process.stop().await?;
        node.process.use_program(program("kv-node")?);
        node.start().await?;
        cluster.settled().await?;
    }
    is_refused(&a, "off in an upgraded cluster; to turn them on, run `kvctl enable-linearizable`").await?;
    assert!(a.post::<Answer>(ENABLE, json!({})).await?.accepted);
    assert_eq!(increment(&a, "counter", 1).await?.ok::<Value>()?["value"], 42);

    cluster.settled().await?;
    refuses_to_roll_back(&b).await?;
    let late = cluster.add("standby-1").await?;
    late.process.use_program(old).set("--standby", "");
    late.start().await?;
    cluster.controller.logged(&["standby-1 cannot join before an upgrade"]).await?;
    assert_eq!(increment(&a, "counter", 1).await?.ok::<Value>()?["value"], 43);
    Ok(())
}

#[tokio::test]
async fn a_single_node_store_of_the_first_release_is_turned_on_in_the_same_way() -> Result<()> {
    let node = Node::new(&Scratch::for_test()?, "solo")?;
    node.process.use_program(Release::first().await?.programs().join("kv-node"));
    node.start_ready().await?;
    node.put("counter", 1).await?;
    node.process.use_program(program("kv-node")?);
    node.start_ready().await?;
    is_refused(&node, "kvctl enable-linearizable").await?;
    node.post::<Answer>(ENABLE, json!({})).await?;
    refuses_to_roll_back(&node).await?;
    assert_eq!(increment(&node, "counter", 1).await?.ok::<Value>()?["value"], 2);
    refuses_to_roll_back(&node).await
}

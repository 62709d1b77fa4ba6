//! What standbys hold and answer.

use anyhow::{Result, ensure};
use serde_json::json;
use understudy_cluster::{
    Role,
    api::{Consistency, code},
};
use understudy_e2e::{Cluster, Dataset, eventually};

use crate::scenarios::each_holds_its_share;

#[tokio::test]
async fn a_standby_points_to_an_active_node_and_serves_reads_only_if_it_is_told_to() -> Result<()> {
    let cluster = Cluster::of(1).standbys(2).prepare().await?;
    let [active, plain, readable] = cluster.first();
    readable.process.set("UNDERSTUDY_STANDBY_READS", "true");
    cluster.start_all().await?;
    active.put("k", 1).await?;
    readable.comes_to_hold("k", Some(json!(1))).await?;

    let put = ("PUT", "/kv/k", r#"{"value":2}"#);
    let writes = [put, ("DELETE", "/kv/k", "")];
    let reads = [("GET", "/kv/k", ""), ("GET", "/kv", ""), ("POST", "/batch", r#"[{"op":"GET","key":"k"}]"#)];
    for (node, requests) in [(&plain, &reads[..]), (&plain, &writes), (&readable, &writes)] {
        for (method, path, body) in requests {
            let error = node.send(method, path, *body).await?.error(code::STANDBY)?;
            assert_eq!(error.active.as_deref(), Some(active.address()));
        }
    }
    assert_eq!(active.get("k").await?, Some(json!(1)));

    let relayed = plain.with_header("understudy-relay", "true");
    relayed.put("k", 2).await?;
    assert_eq!((relayed.get("k").await?, relayed.list("", 10).await?), (Some(json!(2)), vec!["k".into()]));
    Ok(())
}

#[tokio::test]
async fn a_mirror_holds_everything_and_after_its_promotion_only_its_slot() -> Result<()> {
    let cluster = Cluster::of(4).standbys(1).start().await?;
    let [first, victim, _, _, standby] = cluster.first();
    let data = Dataset::new(500, 10);
    data.put(&first).await?;
    each_holds_its_share(&cluster, data).await?;
    assert_eq!(standby.status().await?.keys, 500);

    victim.process.stop().await?;
    standby.becomes(Role::Active).await?;
    each_holds_its_share(&cluster, data).await?;
    assert!(standby.status().await?.keys < 500);
    data.verify(&standby).await
}

#[tokio::test]
async fn a_spare_holds_nothing_and_serves_every_key_from_the_moment_it_is_promoted() -> Result<()> {
    let builder = Cluster::of(3).standbys(1).controller_with("--prefetch", "false");
    let cluster = builder.nodes_with("--transfer-rate", "250KiB").start().await?;
    let [first, victim, _, spare] = cluster.first();
    let data = Dataset::new(500, 1000);
    data.put(&first.at(Consistency::All)).await?;
    assert_eq!(spare.status().await?.keys, 0);

    victim.process.terminate()?;
    eventually("the spare is promoted", async || {
        ensure!(spare.status().await?.mode == Role::Active);
        Ok(())
    })
    .await?;
    data.verify(&spare).await?;
    victim.process.exited().await?;
    each_holds_its_share(&cluster, data).await.map(drop)
}

#[tokio::test]
async fn the_controller_warns_of_a_mirror_whose_volume_is_too_small() -> Result<()> {
    let cluster = Cluster::of(1).standbys(1).prepare().await?;
    let [active, standby] = cluster.first();
    standby.process.set("--volume-size", "1MiB");
    cluster.start_all().await?;
    Dataset::new(300, 1000).put(&active).await?;
    cluster.controller.logged(&["WARN", "standby-0", "volume"]).await.map(drop)
}

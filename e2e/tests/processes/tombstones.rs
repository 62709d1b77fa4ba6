//! Deleted keys stay deleted, and their space comes back.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use understudy_cluster::api::Consistency;
use understudy_e2e::{Cluster, Dataset, Node, cluster::Builder, eventually, throughout};

use crate::scenarios::each_holds_its_share;

/// Purges and trims the log as soon as it may.
pub fn eager(replicas: usize) -> Builder {
    let builder = Cluster::of(replicas).nodes_with("--tombstone-grace", "200ms").nodes_with("--log-retention", "1");
    builder.nodes_with("--snapshot-interval", "500ms").nodes_with("--repair-interval", "1s")
}

/// Waits until `nodes` hold this many values each, and no tombstone.
pub async fn purged_down_to(nodes: &[&Node], keys: u64) -> Result<()> {
    eventually("the tombstones are purged", async || {
        for node in nodes {
            let status = node.status().await?;
            ensure!((status.keys, status.tombstones) == (keys, 0), "{status:?}");
        }
        Ok(())
    })
    .await
}

#[tokio::test]
async fn keys_deleted_while_a_replica_and_a_standby_are_away_stay_deleted_through_a_move() -> Result<()> {
    let mut cluster = eager(3).standbys(1).start().await?;
    let [first, _, replica, standby] = cluster.first();
    let (doomed, kept) = (Dataset::new(200, 10), Dataset { prefix: "kept/", ..Dataset::new(200, 10) });
    doomed.put(&first).await?;
    each_holds_its_share(&cluster, doomed).await?;
    standby.process.stop().await?;
    replica.process.kill();

    doomed.delete(&first.at(Consistency::Quorum)).await?;
    kept.put(&first.at(Consistency::Quorum)).await?;
    throughout(Duration::from_secs(2), "nothing is purged while members are away", async || {
        ensure!(first.status().await?.tombstones == 200);
        Ok(())
    })
    .await?;
    cluster.rescale(4).await?;
    cluster.layout_where("the move ends without them", |it| it.is_settled() && it.current.slots.len() == 4).await?;

    tokio::try_join!(replica.start(), standby.start())?;
    each_holds_its_share(&cluster, kept).await?;
    // Which of the two is the standby now depends on which came back first.
    for node in cluster.nodes() {
        eventually(&format!("{} has purged its tombstones", node.id), async || {
            ensure!(node.status().await?.tombstones == 0);
            Ok(())
        })
        .await?;
    }
    each_holds_its_share(&cluster, kept).await?;
    first.post::<Value>("/admin/repair", json!({})).await?;
    for endpoint in cluster.active_endpoints().await? {
        doomed.verify_absent(&endpoint).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_removed_member_that_returns_over_its_old_volume_revives_no_purged_key() -> Result<()> {
    let mut cluster = eager(3).start().await?;
    let [first, second, removed] = cluster.first();
    let doomed = Dataset::new(200, 10);
    doomed.put(&first.at(Consistency::All)).await?;
    removed.process.stop().await?;
    first.post::<Value>("/admin/accept-loss", json!({"members": [removed.id]})).await?;
    cluster.rescale(2).await?;
    cluster.settled().await?;
    doomed.delete(&first).await?;
    first.put("kept", 1).await?;
    purged_down_to(&[&first, &second], 1).await?;

    removed.start().await?;
    cluster.rescale(3).await?;
    cluster.settled().await?;
    first.post::<Value>("/admin/repair", json!({})).await?;
    for node in cluster.nodes() {
        assert_eq!(node.own_copy().list("", 1000).await?, ["kept"], "on {}", node.id);
    }
    purged_down_to(&[&removed], 1).await
}

#[tokio::test]
async fn expired_values_are_purged_from_every_member() -> Result<()> {
    let cluster = eager(2).standbys(1).start().await?;
    let [first, second, standby] = cluster.first();
    first.at(Consistency::All).send("PUT", "/kv/brief?ttl=1", r#"{"value":1}"#).await?.expect(200)?;
    first.at(Consistency::All).send("PUT", "/kv/lasting?ttl=3600", r#"{"value":1}"#).await?.expect(200)?;
    purged_down_to(&[&first, &second, &standby], 1).await?;
    assert_eq!(second.list("", 10).await?, ["lasting"]);
    Ok(())
}

async fn put_expiring(node: &Node, prefix: &str, ttl: u64) -> Result<()> {
    for index in 0..20 {
        let path = format!("/kv/{prefix}{index}?raw&ttl={ttl}");
        node.at(Consistency::Quorum).send("PUT", &path, vec![1; 100_000]).await?.expect(200)?;
    }
    Ok(())
}

async fn comes_to_show(node: &Node, metric: &str, is_right: impl Fn(f64) -> bool) -> Result<()> {
    eventually(&format!("{metric} of {} is right", node.id), async || {
        let value = node.metric(metric).await?;
        ensure!(is_right(value), "it is {value}");
        Ok(())
    })
    .await
}

#[tokio::test]
async fn expired_values_give_their_room_back_while_a_member_is_away_and_the_metric_names_it() -> Result<()> {
    let cluster = eager(3).standbys(1).start().await?;
    let [first, second, third, standby] = cluster.first();
    for round in 0..2 {
        first.at(Consistency::All).put("brief/0", "an older value, which the standby keeps").await?;
        comes_to_show(&standby, "keys", |keys| keys == 1.0).await?;
        standby.process.kill();
        put_expiring(&first, "brief/", 1).await.with_context(|| format!("in round {round}"))?;
        for node in [&first, &second, &third] {
            comes_to_show(node, "tombstones", |count| count == 20.0).await?;
            comes_to_show(node, "disk_used_bytes", |bytes| bytes < 200_000.0).await?;
            comes_to_show(node, r#"purge_blocked{peer="standby-0"}"#, |blocked| blocked == 1.0).await?;
            assert_eq!(node.metric("purge_blocked").await?, 1.0, "a member that is there is blamed");
        }
        standby.start().await?;
        purged_down_to(&[&first, &second, &third, &standby], 0).await?;
        comes_to_show(&first, "purge_blocked", |blocked| blocked == 0.0).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_fast_clock_frees_no_live_value_whether_its_peers_are_there_or_not() -> Result<()> {
    let cluster = eager(3).start().await?;
    let [first, second, fast] = cluster.first();
    put_expiring(&first, "live/", 3600).await?;
    comes_to_show(&fast, "keys", |keys| keys == 20.0).await?;
    let keeps_them = async |what| {
        throughout(Duration::from_secs(3), what, async || {
            ensure!(fast.metric("keys").await? == 20.0);
            Ok(())
        })
        .await
    };
    fast.process.set("SIMULATE_SKEW_MS", 86_400_000);
    fast.start_ready().await?;
    keeps_them("its peers' clocks protect the values").await?;
    [&first, &second].iter().for_each(|node| node.process.kill());
    keeps_them("its peers' last known clocks protect the values").await?;
    fast.start().await?;
    keeps_them("its own clock alone decides nothing").await
}

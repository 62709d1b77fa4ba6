//! Deleted keys stay deleted, and their space comes back.

use std::time::Duration;

use anyhow::{Result, ensure};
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
        assert_eq!(node.list("", 1000).await?, ["kept"], "on {}", node.id);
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

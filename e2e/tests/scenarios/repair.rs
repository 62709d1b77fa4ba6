//! Replicas that differ in a way that no log records.

use std::time::Duration;

use anyhow::{Result, ensure};
use understudy_cluster::api::Consistency;
use understudy_e2e::{Cluster, Dataset, Node, eventually, wait::within};
use understudy_node::storage::{Directory, Record, disk::Disk, state::State};

use super::{each_holds_its_share, report};

const CACHE_BYTES: u64 = 1 << 20;
const REPAIRED: &str = r#"repaired_entries_total{cause="digest"}"#;

/// Restarts `node` without `keys`, which are taken from its state while no log records it.
pub async fn tamper(cluster: &Cluster, node: &Node, keys: impl IntoIterator<Item = String>) -> Result<()> {
    // After a restart it has read its peers' logs to the end, so following them cannot bring the keys back.
    node.start_ready().await?;
    node.process.stop().await?;
    {
        let directory = Directory::lock(&node.data_dir, CACHE_BYTES)?;
        let state = State::open(directory.open_table()?, CACHE_BYTES, u64::from(u32::MAX))?;
        let applied = state.summary().applied;
        let mut batch = state.batch(0);
        keys.into_iter().try_for_each(|key| batch.apply(Record::Remove { key }))?;
        batch.commit(applied);
        state.flush(&directory)?;
    }
    // A process that another test was starting just now may have kept the lock open for a moment.
    eventually("it starts again", async || node.start_ready().await).await?;
    cluster.settled().await.map(drop)
}

/// All that the nodes send each other until one has its ten keys back must be under `share_of_data`.
pub async fn repair_of_ten_keys(data: Dataset, share_of_data: f64) -> Result<()> {
    let cluster = Cluster::of(3).relayed().nodes_with("--repair-interval", "1h").start().await?;
    let [first, _, lacking] = cluster.first();
    data.put(&first.at(Consistency::All)).await?;
    each_holds_its_share(&cluster, data).await?;
    tamper(&cluster, &lacking, (0..10).map(|tenth| data.key(data.keys / 10 * tenth))).await?;
    assert_eq!(lacking.status().await?.keys, data.keys as u64 - 10);

    let before = cluster.peer_bytes();
    lacking.process.set("--repair-interval", "1s");
    lacking.start().await?;
    within(Duration::from_secs(200), "the digests have brought the keys back", async || {
        let repaired = lacking.metric(REPAIRED).await?;
        ensure!(repaired == 10.0, "{repaired} were repaired");
        Ok(())
    })
    .await?;
    let sent = cluster.peer_bytes() - before;
    let share = sent as f64 / data.bytes() as f64;
    report(format!(
        "repair of 10 keys in {} ({} bytes): {sent} bytes sent, {:.3}%",
        data.keys,
        data.bytes(),
        share * 100.0
    ));
    assert!(share < share_of_data);
    assert_eq!(lacking.status().await?.keys, data.keys as u64);
    let restored = lacking.own_copy().get(&data.key(data.keys / 2)).await?;
    assert_eq!(restored, Some(data.value(data.keys / 2).into()));
    Ok(())
}

//! Requests that change nothing must not use up a member's memory or disk.

use anyhow::Result;
use futures::{StreamExt, TryStreamExt, future::try_join_all, stream};
use serde_json::{Value, json};
use understudy_cluster::api::{BatchReply, MAX_BATCH_OPERATIONS};
use understudy_e2e::{Cluster, procfs};

use super::report;

pub async fn store_nothing(count: usize) -> Result<()> {
    let cluster = Cluster::of(3).start().await?;
    let send = |(first, node): (usize, usize)| {
        let delete = |number| json!({"op": "DELETE", "key": format!("absent/{number}"), "ifMatch": "*"});
        let (operations, nodes) =
            (Value::from_iter((first..first + MAX_BATCH_OPERATIONS).map(delete)), cluster.nodes());
        async move {
            let BatchReply { results } = nodes[node % nodes.len()].post("/batch", operations).await?;
            anyhow::Ok(results.iter().filter(|result| result.status == 412).count())
        }
    };
    let batches = stream::iter((0..count).step_by(MAX_BATCH_OPERATIONS).zip(0usize..)).map(send).buffer_unordered(2);
    assert_eq!(batches.try_collect::<Vec<_>>().await?.iter().sum::<usize>(), count);
    let rounds = try_join_all(cluster.nodes().iter().map(|node| node.metric("linearizable_rounds_total"))).await?;
    let rounds = rounds.iter().sum::<f64>() as usize;
    assert!(rounds < count / 2, "{rounds} of them needed a round");
    for node in cluster.nodes() {
        // A read that a busy peer has kept waiting goes through a round, and leaves a tombstone to be purged.
        let (status, peak) = (node.status().await?, procfs::peak_resident_mib(node.process.pid().unwrap_or_default())?);
        let disk_kib = node.disk_bytes() as usize >> 10;
        report(format!(
            "after {count} false conditions, {} has {} records in {disk_kib} KiB, and peaked at {} MiB",
            node.id,
            status.last_applied_seq,
            peak.round()
        ));
        assert_eq!(status.keys, 0);
        assert!(status.tombstones as usize <= rounds, "{status:?}");
        // Only those rounds may cost anything, at 1 KiB each.
        assert!(disk_kib < (4 << 10) + rounds && peak < (100 + (rounds >> 10)) as f64, "after {rounds} rounds");
    }
    Ok(())
}

//! Disk use. Logs and the state's files go many megabytes at a time, so only large amounts show anything.

use anyhow::{Context, Result, ensure};
use understudy_cluster::api::Consistency;
use understudy_e2e::{Cluster, Dataset, Node, eventually, procfs};

use crate::scenarios::report;

const MIB: u64 = 1 << 20;

/// Overwrites `data` for `rounds`, and returns the most disk that `node` ever took.
async fn overwrite(node: &Node, data: Dataset, rounds: u64) -> Result<u64> {
    let mut most = 0;
    // Making values costs the test more than storing them costs the node, so one raw value serves for every key.
    let mut value = data.value(0).into_bytes();
    for round in 0..rounds {
        value.rotate_left(1);
        for index in 0..data.keys {
            node.send("PUT", &format!("/kv/{}?raw", data.key(index)), value.clone()).await?.expect(200)?;
        }
        most = most.max(node.disk_bytes());
        ensure!(node.status().await?.keys == data.keys as u64, "in round {round}");
    }
    Ok(most)
}

#[tokio::test]
async fn disk_and_memory_stay_bounded_while_the_same_keys_are_overwritten_and_peers_are_dead_or_frozen() -> Result<()> {
    let cluster =
        Cluster::of(3).nodes_with("--snapshot-size", "16MiB").nodes_with("--log-retention", "16MiB").start().await?;
    let [writer, dead, frozen] = cluster.first();
    dead.process.kill();
    frozen.process.freeze()?;
    let (data, rounds) = (Dataset::new(32, 256 << 10), 128);
    let most = overwrite(&writer, data, rounds).await?;
    let memory_mib = procfs::peak_resident_mib(writer.process.pid().context("it is gone")?)?;
    report(format!(
        "{} MiB written over {} MiB of data took at most {} MiB of disk and {memory_mib:.0} MiB of memory",
        data.bytes() * rounds / MIB,
        data.bytes() / MIB,
        most / MIB,
    ));
    assert!(most < 400 * MIB && memory_mib < 400.0);

    frozen.process.resume()?;
    dead.start_ready().await?;
    assert_eq!(dead.status().await?.keys, data.keys as u64);
    Ok(())
}

#[tokio::test]
async fn deleting_and_purging_gives_the_disk_back() -> Result<()> {
    let cluster = Cluster::of(2).nodes_with("--tombstone-grace", "1s").start().await?;
    let [first, second] = cluster.first();
    let data = Dataset::new(1200, 256 << 10);
    overwrite(&first, data, 1).await?;
    let full = first.disk_bytes();
    data.delete(&first.at(Consistency::All)).await?;
    for node in [&first, &second] {
        eventually("the tombstones and most of the files are gone", async || {
            let (status, bytes) = (node.status().await?, node.disk_bytes());
            ensure!(status.tombstones == 0 && bytes < data.bytes() / 3, "{} MiB on disk, {status:?}", bytes / MIB);
            Ok(())
        })
        .await?;
    }
    report(format!(
        "{} MiB of data took {} MiB, and {} MiB once purged",
        data.bytes() / MIB,
        full / MIB,
        first.disk_bytes() / MIB
    ));
    Ok(())
}

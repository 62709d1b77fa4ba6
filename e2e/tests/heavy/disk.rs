//! Disk use. Logs and the state's files go many megabytes at a time, so only large amounts show anything.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::time::sleep;
use understudy_cluster::api::{BatchReply, Consistency};
use understudy_e2e::{Cluster, Dataset, Node, eventually, procfs, volume::available_bytes};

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
    let builder = Cluster::of(3).nodes_with("--snapshot-size", "16MiB").nodes_with("--log-retention", "16MiB");
    // With both peers away, no other level takes writes.
    let cluster = builder.nodes_with("--consistency", "one").start().await?;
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

#[tokio::test]
async fn a_gibibyte_holds_400_megabytes_under_steady_overwrites() -> Result<()> {
    let cluster = Cluster::of(2).on_volumes_of(1024 * MIB).start().await?;
    let ([node], data) = (cluster.first(), Dataset::new(100_000, 4000));
    let (mut random, mut most) = (fastrand::Rng::with_seed(1), 0);
    let values: Vec<_> = (0..10_000).map(|index| data.value(index)).collect();
    let write = async {
        for batch in 0..5 * data.keys / 250 {
            let put = |place| {
                let index = Some(250 * batch + place).filter(|it| *it < data.keys).unwrap_or(random.usize(..data.keys));
                format!(r#"{{"op":"PUT","key":"{}","value":"{}"}}"#, data.key(index), values[random.usize(..10_000)])
            };
            let body = format!("[{}]", (0..250).map(put).collect::<Vec<_>>().join(","));
            let reply: BatchReply = node.send("POST", "/batch", body).await?.ok()?;
            let failed = reply.results.iter().find_map(|result| result.error.as_ref());
            ensure!(failed.is_none(), "in batch {batch}: {failed:?}");
        }
        Ok(())
    };
    let measure = async {
        loop {
            most = most.max(1024 * MIB - available_bytes(&node.data_dir)?);
            sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::select! {
        written = write => written?,
        failed = measure => return failed,
    }
    let ratio = most as f64 / data.bytes() as f64;
    report(format!("{} MiB of data took at most {} MiB, or {ratio:.2} times", data.bytes() / MIB, most / MIB));
    assert!(ratio <= 2.2);
    Ok(())
}

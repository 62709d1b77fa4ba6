//! Scenarios that the quick tests run with little data, and the heavy ones with much.

pub mod false_conditions;
mod repair;
mod rescale;

use std::io::Write;

use anyhow::{Result, ensure};
use futures::future::try_join_all;
pub use repair::*;
pub use rescale::*;
use understudy_cluster::{Layout, Partition, api::Consistency};
use understudy_e2e::{Cluster, Dataset, eventually};

/// Shows a measured figure although the test passes.
pub fn report(figure: String) {
    writeln!(std::io::stderr(), "    {figure}").ok();
}

/// Waits until the cluster has settled and each running node stores exactly its part of `data`, and nothing else.
pub async fn each_holds_its_share(cluster: &Cluster, data: Dataset) -> Result<Layout> {
    let partitions: Vec<_> = (0..data.keys).map(|index| Partition::of(&data.key(index))).collect();
    let layout = cluster.settled().await?;
    for node in cluster.nodes().iter().filter(|node| node.process.is_running()) {
        let held = layout.held_by(&node.id);
        let share = partitions.iter().filter(|partition| held.contains(**partition)).count() as u64;
        eventually(&format!("{} stores {share} keys", node.id), async || {
            let status = node.status().await?;
            ensure!(status.keys == share, "{status:?}");
            Ok(())
        })
        .await?;
    }
    Ok(layout)
}

pub async fn seven_nodes_lose_two(data: Dataset, pairs: &[(usize, usize)]) -> Result<()> {
    let cluster = Cluster::of(7).start().await?;
    data.put(&cluster.nodes()[0].at(Consistency::All)).await?;
    each_holds_its_share(&cluster, data).await?;
    for (first, second) in pairs {
        let dead = [&cluster.nodes()[*first], &cluster.nodes()[*second]];
        dead.iter().for_each(|node| node.process.kill());
        for survivor in cluster.active_endpoints().await? {
            data.verify(&survivor.at(Consistency::One)).await?;
        }
        try_join_all(dead.map(|node| node.start())).await?;
        cluster.settled().await?;
    }
    Ok(())
}

//! What can be done to one node, and how it is undone.

use anyhow::Result;
use serde::{Deserialize, Serialize};
use understudy_e2e::{Cluster, Node};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
pub enum Fault {
    /// SIGKILL
    Kill,
    /// SIGTERM
    Stop,
    /// SIGSTOP
    Freeze,
    /// Make its syncs hang
    HangDisk,
    /// Take the last byte of its volume
    FillDisk,
    /// Cut it off from the other nodes
    Partition,
    /// Cut it off from ZooKeeper
    NoZookeeper,
}

impl Fault {
    pub async fn begin(self, cluster: &Cluster, node: &Node) -> Result<()> {
        match self {
            Fault::Kill => {
                node.process.kill();
                Ok(())
            }
            Fault::Stop => node.process.stop().await,
            Fault::Freeze => node.process.freeze(),
            Fault::HangDisk => node.hang_disk(),
            Fault::FillDisk => node.fill_disk(0),
            Fault::Partition => cluster.partition(&[node]),
            Fault::NoZookeeper => cluster.cut_from_zookeeper(node),
        }
    }

    pub async fn end(self, cluster: &Cluster, node: &Node) -> Result<()> {
        match self {
            Fault::Kill | Fault::Stop => node.start().await,
            Fault::Freeze => node.process.resume(),
            Fault::HangDisk => node.resume_disk(),
            Fault::FillDisk => {
                node.free_disk();
                Ok(())
            }
            Fault::Partition | Fault::NoZookeeper => cluster.heal(),
        }
    }
}

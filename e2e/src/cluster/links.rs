//! Cutting, healing and counting the links between nodes.

use anyhow::{Context, Result, bail};

use super::Cluster;
use crate::{
    Node,
    namespace::{self, Host},
    network::Relay,
};

const UNCUTTABLE: &str = "links can be cut only in a cluster that is `relayed` or `in_namespaces`";

/// What stands between one node and the rest.
pub(super) enum Links {
    Relays { from_peers: Relay, to_zookeeper: Relay },
    Host(Host),
}

impl Cluster {
    /// Cuts the links between `side` and all other nodes, both ways. ZooKeeper and clients still reach everyone.
    pub fn partition(&self, side: &[&Node]) -> Result<()> {
        for outside in self.nodes.iter().filter(|node| side.iter().all(|inside| inside.id != node.id)) {
            for inside in side {
                self.cut(inside, outside)?;
                self.cut(outside, inside)?;
            }
        }
        Ok(())
    }

    /// Loses what `from` sends to `to`.
    pub fn cut(&self, from: &Node, to: &Node) -> Result<()> {
        match (self.links.get(&from.id), self.links.get(&to.id)) {
            (_, Some(Links::Relays { from_peers, .. })) => from_peers.block(&from.process),
            (Some(Links::Host(from)), Some(Links::Host(to))) => from.lose_packets_to(to.address)?,
            _ => bail!(UNCUTTABLE),
        }
        Ok(())
    }

    pub fn cut_from_zookeeper(&self, node: &Node) -> Result<()> {
        match self.links.get(&node.id).context(UNCUTTABLE)? {
            Links::Relays { to_zookeeper, .. } => to_zookeeper.block(&node.process),
            Links::Host(host) => host.lose_packets_to(namespace::ZOOKEEPER)?,
        }
        Ok(())
    }

    /// Closes every node's connection to ZooKeeper. The nodes can reconnect at once, so their sessions live on.
    pub fn reset_zookeeper_connections(&self) {
        for links in self.links.values() {
            if let Links::Relays { to_zookeeper, .. } = links {
                to_zookeeper.reset();
            }
        }
    }

    pub fn heal(&self) -> Result<()> {
        for links in self.links.values() {
            match links {
                Links::Relays { from_peers, to_zookeeper } => {
                    [from_peers, to_zookeeper].into_iter().for_each(Relay::heal)
                }
                Links::Host(host) => host.heal()?,
            }
        }
        Ok(())
    }

    /// All that the nodes have sent each other, as counted by the relays.
    pub fn peer_bytes(&self) -> u64 {
        let bytes = |links: &Links| if let Links::Relays { from_peers, .. } = links { from_peers.bytes() } else { 0 };
        self.links.values().map(bytes).sum()
    }
}

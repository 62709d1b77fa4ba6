//! What requests read of the member's state, without a lock.

use std::{collections::BTreeMap, sync::Arc};

use understudy_cluster::{Layout, LayoutVersion, MemberId, PartitionSet, Role, capability};

use super::{Phase, Ring};
use crate::replication::Peer;

/// Replaced as one value on every change, so that a request never sees a layout with another layout's status.
#[derive(Clone)]
pub struct ClusterView {
    pub layout: Arc<Layout>,
    pub ring: Arc<Ring>,
    /// The other members, each with the partitions that it holds.
    pub peers: Arc<BTreeMap<MemberId, (Arc<Peer>, PartitionSet)>>,
    pub status: ReplicaStatus,
}

/// This member's own place in a layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplicaStatus {
    pub phase: Phase,
    pub role: Role,
    /// The partitions whose writes it receives: those that it owns, and those that it mirrors as a standby.
    pub held: PartitionSet,
    /// Those of which it has a complete copy, as saved on disk.
    pub complete: PartitionSet,
    /// Those pulled from enough current owners under this layout to hold every earlier quorum write.
    pub synced: PartitionSet,
    /// How often it has started over. Work that began under another count says nothing of its present copy.
    pub refills: u32,
}

impl ClusterView {
    pub fn version(&self) -> LayoutVersion {
        self.layout.version
    }

    pub fn peer(&self, id: &MemberId) -> Option<&Arc<Peer>> {
        self.peers.get(id).map(|(peer, _)| peer)
    }

    /// Whether the peer's version would drop what linearizable rounds store. It is then only probed.
    pub fn shuts_out(&self, peer: &Peer) -> bool {
        peer.lacks_linearizable() && self.layout.is_linearizable()
    }

    /// Whether every member works out the stable time, and feeds watchers.
    pub fn has_watches(&self) -> bool {
        self.peers.is_empty() || self.layout.features.contains(capability::WATCH)
    }

    pub fn all_peers(&self) -> impl Iterator<Item = &Arc<Peer>> {
        self.peers.values().map(|(peer, _)| peer)
    }
}

//! What requests read of the member's state, without a lock.

use std::{collections::BTreeMap, sync::Arc};

use understudy_cluster::{
    Layout, LayoutVersion, MemberId, PartitionSet, Role,
    api::{ApiError, code},
    capability, ids,
};

use super::{Phase, Ring};
use crate::{replication::Peer, storage::CEILING_LEAD_MS};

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
    /// The partitions whose writes the member receives: those that it owns, and those that it mirrors as a standby.
    pub held: PartitionSet,
    /// The partitions of which it has a complete copy, as saved on disk.
    pub complete: PartitionSet,
    /// The partitions that it has pulled, under this layout, from enough owners to have every earlier quorum write.
    pub synced: PartitionSet,
    /// How often the member has started a refill. A pull or a vote that began under another count is void.
    pub refills: u32,
    /// A pull has ended for lack of disk space, so the member is missing values until a later one succeeds.
    pub lacks_room: bool,
}

impl ClusterView {
    pub fn version(&self) -> LayoutVersion {
        self.layout.version
    }

    pub fn peer(&self, id: &MemberId) -> Option<&Arc<Peer>> {
        self.peers.get(id).map(|(peer, _)| peer)
    }

    /// Whether every member has `feature`. A peer that was rolled back lacks it before the layout says so.
    pub fn has(&self, feature: &str) -> bool {
        self.layout.features.contains(feature) && !self.all_peers().any(|peer| peer.lacks(feature))
    }

    /// Refuses `what` unless every member has `feature`.
    pub fn require(&self, feature: &str, what: &str) -> Result<(), ApiError> {
        if self.has(feature) {
            return Ok(());
        }
        let older = ids::list(self.all_peers().filter(|peer| peer.lacks(feature)).map(|peer| &peer.id));
        let problem = match older.as_str() {
            "" => "they begin once every member is up, and the members and their controller are of this version".into(),
            older => format!("an older version runs on {older}; upgrade it"),
        };
        Err(ApiError::new(code::NOT_ENABLED, format!("{what} are refused: {problem}")))
    }

    /// The partitions that an active peer with room on its disk serves.
    pub fn served_with_room(&self) -> PartitionSet {
        let with_room = self.all_peers().filter(|peer| peer.is_reachable() && !peer.is_full());
        PartitionSet::union(with_room.map(|peer| peer.serves() & self.layout.current.owned_by(&peer.id)))
    }

    /// How high this member's own ceiling may be: a little above the median of the members' clocks, so that no minority
    /// of fast clocks can lift it. It is zero while some member would not understand a ceiling.
    pub fn ceiling_limit(&self, now_ms: u64) -> u64 {
        if !self.layout.features.contains(capability::CEILING) {
            return 0;
        }
        let mut clocks = Vec::from_iter(self.all_peers().map(|it| it.clock_now_ms().unwrap_or(0)).chain([now_ms]));
        clocks.sort_unstable();
        clocks[(clocks.len() - 1) / 2].saturating_add(CEILING_LEAD_MS)
    }

    /// Whether every member works out the stable time, and feeds watchers.
    pub fn has_watches(&self) -> bool {
        self.layout.features.contains(capability::WATCH)
    }

    pub fn all_peers(&self) -> impl Iterator<Item = &Arc<Peer>> {
        self.peers.values().map(|(peer, _)| peer)
    }

    pub(super) fn probe_all(&self) {
        self.all_peers().for_each(|peer| peer.probe_now.notify_one());
    }
}

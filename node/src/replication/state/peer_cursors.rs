//! How much of each peer's log this member has copied: by pulling it, or because the peer pushed it.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use understudy_cluster::{Incarnation, MemberId, PartitionSet};

use super::{ClusterView, PullCursors, SeqRange};
use crate::{
    replication::push::MAX_IN_FLIGHT,
    storage::{self, Position, Store},
};

/// Batches in flight together may arrive in any order, and so leave this many ranges that have yet to join.
const RANGES_KEPT: usize = 2 + MAX_IN_FLIGHT;

pub(crate) struct PeerCursors {
    store: Arc<Store>,
    peers: Mutex<BTreeMap<MemberId, Copied>>,
}

#[derive(Default)]
struct Copied {
    cursors: PullCursors,
    /// The partitions of the running pull that this member has held without a break since the pull began.
    pulling: PartitionSet,
    /// The ranges of the peer's log whose writes the peer has pushed here.
    pushed: Vec<SeqRange>,
}

impl PeerCursors {
    pub(super) fn new(store: Arc<Store>, saved: impl Iterator<Item = (MemberId, PullCursors)>) -> Self {
        let peers = saved.map(|(id, cursors)| (id, Copied { cursors, ..Copied::default() })).collect();
        Self { store, peers: Mutex::new(peers) }
    }

    pub fn of(&self, peer: &MemberId) -> PullCursors {
        self.peers.lock().get(peer).map(|copied| copied.cursors.clone()).unwrap_or_default()
    }

    /// Returns the cursors from which to pull `wanted`, or `None` if the peer has left.
    pub(super) fn begin_pull(&self, peer: &MemberId, wanted: PartitionSet) -> Option<PullCursors> {
        let mut peers = self.peers.lock();
        let copied = peers.get_mut(peer)?;
        copied.pulling = wanted;
        copied.cursors.retain(wanted);
        Some(copied.cursors.clone())
    }

    pub(super) fn is_still_pulling(&self, peer: &MemberId, wanted: PartitionSet) -> bool {
        self.peers.lock().get(peer).is_some_and(|copied| copied.pulling == wanted)
    }

    /// Skips the partitions that this member stopped holding during the pull, since it did not store their entries.
    pub async fn advance(&self, peer: &MemberId, partitions: PartitionSet, position: Position) -> storage::Result<()> {
        // The peer deletes log segments and data that the cursor has passed, so this member must first persist them.
        self.store.sync().await?;
        if let Some(copied) = self.peers.lock().get_mut(peer) {
            copied.cursors.set(partitions & copied.pulling, position);
        }
        Ok(())
    }

    pub fn note_pushed(&self, from: &MemberId, mut range: SeqRange) {
        let mut peers = self.peers.lock();
        let Some(Copied { pushed, .. }) = peers.get_mut(from) else { return };
        pushed.retain(|earlier| range.joined(earlier).map(|joined| range = joined).is_none());
        pushed.drain(..pushed.len().saturating_sub(RANGES_KEPT - 1));
        pushed.push(range);
    }

    /// The writes that a pull of `partitions` can skip: those of this member's `own` run, and those pushed to it.
    pub fn pushed_ranges(
        &self,
        view: Option<&ClusterView>,
        own: Incarnation,
        partitions: PartitionSet,
    ) -> Vec<SeqRange> {
        let own = SeqRange { incarnation: own, after: 0, through: u64::MAX, partitions: PartitionSet::ALL };
        let peers = self.peers.lock();
        let writers = view
            .into_iter()
            .flat_map(|view| view.peers.iter())
            .filter(|(_, (_, held))| !(*held & partitions).is_empty());
        writers.filter_map(|(id, _)| peers.get(id)).flat_map(|copied| &copied.pushed).copied().chain([own]).collect()
    }

    /// Follows a new layout, in which this member has these peers and holds these partitions.
    pub(super) fn track<'a>(&self, peers: impl Iterator<Item = &'a MemberId>, held: PartitionSet) {
        let mut tracked = self.peers.lock();
        *tracked = peers.map(|id| (id.clone(), tracked.remove(id).unwrap_or_default())).collect();
        for copied in tracked.values_mut() {
            copied.cursors.retain(held);
            copied.pulling = copied.pulling & held;
            copied.pushed.iter_mut().for_each(|range| range.partitions = range.partitions & held);
        }
    }

    /// Forgets all that was copied from these peers, so that the next pull starts from nothing.
    pub(super) fn reset(&self, is_reset: impl Fn(&MemberId) -> bool) {
        self.peers.lock().iter_mut().filter(|(id, _)| is_reset(id)).for_each(|(_, copied)| *copied = Copied::default());
    }
}

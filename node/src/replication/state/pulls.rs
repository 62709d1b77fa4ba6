//! Records how much of each peer's data this node holds: by what it has pulled, and by what was pushed to it.

use understudy_cluster::{MemberId, PartitionSet};

use super::{ClusterView, Cursors, MemberState, SeqRange, progress::FinishedPull};
use crate::{
    replication::{peer::PullTarget, push::MAX_IN_FLIGHT},
    storage::{self, Position},
};

/// Batches in flight together may arrive in any order, and so leave this many ranges that have yet to join.
const RANGES_KEPT: usize = 2 + MAX_IN_FLIGHT;

impl MemberState {
    /// Returns the cursors for `wanted`, or `None` if a refill or a new layout has come since `view` and `target`.
    pub(crate) fn begin_pull(
        &self,
        peer: &MemberId,
        view: &ClusterView,
        target: &PullTarget,
        wanted: PartitionSet,
    ) -> Option<Cursors> {
        let mut progress = self.progress.lock();
        let is_current = progress.persistent.refills == target.asked_after_refills
            && progress.persistent.layout.as_ref().is_some_and(|layout| layout.version == view.version());
        progress.peers.get_mut(peer).filter(|_| is_current)?.pulling = wanted;
        let cursors = &mut progress.persistent.peers.entry(peer.clone()).or_default().cursors;
        cursors.retain(wanted);
        Some(cursors.clone())
    }

    /// Whether a pull of `wanted` would vouch for nothing that the last one from this peer did not.
    pub(crate) fn has_pulled(&self, peer: &MemberId, target: &PullTarget, wanted: PartitionSet) -> bool {
        self.progress.lock().peers.get(peer).and_then(|peer| peer.finished_pull).is_some_and(|last| {
            last.version == target.version
                && (wanted - last.pulled).is_empty()
                && ((wanted & target.complete) - last.complete).is_empty()
        })
    }

    /// Leaves out partitions that this node stopped holding during the pull, since their entries were not stored.
    pub(crate) async fn advance_cursor(
        &self,
        peer: &MemberId,
        partitions: PartitionSet,
        position: Position,
    ) -> storage::Result<()> {
        // The peer drops log and data on the strength of this cursor, so what it covers must be on disk first.
        self.store.sync().await?;
        let mut progress = self.progress.lock();
        let unbroken = progress.peers.get(peer).map_or(PartitionSet::NONE, |state| state.pulling);
        if let Some(peer) = progress.persistent.peers.get_mut(peer) {
            peer.cursors.set(partitions & unbroken, position);
        }
        Ok(())
    }

    /// A pull counts toward a complete copy only if both sides had the same layout, and nothing was dropped meanwhile.
    pub(crate) fn finish_pull(&self, peer: &MemberId, view: &ClusterView, target: &PullTarget, wanted: PartitionSet) {
        self.update(|progress| {
            let is_current = progress.persistent.refills == target.asked_after_refills;
            if let Some(state) = progress.peers.get_mut(peer).filter(|_| is_current) {
                let counts = target.version == view.version() && state.pulling == wanted;
                let pull = FinishedPull {
                    version: target.version,
                    pulled: wanted,
                    complete: wanted & target.complete,
                    report: target.report,
                };
                state.finished_pull = counts.then_some(pull);
            }
        });
    }

    pub(crate) fn note_pushed(&self, from: &MemberId, mut range: SeqRange) {
        let mut progress = self.progress.lock();
        let Some(received) = progress.peers.get_mut(from).map(|peer| &mut peer.received) else { return };
        received.retain(|earlier| range.joined(earlier).map(|joined| range = joined).is_none());
        received.drain(..received.len().saturating_sub(RANGES_KEPT - 1));
        received.push(range);
    }

    /// The writes that this node has without pulling: its own, and those pushed by holders of any of `partitions`.
    pub(crate) fn pushed_ranges(&self, partitions: PartitionSet) -> Vec<SeqRange> {
        let own =
            SeqRange { incarnation: self.incarnation, after: 0, through: u64::MAX, partitions: PartitionSet::ALL };
        let (view, progress) = (self.view(), self.progress.lock());
        let peers = view.iter().flat_map(|view| view.peers.iter());
        let writers = peers.filter(|(_, (_, held))| !(*held & partitions).is_empty());
        let ranges = writers.filter_map(|(id, _)| progress.peers.get(id)).flat_map(|peer| &peer.received);
        ranges.copied().chain([own]).collect()
    }
}

//! Records the pulls that have finished. Enough of them, under the present layout, make a partition's copy complete.

use understudy_cluster::{MemberId, PartitionSet};

use super::{ClusterView, MemberState, PullCursors, progress::FinishedPull};
use crate::replication::peer::PullTarget;

impl MemberState {
    /// Returns the cursors for `wanted`, or `None` if a refill or a new layout has come since `view` and `target`.
    pub(crate) fn begin_pull(
        &self,
        peer: &MemberId,
        view: &ClusterView,
        target: &PullTarget,
        wanted: PartitionSet,
    ) -> Option<PullCursors> {
        let progress = self.progress.lock();
        let is_current = progress.own.refills == target.asked_after_refills
            && progress.own.layout.as_ref().is_some_and(|layout| layout.version == view.version());
        is_current.then(|| self.cursors.begin_pull(peer, wanted)).flatten()
    }

    /// Whether the last finished pull from this peer already covers `wanted`, under the same layout.
    pub(crate) fn has_pulled(&self, peer: &MemberId, target: &PullTarget, wanted: PartitionSet) -> bool {
        self.progress.lock().peers.get(peer).and_then(|peer| peer.finished_pull).is_some_and(|last| {
            last.version == target.version
                && (wanted - last.pulled).is_empty()
                && ((wanted & target.complete) - last.complete).is_empty()
        })
    }

    pub(crate) fn note_room_for_pull(&self, peer: &MemberId, had_room: bool) {
        self.update(|progress| progress.peers.get_mut(peer).into_iter().for_each(|it| it.lacked_room = !had_room));
    }

    /// A pull counts toward a complete copy only if both sides had the same layout, and nothing was dropped meanwhile.
    pub(crate) fn finish_pull(&self, peer: &MemberId, view: &ClusterView, target: &PullTarget, wanted: PartitionSet) {
        self.update(|progress| {
            let is_current = progress.own.refills == target.asked_after_refills;
            if let Some(state) = progress.peers.get_mut(peer).filter(|_| is_current) {
                let counts = target.version == view.version() && self.cursors.is_still_pulling(peer, wanted);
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
}

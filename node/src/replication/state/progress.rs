//! The facts from which a member's phase and status follow. Nothing here waits or locks.

use std::collections::BTreeMap;

use understudy_cluster::{Layout, LayoutVersion, MemberId, PartitionSet};

use super::{
    Discard, Phase, ReplicaStatus, SeenPosition, StableReport, persistent::OwnCopy, phase::Event, rollback::Runs,
};

#[derive(Default)]
pub(super) struct Progress {
    pub own: OwnCopy,
    pub peers: BTreeMap<MemberId, PeerProgress>,
    pub phase: Phase,
    /// The volume has missed no purge up to this GC horizon: its own at the start, or what it has discarded through.
    pub covered_horizon: u64,
    /// Since the process started.
    pub has_found_loss: bool,
    /// The layout that the controller had published when this run first asked, or the lowest if it could not tell.
    pub published_layout: Option<LayoutVersion>,
}

#[derive(Default)]
pub(super) struct PeerProgress {
    pub contact: Contact,
    /// The peer has compared this node's log with what it had seen of it.
    pub has_checked_log: bool,
    pub finished_pull: Option<FinishedPull>,
    /// The last pull from the peer ended because this node's disk was full.
    pub lacked_room: bool,
}

/// How the last probe of a peer ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Contact {
    #[default]
    Untried,
    /// The peer cannot be reached, or is discarding its data.
    Absent,
    Present,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct FinishedPull {
    /// The layout that the peer had on disk before the pull began.
    pub version: LayoutVersion,
    pub pulled: PartitionSet,
    /// The partitions of which the peer had a complete copy.
    pub complete: PartitionSet,
    /// From the probe that began the pull.
    pub report: StableReport,
}

impl Progress {
    /// Moves to the phase that the facts now call for, and returns the resulting status.
    pub fn assess(&mut self, id: &MemberId, layout: &Layout) -> ReplicaStatus {
        let peers = || self.peers.iter().filter(|(peer, _)| !layout.is_written_off(peer));
        let finished_pull =
            |peer: &MemberId| self.peers.get(peer)?.finished_pull.filter(|it| it.version == layout.version);
        let held = layout.held_by(id);

        let mut phase =
            self.phase.after(if layout.members.contains_key(id) { Event::Admitted } else { Event::Removed });
        phase = phase.after(if self.own.discard.is_some() { Event::LossFound } else { Event::Discarded });

        let all_tried = peers().all(|(_, peer)| peer.contact != Contact::Untried);
        // A restored volume can hold a layout from before there were peers, and only the controller would know.
        let is_alone = peers().next().is_none() && self.published_layout.is_some_and(|it| it <= layout.version);
        if all_tried && (is_alone || peers().any(|(_, peer)| peer.has_checked_log)) {
            phase = phase.after(Event::Verified);
        }

        let synced = if !phase.is_verified() {
            PartitionSet::NONE
        } else if layout.accepted_loss.is_some() {
            let unpulled = |peer| layout.held_by(peer) - finished_pull(peer).map_or(PartitionSet::NONE, |it| it.pulled);
            held - PartitionSet::union(peers().map(|(peer, _)| unpulled(peer)))
        } else {
            held & layout.current.vouched_for(layout.current.witnesses(), |owner| match owner == id {
                true => self.own.complete,
                false => finished_pull(owner).map_or(PartitionSet::NONE, |it| it.complete),
            })
        };

        let shares_data = |peer: &MemberId| !(layout.current.owned_by(peer) & held).is_empty();
        let sources = || peers().filter(|(peer, progress)| shares_data(peer) && progress.contact != Contact::Absent);
        let has_pulled = sources().all(|(peer, _)| finished_pull(peer).is_some());
        // What was synced is saved as complete a moment later, and requests must find it so once the node is ready.
        let is_saved = (synced - self.own.complete).is_empty();
        // A full member must become ready too. If all are full, no client could otherwise delete anything.
        let has_tried = sources().all(|(peer, progress)| finished_pull(peer).is_some() || progress.lacked_room);
        let lacks_room = peers().any(|(_, peer)| peer.lacked_room && peer.contact != Contact::Absent);
        if all_tried && has_tried && is_saved {
            phase = phase.after(Event::BacklogRead);
        }
        let OwnCopy { complete, refills, .. } = self.own;
        let holds_all = has_pulled && !lacks_room && (held - complete).is_empty();
        self.phase = phase.after(if holds_all { Event::Completed } else { Event::FellBehind });
        ReplicaStatus { phase: self.phase, role: layout.role_of(id), held, complete, synced, refills, lacks_room }
    }

    /// Starts a refill, and returns true, if a peer has `seen` records that this log, which ends at `head`, has lost.
    pub fn check_for_loss(
        &mut self,
        seen: SeenPosition,
        peer_horizon: u64,
        (runs, head): (&Runs, u64),
        is_first_probe: bool,
    ) -> bool {
        // Each purge first raises every member's horizon, so an unchanged horizon means that none was missed.
        let missed_purge = if peer_horizon > self.covered_horizon { peer_horizon } else { 0 };
        // A refill makes up for all records that were lost before it, whichever run a peer happens to remember.
        let is_refilled = seen.refills < self.own.refills;
        // The peer that reported the loss may have been rolled back too, and so know of too few purges. So the first
        // probe from each other peer is checked as well. Later ones prove nothing, as new purges raise the horizon.
        let knows_more = self.has_found_loss && is_first_probe && missed_purge > 0;
        if runs.has_reached(seen.position, head) || (is_refilled && !knows_more) {
            return false;
        }
        self.has_found_loss = true;
        self.covered_horizon = self.covered_horizon.max(peer_horizon);
        // A volume that was empty at this start holds only entries from after the loss, however early their stamps.
        let outdated_through = if runs.began_empty() { 0 } else { missed_purge };
        self.own.discard = self.own.discard.max(Some(Discard::Through(outdated_through)));
        self.own.refills = self.own.refills.max(seen.refills);
        self.start_over();
        true
    }

    /// Forgets which partitions are complete and what was pulled, so that all is pulled again.
    pub fn start_over(&mut self) {
        self.own.complete = PartitionSet::NONE;
        self.phase = self.phase.after(Event::LossFound);
        self.own.refills = self.own.refills.saturating_add(1);
        self.peers.values_mut().for_each(|peer| peer.finished_pull = None);
    }
}

#[cfg(test)]
mod tests {
    use understudy_cluster::Incarnation;

    use super::*;
    use crate::storage::Position;

    const LOG: (&Runs, u64) = (&Runs(Vec::new()), 5);

    fn lost_run(incarnation: u64, refills: u32) -> SeenPosition {
        SeenPosition { position: Position { incarnation: Incarnation(incarnation), seq: 9 }, refills }
    }

    #[test]
    fn a_refill_covers_every_run_that_was_lost_before_it_and_none_since() {
        let mut progress = Progress::default();
        assert!(progress.check_for_loss(lost_run(2, 3), 0, LOG, true));
        assert!(
            !progress.check_for_loss(lost_run(2, 3), 0, LOG, true)
                && !progress.check_for_loss(lost_run(1, 0), 0, LOG, true)
        );
        assert!(progress.check_for_loss(lost_run(3, 4), 0, LOG, true));
    }

    #[test]
    fn a_wiped_volume_keeps_the_writes_that_it_has_taken_even_if_the_horizon_is_ahead_of_its_clock() {
        let mut progress = Progress::default();
        let mut runs = Runs::default();
        runs.begin(Incarnation(2), 0);
        assert!(progress.check_for_loss(lost_run(1, 0), u64::MAX, (&runs, 5), true));
        assert_eq!(progress.own.discard, Some(Discard::Through(0)));
    }

    #[test]
    fn a_peer_that_knows_of_a_later_purge_makes_it_discard_again_once() {
        let mut progress = Progress { covered_horizon: 10, ..Progress::default() };
        assert!(progress.check_for_loss(lost_run(1, 0), 10, LOG, true));
        assert_eq!(progress.own.discard, Some(Discard::Through(0)));
        assert!(progress.check_for_loss(lost_run(2, 0), 20, LOG, true));
        assert!(!progress.check_for_loss(lost_run(2, 0), 30, LOG, false));
        assert_eq!(progress.own.discard, Some(Discard::Through(20)));
    }
}

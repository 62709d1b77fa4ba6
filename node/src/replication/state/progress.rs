//! A node's place in the cluster, and what it may claim there.

use std::{collections::BTreeMap, sync::Arc};

use understudy_cluster::{Layout, LayoutVersion, MemberId, PartitionSet, Role};

use super::{
    cursor::SeqRange,
    persistent::{Discard, PersistentState, SeenPosition},
    ring::Ring,
};
use crate::replication::peer::Peer;

/// Published whole on every change, so that a request sees one consistent picture.
#[derive(Clone)]
pub struct ClusterView {
    pub layout: Arc<Layout>,
    pub ring: Arc<Ring>,
    /// The other members, each with the partitions that it holds.
    pub peers: Arc<BTreeMap<MemberId, (Arc<Peer>, PartitionSet)>>,
    pub status: ReplicaStatus,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplicaStatus {
    pub is_member: bool,
    pub role: Role,
    pub held: PartitionSet,
    pub complete: PartitionSet,
    /// Pulled from enough current owners since they took this layout, and so holding every earlier quorum write.
    pub synced: PartitionSet,
    /// The peers that it can reach have confirmed that its volume lost nothing. Only then does it count.
    pub verified: bool,
    /// It has taken in what it missed while it was away, as far as it can. Stays true.
    pub ready: bool,
    pub caught_up: bool,
    pub discarding: bool,
    pub refills: u32,
}

impl ClusterView {
    pub fn version(&self) -> LayoutVersion {
        self.layout.version
    }

    pub fn peer(&self, id: &MemberId) -> Option<&Arc<Peer>> {
        self.peers.get(id).map(|(peer, _)| peer)
    }

    pub fn all_peers(&self) -> impl Iterator<Item = &Arc<Peer>> {
        self.peers.values().map(|(peer, _)| peer)
    }
}

/// Everything that the claims follow from.
#[derive(Default)]
pub(crate) struct Progress {
    pub persistent: PersistentState,
    pub peers: BTreeMap<MemberId, PeerProgress>,
    pub verified: bool,
    pub ready: bool,
    /// The volume has missed no purge up to this horizon: its own at the start, or what it has discarded through since.
    pub covered_horizon: u64,
    /// In this run.
    pub has_found_loss: bool,
}

#[derive(Default)]
pub(crate) struct PeerProgress {
    pub contact: Contact,
    /// It has compared this node's log with what it had seen of it.
    pub has_witnessed: bool,
    /// The last finished pull.
    pub finished_pull: Option<FinishedPull>,
    /// The partitions of the running pull that have been held without a break since it began.
    pub pulling: PartitionSet,
    pub received: Vec<SeqRange>,
}

/// How the last probe of a peer ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Contact {
    #[default]
    Untried,
    /// It cannot be reached, or will have nothing to give for a while.
    Absent,
    Present,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FinishedPull {
    /// The layout that the peer had on disk before the pull began.
    pub version: LayoutVersion,
    pub pulled: PartitionSet,
    /// Of which the peer had a complete copy.
    pub complete: PartitionSet,
}

impl Progress {
    /// Works out the claims, and latches those that stay true.
    pub fn assess(&mut self, id: &MemberId, layout: &Layout) -> ReplicaStatus {
        let is_member = layout.members.contains_key(id);
        let discarding = self.persistent.discard.is_some();
        let peers = || self.peers.iter().filter(|(peer, _)| !layout.is_written_off(peer));
        let finished_pull =
            |peer: &MemberId| self.peers.get(peer)?.finished_pull.filter(|it| it.version == layout.version);
        let held = layout.held_by(id);

        let all_tried = peers().all(|(_, peer)| peer.contact != Contact::Untried);
        let witnessed = peers().next().is_none() || peers().any(|(_, peer)| peer.has_witnessed);
        let verified = is_member && !discarding && (self.verified || (all_tried && witnessed));

        let synced = if !verified {
            PartitionSet::NONE
        } else if layout.accepted_loss.is_some() {
            let unpulled = |peer| layout.held_by(peer) - finished_pull(peer).map_or(PartitionSet::NONE, |it| it.pulled);
            held - PartitionSet::union(peers().map(|(peer, _)| unpulled(peer)))
        } else {
            held & layout.current.vouched_for(layout.current.witnesses(), |owner| match owner == id {
                true => self.persistent.complete,
                false => finished_pull(owner).map_or(PartitionSet::NONE, |it| it.complete),
            })
        };

        let shares_data = |peer: &MemberId| !(layout.current.owned_by(peer) & held).is_empty();
        let sources = || peers().filter(|(peer, progress)| shares_data(peer) && progress.contact != Contact::Absent);
        let has_pulled = sources().all(|(peer, _)| finished_pull(peer).is_some());
        // What was synced is saved as complete a moment later, and requests must find it so once the node is ready.
        let is_saved = (synced - self.persistent.complete).is_empty();
        let ready = is_member && !discarding && (self.ready || (all_tried && has_pulled && is_saved));

        (self.verified, self.ready) = (verified, ready);
        ReplicaStatus {
            is_member,
            role: layout.role_of(id),
            held,
            complete: self.persistent.complete,
            synced,
            verified,
            ready,
            caught_up: verified && ready && has_pulled && (held - self.persistent.complete).is_empty(),
            discarding,
            refills: self.persistent.refills,
        }
    }

    /// Starts over, and returns true, if a peer whose horizon is `horizon` has `seen` a loss that nothing has made up for.
    pub fn note_seen_position(&mut self, seen: SeenPosition, horizon: u64, head: u64, is_first_probe: bool) -> bool {
        // Each purge first raises every member's horizon, so an unchanged horizon means that none was missed.
        let missed_purge = if horizon > self.covered_horizon { horizon } else { 0 };
        // A refill makes up for all records that were lost before it, whichever run a peer happens to remember.
        let is_refilled = seen.refills < self.persistent.refills;
        // But the peer that showed the loss may have been put back too. Only another's first word can tell, since
        // horizons rise again afterwards.
        let knows_more = self.has_found_loss && is_first_probe && missed_purge > 0;
        if self.persistent.has_reached(seen.position, head) || (is_refilled && !knows_more) {
            return false;
        }
        self.has_found_loss = true;
        self.covered_horizon = self.covered_horizon.max(horizon);
        self.persistent.discard = self.persistent.discard.max(Some(Discard::Through(missed_purge)));
        self.persistent.refills = self.persistent.refills.max(seen.refills);
        self.start_over();
        true
    }

    /// The volume is not what it was taken for: every claim about its data is void.
    pub fn start_over(&mut self) {
        self.persistent.forget_progress();
        (self.verified, self.ready) = (false, false);
        self.persistent.refills = self.persistent.refills.saturating_add(1);
        for peer in self.peers.values_mut() {
            (peer.finished_pull, peer.pulling) = (None, PartitionSet::NONE);
            peer.received.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use understudy_cluster::Incarnation;

    use super::*;
    use crate::storage::Position;

    fn lost_run(incarnation: u64, refills: u32) -> SeenPosition {
        SeenPosition { position: Position { incarnation: Incarnation(incarnation), seq: 9 }, refills }
    }

    #[test]
    fn a_refill_covers_every_run_that_was_lost_before_it_and_none_since() {
        let mut progress = Progress::default();
        assert!(progress.note_seen_position(lost_run(2, 3), 0, 5, true));
        assert!(
            !progress.note_seen_position(lost_run(2, 3), 0, 5, true)
                && !progress.note_seen_position(lost_run(1, 0), 0, 5, true)
        );
        assert!(progress.note_seen_position(lost_run(3, 4), 0, 5, true));
    }

    #[test]
    fn a_peer_that_knows_of_a_later_purge_makes_it_discard_again_once() {
        let mut progress = Progress { covered_horizon: 10, ..Progress::default() };
        assert!(progress.note_seen_position(lost_run(1, 0), 10, 5, true));
        assert_eq!(progress.persistent.discard, Some(Discard::Through(0)));
        assert!(progress.note_seen_position(lost_run(2, 0), 20, 5, true));
        assert!(!progress.note_seen_position(lost_run(2, 0), 30, 5, false));
        assert_eq!(progress.persistent.discard, Some(Discard::Through(20)));
    }
}

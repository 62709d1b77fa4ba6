//! A node's place in the cluster, and what it may claim there.

use std::{collections::BTreeMap, sync::Arc};

use understudy_cluster::{Layout, LayoutVersion, MemberId, PartitionSet, Role};

use super::{
    cursor::Stretch,
    persistent::{Memory, Recovery, Sighting},
    ring::Ring,
};
use crate::replication::peer::Peer;

/// Published whole on every change, so that a request sees one consistent picture.
#[derive(Clone)]
pub struct Standing {
    pub layout: Arc<Layout>,
    pub ring: Arc<Ring>,
    /// The other members, each with the partitions that it holds.
    pub peers: Arc<BTreeMap<MemberId, (Arc<Peer>, PartitionSet)>>,
    pub claims: Claims,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claims {
    pub is_member: bool,
    pub role: Role,
    pub held: PartitionSet,
    pub complete: PartitionSet,
    /// Pulled from enough current owners since they took this layout, and so holding every earlier quorum write.
    pub synced: PartitionSet,
    /// The peers that it can reach have confirmed that its volume lost nothing. Only then does it count.
    pub verified: bool,
    /// It has taken in what it missed while it was away, as far as it can. Stays true.
    pub fresh: bool,
    pub caught_up: bool,
    pub recovering: bool,
    pub recoveries: u32,
}

impl Standing {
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
    pub memory: Memory,
    pub peers: BTreeMap<MemberId, PeerProgress>,
    pub verified: bool,
    pub fresh: bool,
    /// The volume has missed no purge up to this floor: its own at the start, or what it has discarded through since.
    pub covered_floor: u64,
    /// In this run.
    pub has_found_loss: bool,
}

#[derive(Default)]
pub(crate) struct PeerProgress {
    pub contact: Contact,
    /// It has compared this node's log with what it had seen of it.
    pub has_witnessed: bool,
    /// The last finished pull.
    pub attained: Option<Attained>,
    /// The partitions of the running pull that have been held without a break since it began.
    pub pulling: PartitionSet,
    pub received: Vec<Stretch>,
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
pub(crate) struct Attained {
    /// The layout that the peer had on disk before the pull began.
    pub version: LayoutVersion,
    pub pulled: PartitionSet,
    /// Of which the peer had a whole copy.
    pub complete: PartitionSet,
}

impl Progress {
    /// Works out the claims, and latches those that stay true.
    pub fn assess(&mut self, id: &MemberId, layout: &Layout) -> Claims {
        let is_member = layout.members.contains_key(id);
        let recovering = self.memory.recovery.is_some();
        let peers = || self.peers.iter().filter(|(peer, _)| !layout.is_written_off(peer));
        let attained = |peer: &MemberId| self.peers.get(peer)?.attained.filter(|it| it.version == layout.version);
        let held = layout.held_by(id);

        let all_tried = peers().all(|(_, peer)| peer.contact != Contact::Untried);
        let witnessed = peers().next().is_none() || peers().any(|(_, peer)| peer.has_witnessed);
        let verified = is_member && !recovering && (self.verified || (all_tried && witnessed));

        let synced = if !verified {
            PartitionSet::NONE
        } else if layout.accepted_loss.is_some() {
            let unpulled = |peer| layout.held_by(peer) - attained(peer).map_or(PartitionSet::NONE, |it| it.pulled);
            held - PartitionSet::union(peers().map(|(peer, _)| unpulled(peer)))
        } else {
            held & layout.current.vouched_for(layout.current.witnesses(), |owner| match owner == id {
                true => self.memory.complete,
                false => attained(owner).map_or(PartitionSet::NONE, |it| it.complete),
            })
        };

        let shares_data = |peer: &MemberId| !(layout.current.owned_by(peer) & held).is_empty();
        let sources = || peers().filter(|(peer, progress)| shares_data(peer) && progress.contact != Contact::Absent);
        let has_pulled = sources().all(|(peer, _)| attained(peer).is_some());
        // What was synced is saved as complete a moment later, and requests must find it so once the node is ready.
        let is_saved = (synced - self.memory.complete).is_empty();
        let fresh = is_member && !recovering && (self.fresh || (all_tried && has_pulled && is_saved));

        (self.verified, self.fresh) = (verified, fresh);
        Claims {
            is_member,
            role: layout.role_of(id),
            held,
            complete: self.memory.complete,
            synced,
            verified,
            fresh,
            caught_up: verified && fresh && has_pulled && (held - self.memory.complete).is_empty(),
            recovering,
            recoveries: self.memory.recoveries,
        }
    }

    /// Starts over, and returns true, if a peer whose floor is `floor` has `seen` a loss that nothing has made up for.
    pub fn note_sighting(&mut self, seen: Sighting, floor: u64, head: u64, is_first_word: bool) -> bool {
        // Each purge first raises every member's floor, so an unchanged floor means that none was missed.
        let missed_purge = if floor > self.covered_floor { floor } else { 0 };
        // A refill makes up for all records that were lost before it, whichever run a peer happens to remember.
        let is_refilled = seen.recoveries < self.memory.recoveries;
        // But the peer that showed the loss may have been put back too. Only another's first word can tell, since
        // floors rise again afterwards.
        let knows_more = self.has_found_loss && is_first_word && missed_purge > 0;
        if self.memory.has_reached(seen.position, head) || (is_refilled && !knows_more) {
            return false;
        }
        self.has_found_loss = true;
        self.covered_floor = self.covered_floor.max(floor);
        self.memory.recovery = self.memory.recovery.max(Some(Recovery::DiscardThrough(missed_purge)));
        self.memory.recoveries = self.memory.recoveries.max(seen.recoveries);
        self.start_over();
        true
    }

    /// The volume is not what it was taken for: every claim about its data is void.
    pub fn start_over(&mut self) {
        self.memory.forget_progress();
        (self.verified, self.fresh) = (false, false);
        self.memory.recoveries = self.memory.recoveries.saturating_add(1);
        for peer in self.peers.values_mut() {
            (peer.attained, peer.pulling) = (None, PartitionSet::NONE);
            peer.received.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use understudy_cluster::Incarnation;

    use super::*;
    use crate::storage::Position;

    fn lost_run(incarnation: u64, recoveries: u32) -> Sighting {
        Sighting { position: Position { incarnation: Incarnation(incarnation), seq: 9 }, recoveries }
    }

    #[test]
    fn a_refill_covers_every_run_that_was_lost_before_it_and_none_since() {
        let mut progress = Progress::default();
        assert!(progress.note_sighting(lost_run(2, 3), 0, 5, true));
        assert!(
            !progress.note_sighting(lost_run(2, 3), 0, 5, true) && !progress.note_sighting(lost_run(1, 0), 0, 5, true)
        );
        assert!(progress.note_sighting(lost_run(3, 4), 0, 5, true));
    }

    #[test]
    fn a_peer_that_knows_of_a_later_purge_makes_it_discard_again_once() {
        let mut progress = Progress { covered_floor: 10, ..Progress::default() };
        assert!(progress.note_sighting(lost_run(1, 0), 10, 5, true));
        assert_eq!(progress.memory.recovery, Some(Recovery::DiscardThrough(0)));
        assert!(progress.note_sighting(lost_run(2, 0), 20, 5, true));
        assert!(!progress.note_sighting(lost_run(2, 0), 30, 5, false));
        assert_eq!(progress.memory.recovery, Some(Recovery::DiscardThrough(20)));
    }
}

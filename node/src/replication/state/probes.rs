//! Records what probes show: which peers can be reached, and whether this member's volume has been rolled back.

use std::sync::atomic::Ordering::Relaxed;

use understudy_cluster::MemberId;

use super::{MemberState, SeenPosition, progress::Contact};

impl MemberState {
    /// With `may_be_elsewhere`, another address is still to be tried, so a peer that was never reached stays untried.
    pub(crate) fn note_probe_failed(&self, peer: &MemberId, may_be_elsewhere: bool) {
        self.update(|progress| {
            let peer = progress.peers.get_mut(peer);
            if let Some(peer) = peer.filter(|it| !(may_be_elsewhere && it.contact == Contact::Untried)) {
                peer.contact = Contact::Absent;
            }
        });
    }

    /// `now` is where the peer's log ends, if the peer is verified.
    pub(crate) fn note_probe_answered(&self, peer: &MemberId, is_discarding: bool, now: Option<SeenPosition>) {
        self.update(|progress| {
            let Some(state) = progress.peers.get_mut(peer) else { return };
            state.contact = if is_discarding { Contact::Absent } else { Contact::Present };
            now.into_iter().for_each(|now| self.rollback.note_probed(peer, now));
        });
    }

    pub(crate) fn is_absent(&self, peer: &MemberId) -> bool {
        self.progress.lock().peers.get(peer).is_none_or(|peer| peer.contact == Contact::Absent)
    }

    /// Starts a refill if the peer has `seen` more of this node's log than there is.
    /// A verified node also adopts the peer's GC horizon.
    pub(crate) fn check_for_rollback(&self, from: &MemberId, seen: Option<SeenPosition>, peer_horizon: u64) {
        let head = self.store.head();
        self.update(|progress| {
            let is_first_probe = progress.peers.get(from).is_some_and(|peer| !peer.has_checked_log);
            if let Some(seen) = seen
                && progress.check_for_loss(seen, peer_horizon, (&self.rollback.runs, head), is_first_probe)
            {
                self.stable.note_loss();
                self.cursors.reset(|_| true);
                let seen = seen.position.seq;
                tracing::warn!(event = "rollback", peer = %from, seen, head, "this volume has lost writes; refilling it");
            }
            if let Some(peer) = progress.peers.get_mut(from) {
                peer.has_checked_log = true;
            }
        });
        if self.view().is_some_and(|now| now.status.phase.is_verified()) {
            self.agenda.peer_horizon.fetch_max(peer_horizon, Relaxed);
        }
    }
}

//! Records what probes show: which peers are there, and whether any volume has been rolled back.
//!
//! A volume cannot see its own rollback. So each member remembers how far each peer has said that its log is on disk,
//! and tells that peer in every probe. A peer whose log is shorter than that has lost records.

use std::sync::atomic::Ordering::Relaxed;

use understudy_cluster::MemberId;

use super::{Cursors, MemberState, SeenPosition, progress::Contact};
use crate::storage::Position;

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
            let seen = &mut progress.persistent.peers.entry(peer.clone()).or_default().seen;
            if now.is_some_and(|now| seen.is_none_or(|seen| !seen.is_of_run(now.position))) {
                *seen = now;
            }
        });
    }

    /// For any message. Only a probe may replace what was seen of an earlier run, as only a probe tells the peer of it.
    pub(crate) fn note_peer_position(&self, peer: &MemberId, position: Position, refills: u32) {
        let mut progress = self.progress.lock();
        if let Some(seen) = progress.persistent.peers.get_mut(peer).and_then(|peer| peer.seen.as_mut())
            && seen.is_of_run(position)
        {
            seen.position.seq = seen.position.seq.max(position.seq);
            seen.refills = seen.refills.max(refills);
        }
    }

    /// Whether a probe has shown this run of the peer. Until then, an earlier volume of it would pass for current.
    pub(crate) fn has_seen_run(&self, peer: &MemberId, position: Option<Position>) -> bool {
        let seen = self.progress.lock().persistent.peers.get(peer).and_then(|peer| peer.seen);
        seen.zip(position).is_some_and(|(seen, now)| seen.is_of_run(now))
    }

    /// What this node has seen of the peer's log, and its cursors into that log.
    pub(crate) fn knowledge_of(&self, peer: &MemberId) -> (Option<SeenPosition>, Cursors) {
        let progress = self.progress.lock();
        progress.persistent.peers.get(peer).map(|peer| (peer.seen, peer.cursors.clone())).unwrap_or_default()
    }

    pub(crate) fn is_absent(&self, peer: &MemberId) -> bool {
        self.progress.lock().peers.get(peer).is_none_or(|peer| peer.contact == Contact::Absent)
    }

    /// Whether this node's log, now ending at `head`, is the one that once reached `position`.
    pub(crate) fn log_has_reached(&self, position: Position, head: u64) -> bool {
        self.progress.lock().persistent.has_reached(position, head)
    }

    /// Starts a refill if the peer has `seen` more of this node's log than there is.
    /// A verified node also takes on the peer's GC horizon.
    pub(crate) fn check_for_rollback(&self, from: &MemberId, seen: Option<SeenPosition>, peer_horizon: u64) {
        let head = self.store.head();
        self.update(|progress| {
            let is_first_probe = progress.peers.get(from).is_some_and(|peer| !peer.has_checked_log);
            if let Some(seen) = seen
                && progress.check_for_loss(seen, peer_horizon, head, is_first_probe)
            {
                let seen = seen.position.seq;
                tracing::warn!(event = "rollback", peer = %from, seen, head, "this volume has lost writes; refilling it");
            }
            if let Some(peer) = progress.peers.get_mut(from) {
                peer.has_checked_log = true;
            }
        });
        if self.view().is_some_and(|now| now.status.phase.is_verified()) {
            self.inbox.peer_horizon.fetch_max(peer_horizon, Relaxed);
        }
    }
}

//! Another member, as this node sees it, and the one way of calling it.

pub mod exit_watch;
pub mod prober;

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, watch},
    time::Instant,
};
use tokio_util::sync::CancellationToken;
use understudy_cluster::{
    Incarnation, LayoutVersion, MemberId, PartitionSet,
    capability::Capabilities,
    znode::{Addresses, Unreachable},
};

use super::{
    Replica,
    push::outbox::Outbox,
    rpc,
    rpc::{CallError, Refusal, Reply, Request, Rpc},
    state::cursor::Cursors,
};
use crate::storage::Position;

/// One probe can time out because this node was paused, and not the peer.
const FAILED_PROBES_TO_REPORT: u32 = 2;

pub struct Peer {
    pub id: MemberId,
    pub(super) joined: LayoutVersion,
    pub(super) outbox: Outbox,
    pub(super) info: Mutex<PeerInfo>,
    /// The last probe that found it able to give data: what the follower works towards.
    pub(super) target: watch::Sender<Option<PullTarget>>,
    pub(super) probe_now: Notify,
    /// Ends the calls that wait on a process that is no more.
    pub(super) restarted: Notify,
    pub(super) removed: CancellationToken,
    /// Tombstones are due, and cannot be purged because of it.
    pub blocks_purge: AtomicBool,
    reachable: AtomicBool,
    link: Mutex<Link>,
}

/// The evidence from which the controller decides whether the peer has failed.
struct Link {
    last_answer: Instant,
    /// Since the last answer.
    failed_probes: u32,
    /// The run that last answered a probe.
    answered_by: Option<Incarnation>,
    /// That run, if its port has been found closed since the last answer.
    refused: Option<Incarnation>,
}

#[derive(Default)]
pub(super) struct PeerInfo {
    pub addresses: Option<Addresses>,
    pub use_fallback: bool,
    pub incarnation: Option<Incarnation>,
    pub version: Option<LayoutVersion>,
    pub stopping: bool,
    pub capabilities: Capabilities,
    /// The partitions that it serves from its own copy.
    pub serves: PartitionSet,
    /// Its clock minus this node's.
    pub skew_ms: Option<i64>,
    /// What its clock showed in its last probe.
    pub clock_ms: u64,
    pub clock_read_at: Option<Instant>,
    /// Its cursors into this node's log.
    pub cursors: Cursors,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct PullTarget {
    pub version: LayoutVersion,
    pub position: Position,
    pub refills: u32,
    pub stored: PartitionSet,
    pub complete: PartitionSet,
    /// This node's own count of refills when it asked. What the peer held before one is not enough after it.
    pub asked_after_refills: u32,
}

impl Peer {
    pub(super) fn new(id: MemberId, joined: LayoutVersion, addresses: Option<Addresses>) -> Self {
        Self {
            id,
            joined,
            outbox: Outbox::default(),
            info: Mutex::new(PeerInfo { addresses, ..PeerInfo::default() }),
            target: watch::Sender::new(None),
            probe_now: Notify::new(),
            restarted: Notify::new(),
            removed: CancellationToken::new(),
            blocks_purge: false.into(),
            reachable: true.into(),
            link: Mutex::new(Link { last_answer: Instant::now(), failed_probes: 0, answered_by: None, refused: None }),
        }
    }

    /// Whether the last call got through. One refused connection routes requests around the peer.
    pub fn is_reachable(&self) -> bool {
        self.reachable.load(Relaxed)
    }

    /// What to tell the controller, if the peer does not answer.
    pub fn unreachable(&self) -> Option<Unreachable> {
        let link = self.link.lock();
        let silence =
            if link.failed_probes >= FAILED_PROBES_TO_REPORT { link.last_answer.elapsed() } else { Duration::ZERO };
        let report = Unreachable { silent_ms: silence.as_millis() as u64, refused: link.refused };
        (report != Unreachable::default()).then_some(report)
    }

    pub fn is_stopping(&self) -> bool {
        self.info.lock().stopping
    }

    pub fn serves(&self) -> PartitionSet {
        self.info.lock().serves
    }

    pub fn skew_ms(&self) -> Option<i64> {
        self.info.lock().skew_ms
    }

    /// What its clock should show by now. Counted on the monotonic clock, so a jump of this node's own changes nothing.
    pub(super) fn clock_now_ms(&self) -> Option<u64> {
        let info = self.info.lock();
        info.clock_read_at.map(|at| info.clock_ms.saturating_add(at.elapsed().as_millis() as u64))
    }

    /// How many of this node's writes the peer is not info to hold.
    pub fn lag(&self) -> u64 {
        self.outbox.lag()
    }

    /// Where to call it, and whether that is its fallback name.
    fn address(&self) -> Option<(String, bool)> {
        let info = self.info.lock();
        let addresses = info.addresses.as_ref()?;
        let fallback = addresses.peer_fallback.as_ref().filter(|_| info.use_fallback);
        Some((fallback.unwrap_or(&addresses.peer).clone(), fallback.is_some()))
    }

    pub(super) fn note_answered_by(&self, incarnation: Incarnation) {
        self.link.lock().answered_by = Some(incarnation);
    }

    fn note_reachable(&self, outcome: Result<(), &CallError>) {
        if self.reachable.swap(outcome.is_ok(), Relaxed) != outcome.is_ok() {
            match outcome {
                Ok(()) => tracing::info!(event = "peer_up", peer = %self.id, "a peer answers again"),
                Err(error) => tracing::warn!(event = "peer_down", peer = %self.id, %error, "a peer does not answer"),
            }
            self.probe_now.notify_one();
        }
    }

    /// `refused` is the run whose port was found closed. Returns whether the controller should hear of this at once.
    fn note_evidence(&self, has_answered: bool, is_probe: bool, refused: Option<Incarnation>) -> bool {
        let mut link = self.link.lock();
        let reported = |link: &Link| (link.failed_probes >= FAILED_PROBES_TO_REPORT, link.refused);
        let before = reported(&link);
        if has_answered {
            (link.last_answer, link.failed_probes, link.refused) = (Instant::now(), 0, None);
        } else {
            link.failed_probes = link.failed_probes.saturating_add(is_probe.into());
            link.refused = refused.or(link.refused);
        }
        reported(&link) != before
    }
}

impl Replica {
    /// Asks `peer` under the layout `version`, which a quorum's coordinator holds fixed for the whole attempt.
    pub async fn call<A: Rpc>(
        &self,
        peer: &Peer,
        version: LayoutVersion,
        ask: &A,
        timeout: Duration,
    ) -> Result<Reply<A::Answer>, CallError> {
        let (address, run) = (peer.address(), peer.link.lock().answered_by);
        let answer = self.exchange(peer, version, ask, timeout).await;
        let failure = answer.as_ref().err();
        if matches!(failure, Some(CallError::Unreachable(_) | CallError::PortClosed)) && address == peer.address() {
            peer.info.lock().use_fallback ^= true;
        }
        if !matches!(failure, Some(CallError::Unsupported(_))) {
            peer.note_reachable(failure.map_or(Ok(()), Err));
            // The fallback name may still lead to where an earlier run was.
            let is_closed = failure == Some(&CallError::PortClosed) && matches!(address, Some((_, false)));
            let is_probe = A::KIND == prober::Probe::KIND;
            if peer.note_evidence(failure.is_none_or(CallError::is_answer), is_probe, run.filter(|_| is_closed)) {
                self.reachability.send_replace(());
            }
        }

        let reply: Reply<Result<A::Answer, Refusal>> =
            rpc::decode(&answer?).map_err(|error| CallError::Lost(error.0))?;
        if reply.version != Some(version) && A::KIND != prober::Probe::KIND {
            peer.probe_now.notify_one();
        }
        if let Some(position) = reply.position {
            self.note_seen(peer, position, reply.refills);
        }
        let Reply { version, position, refills, body } = reply;
        Ok(Reply { version, position, refills, body: body.map_err(|refusal| CallError::Refused(refusal.0))? })
    }

    /// Sends one request and returns the reply's bytes, and concludes nothing about the peer.
    pub(super) async fn exchange<A: Rpc>(
        &self,
        peer: &Peer,
        version: LayoutVersion,
        ask: &A,
        timeout: Duration,
    ) -> Result<Bytes, CallError> {
        let view = self.view().ok_or_else(|| CallError::Unreachable("this node has no layout".into()))?;
        // The peer's own word covers the time between its rollback and the controller's turning the feature off.
        let is_usable =
            |needed: &&str| view.layout.features.contains(*needed) && peer.info.lock().capabilities.contains(*needed);
        if let Some(lacking) = A::NEEDS.filter(|needed| !is_usable(needed)) {
            return Err(CallError::Unsupported(format!("not every member has {lacking}")));
        }
        let (cluster, from, to) = (view.layout.cluster_id, self.id.clone(), peer.id.clone());
        let position = view.status.verified.then(|| self.position());
        let refills = view.status.refills;
        let body = rpc::encode(&Request { cluster, from, to, version, position, refills, body: ask });
        let (bytes, sent_bytes) = (self.metrics.peer_bytes.with_label_values(&[A::KIND]), body.len());
        let (address, _) =
            peer.address().ok_or_else(|| CallError::Unreachable("its address is not known yet".into()))?;
        let answer = tokio::select! {
            biased;
            answer = tokio::time::timeout(timeout, self.transport.call(&address, A::KIND, body)) => answer,
            () = peer.restarted.notified() => Ok(Err(CallError::Lost("the peer restarted".into()))),
        };
        let answer = answer.unwrap_or(Err(CallError::TimedOut))?;
        self.metrics.peer_messages.with_label_values(&[A::KIND]).inc();
        bytes.inc_by((sent_bytes + answer.len()) as u64);
        Ok(answer)
    }

    /// Only a probe may replace what was seen of an earlier run, since it first lets the peer check against that.
    pub(super) fn note_seen(&self, peer: &Peer, position: Position, refills: u32) {
        let mut progress = self.progress.lock();
        if let Some(seen) = progress.persistent.peers.get_mut(&peer.id).and_then(|persistent| persistent.seen.as_mut())
            && seen.position.incarnation == position.incarnation
        {
            seen.position.seq = seen.position.seq.max(position.seq);
            seen.refills = seen.refills.max(refills);
        }
    }
}

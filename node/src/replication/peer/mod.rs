//! Another member as this node sees it, and the loops that keep that picture current.

mod clocks;
mod exit_watch;
mod prober;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

pub use clocks::Clocks;
pub use exit_watch::ExitWatcher;
use parking_lot::Mutex;
pub use prober::Prober;
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep},
};
use tokio_util::sync::CancellationToken;
use understudy_cluster::{
    Incarnation, LayoutVersion, MemberId, PartitionSet, capability::Capabilities, znode::Unreachable,
};

use super::{
    PullCursors, StableReport,
    push::Outbox,
    rpc::{CallError, messages::Probe},
    state::PeerAddress,
};
use crate::storage::{Position, Pressure};

/// One probe can time out because this node was paused, and not the peer.
const FAILED_PROBES_TO_REPORT: u32 = 2;

/// Far shorter than a probe takes to fail.
const SILENT_AFTER: Duration = Duration::from_millis(100);

pub struct Peer {
    pub id: MemberId,
    pub(super) joined: LayoutVersion,
    pub(super) outbox: Outbox,
    pub(super) address: Arc<Mutex<PeerAddress>>,
    pub(super) info: Mutex<PeerInfo>,
    /// `None` while the peer cannot be reached, or is not verified.
    pub(super) target: watch::Sender<Option<PullTarget>>,
    pub(super) probe_now: Notify,
    /// Ends the calls that still wait on the peer's earlier process.
    pub(super) restarted: Notify,
    pub(super) removed: CancellationToken,
    /// Tombstones are due, and cannot be purged because of it.
    pub blocks_purge: AtomicBool,
    /// As of its last reply.
    pub(super) is_watched: AtomicBool,
    /// Its last reply could not be read.
    pub(super) seems_too_old: AtomicBool,
    reachable: AtomicBool,
    liveness: Mutex<Liveness>,
}

/// The evidence from which the controller decides whether the peer has failed.
struct Liveness {
    last_answer: Instant,
    /// When the first call since then was made.
    awaited_since: Option<Instant>,
    /// The same, of probes alone, and how long the last one took.
    probed_since: Option<Instant>,
    probe_time: Duration,
    /// That of its last reply.
    generation: Option<u64>,
    /// Since the last answer.
    failed_probes: u32,
    /// The run that last answered a probe.
    answered_by: Option<Incarnation>,
    answered_with: Capabilities,
    /// That run, if its port has been found closed since the last answer.
    refused: Option<Incarnation>,
}

/// What the peer last said of itself.
#[derive(Default)]
pub(super) struct PeerInfo {
    pub incarnation: Option<Incarnation>,
    pub version: Option<LayoutVersion>,
    pub stopping: bool,
    pub pressure: Pressure,
    pub max_value_bytes: Option<usize>,
    pub capabilities: Capabilities,
    /// The partitions that it serves from its own copy.
    pub serves: PartitionSet,
    /// Its clock minus this node's.
    pub skew_ms: Option<i64>,
    /// What its clock showed in its last probe.
    pub clock_ms: u64,
    pub clock_read_at: Option<Instant>,
    /// Its cursors into this node's log.
    pub cursors: PullCursors,
}

/// What a peer held when it answered a probe. A pull ends when this node holds all of that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PullTarget {
    pub version: LayoutVersion,
    pub position: Position,
    pub refills: u32,
    pub stored: PartitionSet,
    pub complete: PartitionSet,
    /// This node's own count of refills when it asked. A refill since then needs a later target.
    pub asked_after_refills: u32,
    pub report: StableReport,
}

impl Peer {
    pub(super) fn new(id: MemberId, joined: LayoutVersion, address: Arc<Mutex<PeerAddress>>) -> Self {
        Self {
            id,
            joined,
            outbox: Outbox::default(),
            address,
            info: Mutex::default(),
            target: watch::Sender::new(None),
            probe_now: Notify::new(),
            restarted: Notify::new(),
            removed: CancellationToken::new(),
            blocks_purge: false.into(),
            is_watched: false.into(),
            seems_too_old: false.into(),
            reachable: true.into(),
            liveness: Mutex::new(Liveness {
                last_answer: Instant::now(),
                awaited_since: None,
                probed_since: None,
                probe_time: Duration::ZERO,
                generation: None,
                failed_probes: 0,
                answered_by: None,
                answered_with: Capabilities::new(),
                refused: None,
            }),
        }
    }

    /// Whether the last call got through. One refused connection routes requests around the peer.
    pub fn is_reachable(&self) -> bool {
        self.reachable.load(Relaxed)
    }

    /// Whether it is unreachable, or has gone silent, as a frozen process or a dead machine does.
    ///
    /// Other requests may rightly take long, so their silence only has a probe sent, and that probe's silence decides.
    pub fn is_suspect(&self) -> bool {
        let liveness = self.liveness.lock();
        if liveness.probed_since.is_none()
            && liveness.awaited_since.is_some_and(|since| since.elapsed() >= SILENT_AFTER / 2)
        {
            self.probe_now.notify_one();
        }
        !self.is_reachable()
            || liveness.probed_since.is_some_and(|since| since.elapsed() >= SILENT_AFTER + 4 * liveness.probe_time)
    }

    /// Ends once the peer is suspect.
    pub async fn falls_silent(&self) {
        sleep(SILENT_AFTER / 2).await;
        while !self.is_suspect() {
            sleep(SILENT_AFTER / 2).await;
        }
    }

    /// Whether it is running a version without `capability`. Only its answers to this node's own probes count, since a
    /// request can claim to be from anyone.
    pub fn lacks(&self, capability: &str) -> bool {
        let liveness = self.liveness.lock();
        let is_running = liveness.answered_by.is_some() && liveness.failed_probes < FAILED_PROBES_TO_REPORT;
        is_running && !liveness.answered_with.contains(capability)
    }

    /// The partitions in which its answers would count toward a quorum now.
    pub fn votes_in(&self) -> PartitionSet {
        self.target.borrow().filter(|_| self.is_reachable()).map_or(PartitionSet::NONE, |target| target.complete)
    }

    pub fn generation(&self) -> Option<u64> {
        self.liveness.lock().generation
    }

    pub(super) fn note_generation(&self, generation: u64) {
        self.liveness.lock().generation = Some(generation);
    }

    pub(super) fn note_called(&self, is_probe: bool) {
        let mut liveness = self.liveness.lock();
        liveness.awaited_since.get_or_insert_with(Instant::now);
        liveness.probed_since = liveness.probed_since.or_else(|| is_probe.then(Instant::now));
    }

    /// What to tell the controller, if the peer does not answer.
    pub fn unreachable(&self) -> Option<Unreachable> {
        let liveness = self.liveness.lock();
        let silence = if liveness.failed_probes >= FAILED_PROBES_TO_REPORT {
            liveness.last_answer.elapsed()
        } else {
            Duration::ZERO
        };
        let report = Unreachable { silent_ms: silence.as_millis() as u64, refused: liveness.refused };
        (report != Unreachable::default()).then_some(report)
    }

    pub fn is_stopping(&self) -> bool {
        self.info.lock().stopping
    }

    /// As of its last probe. A peer that cannot be reached is not said to be full.
    pub fn pressure(&self) -> Pressure {
        if self.is_reachable() { self.info.lock().pressure } else { Pressure::None }
    }

    pub fn is_full(&self) -> bool {
        self.pressure() == Pressure::Full
    }

    pub fn max_value_bytes(&self) -> Option<usize> {
        self.info.lock().max_value_bytes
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

    /// How many of this node's writes the peer is not known to hold.
    pub fn lag(&self) -> u64 {
        self.outbox.lag()
    }

    /// Where to call it, and whether that is its fallback name.
    pub(super) fn address(&self) -> Option<(String, bool)> {
        let address = self.address.lock();
        let addresses = address.addresses.as_ref()?;
        let fallback = addresses.peer_fallback.as_ref().filter(|_| address.use_fallback);
        Some((fallback.unwrap_or(&addresses.peer).clone(), fallback.is_some()))
    }

    /// The run that last answered a probe.
    pub(super) fn answered_by(&self) -> Option<Incarnation> {
        self.liveness.lock().answered_by
    }

    fn note_answered_by(&self, answer: &Probe, took: Duration) {
        let mut liveness = self.liveness.lock();
        (liveness.answered_by, liveness.probe_time) = (Some(answer.incarnation), took);
        liveness.answered_with.clone_from(&answer.capabilities);
    }

    pub(super) fn note_reachable(&self, outcome: Result<(), &CallError>) {
        if self.reachable.swap(outcome.is_ok(), Relaxed) != outcome.is_ok() {
            match outcome {
                Ok(()) => tracing::info!(event = "peer_up", peer = %self.id, "a peer answers again"),
                Err(error) => tracing::warn!(event = "peer_down", peer = %self.id, %error, "a peer does not answer"),
            }
            self.probe_now.notify_one();
        }
    }

    /// `refused` is the run whose port was found closed. Returns whether the controller should hear of this at once.
    pub(super) fn note_evidence(&self, has_answered: bool, is_probe: bool, refused: Option<Incarnation>) -> bool {
        let mut liveness = self.liveness.lock();
        let reported = |liveness: &Liveness| (liveness.failed_probes >= FAILED_PROBES_TO_REPORT, liveness.refused);
        let before = reported(&liveness);
        if has_answered {
            (liveness.last_answer, liveness.failed_probes, liveness.refused) = (Instant::now(), 0, None);
            (liveness.awaited_since, liveness.probed_since) = (None, None);
        } else {
            liveness.failed_probes = liveness.failed_probes.saturating_add(is_probe.into());
            liveness.refused = refused.or(liveness.refused);
        }
        reported(&liveness) != before
    }
}

//! What a store's writer and readers share: the log, the state, the log positions, and the failure status.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
};

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use understudy_cluster::{Partition, api::SnapshotInfo};

use super::{
    Throttle,
    commit::group_commit::Arrivals,
    disk::{Disk, replace_file},
    error::{Error, Result},
    feed::Feed,
    frontier::Frontier,
    recovery::REBUILD_MARKER,
    room::Room,
    state::{State, view::Row},
    wal::{log::Log, recent::Recent, record::Position},
};
use crate::{clock::Clock, metrics::Metrics};

/// Limits how long one step of a scan occupies a thread and pins a view when few of the keys match.
const MAX_SCAN_STEP_BYTES: u64 = 16 << 20;

pub struct Shared {
    pub disk: Arc<dyn Disk>,
    pub state: State,
    pub log: Arc<Log>,
    pub(super) clock: Arc<dyn Clock>,
    pub(super) metrics: Arc<Metrics>,
    pub(super) failure: watch::Sender<Option<Error>>,
    /// The last record appended to the log. Ahead of `head`, the last one applied, while groups wait for a sync.
    pub(super) logged: AtomicU64,
    pub(super) head: AtomicU64,
    pub(super) synced: AtomicU64,
    /// The last record that the snapshot's oldest part includes, or `u64::MAX` while the store does without a snapshot.
    pub(super) snapshot_seq: AtomicU64,
    pub(super) snapshot_bytes: AtomicU64,
    /// Nothing could rebuild the table, so a power cut must never leave it ahead of the log: every write is synced.
    pub(super) lacks_snapshot: AtomicBool,
    /// How high the writer may raise its own ceiling, as of the last promise that was asked for.
    pub(super) ceiling_limit: AtomicU64,
    pub recent: Mutex<Recent>,
    pub feed: Feed,
    pub(super) frontier: Frontier,
    pub(super) arrivals: Arrivals,
    pub(super) writer_ended: CancellationToken,
    closed: AtomicBool,
    pub(super) room: Room,
}

impl Shared {
    pub(super) fn new(
        disk: Arc<dyn Disk>,
        state: State,
        log: Arc<Log>,
        clock: Arc<dyn Clock>,
        metrics: Arc<Metrics>,
    ) -> Self {
        let head = state.summary().applied;
        Self {
            disk,
            state,
            log,
            clock,
            metrics,
            failure: watch::Sender::new(None),
            logged: head.into(),
            head: head.into(),
            synced: head.into(),
            snapshot_seq: 0.into(),
            snapshot_bytes: 0.into(),
            lacks_snapshot: false.into(),
            ceiling_limit: 0.into(),
            recent: Mutex::new(Recent::after(head)),
            feed: Feed::default(),
            frontier: Frontier::default(),
            arrivals: Arrivals::default(),
            writer_ended: CancellationToken::new(),
            closed: false.into(),
            room: Room::default(),
        }
    }

    /// As `scan`, with pauses while there are writes.
    pub fn scan_in_background(
        &self,
        after: Option<&str>,
        visit: impl FnMut(&Row) -> Result<bool>,
    ) -> Result<Option<String>> {
        self.scan(after, true, visit)
    }

    /// Runs one step of a scan: visits the rows after `after` until `visit` returns true or the step reaches its size
    /// limit. Returns the key to resume after, or `None` at the end of the keys.
    pub fn scan(
        &self,
        after: Option<&str>,
        is_throttled: bool,
        mut visit: impl FnMut(&Row) -> Result<bool>,
    ) -> Result<Option<String>> {
        // A throttle that hears of no writes never pauses.
        let mut throttle = if is_throttled { self.state.throttle() } else { Throttle::new(Arc::default()) };
        for row in self.state.view().rows("", after) {
            let row = row?;
            throttle.note_row(row.bytes());
            if visit(&row)? || throttle.done_bytes() >= MAX_SCAN_STEP_BYTES {
                return Ok(Some(row.key()?.into()));
            }
        }
        Ok(None)
    }

    pub(super) fn flush(&self) -> Result<()> {
        self.rewriting(|| self.state.flush(self.disk.as_ref()))
    }

    /// Runs the merges that are due.
    pub(super) fn merge(&self) -> Result<()> {
        while !self.is_closed() && self.rewriting(|| self.state.merge(self.disk.as_ref()))? {}
        Ok(())
    }

    pub(super) fn check_open(&self) -> Result<()> {
        if self.is_closed() { Err(self.failure.borrow().clone().unwrap_or(Error::Stopped)) } else { Ok(()) }
    }

    pub(super) fn note_stored(&self, stored: &[(Partition, u64, Option<Position>)]) {
        let mut recent = self.recent.lock();
        stored.iter().for_each(|(partition, seq, origin)| recent.note(*partition, *seq, *origin));
    }

    pub(super) fn note_logged(&self, seq: u64) {
        self.logged.store(seq, SeqCst);
    }

    pub(super) fn note_position(&self, head: u64, synced: u64) {
        self.head.store(head, SeqCst);
        self.synced.store(synced, SeqCst);
    }

    pub(super) fn note_snapshot(&self, snapshot: &SnapshotInfo) {
        self.snapshot_seq.store(snapshot.seq, SeqCst);
        self.snapshot_bytes.store(snapshot.bytes, SeqCst);
        self.lacks_snapshot.store(snapshot.seq == u64::MAX, SeqCst);
    }

    pub(super) fn note_no_snapshot(&self) {
        self.note_snapshot(&SnapshotInfo { seq: u64::MAX, entries: 0, bytes: 0 });
    }

    pub(super) fn close(&self) {
        self.closed.store(true, SeqCst);
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }

    /// Stops the store permanently. No write is acknowledged afterwards.
    pub(super) fn fail(&self, error: &Error) {
        if matches!(error, Error::StateDamaged(_))
            && let Err(error) = replace_file(self.disk.as_ref(), REBUILD_MARKER, |_| Ok(()))
        {
            tracing::error!(%error, "could not mark the state for rebuilding; remove the `state` folder by hand");
        }
        self.failure.send_if_modified(|failure| failure.is_none() && failure.replace(error.clone()).is_none());
        self.close();
    }

    /// Stops the store if `result` reports damage, so that damaged data is never served or copied to a peer.
    pub(super) fn watch_for_damage<T>(&self, result: Result<T>) -> Result<T> {
        if let Err(error @ (Error::Damaged { .. } | Error::StateDamaged(_))) = &result {
            self.fail(error);
        }
        result
    }
}

//! The storage engine of one node: a write-ahead log, the current state of each key, and snapshots.
//!
//! ```text
//! change ─► writer (resolve, group commit) ─► write-ahead log ─► state ─► snapshot
//! ```
//!
//! A single writer (`commit`) resolves each change against the key's current version, appends the resulting record to
//! the log (`wal`), syncs the log, and then applies the record to the `state`, where readers see it. Records are
//! numbered consecutively; `seq` is always such a number.
//!
//! The log alone makes a write durable. The state buffers writes in memory and flushes them to an LSM tree, the
//! **table**, in the background. After a crash, `recovery` replays the log from the last flush. If the table is
//! damaged, recovery rebuilds it from the `snapshot` and the log, so the `compactor` trims only records that both the
//! table and the snapshot include. A member whose peers could refill it gives the snapshot up when it is short of `room`.

mod commit;
mod compactor;
pub mod disk;
mod error;
pub mod feed;
pub mod frontier;
mod recovery;
mod room;
mod shared;
pub mod snapshot;
pub mod state;
pub mod wal;

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

pub use commit::{
    change::{Change, MergeSource, Resolution},
    job::{Durability, Logged},
    promise::{BallotChange, CEILING_LEAD_MS, Promised, SMALL_ENTRY_BYTES},
};
pub use compactor::Peers;
pub use disk::{directory::Directory, throttle::Throttle, watchdog::Watchdog};
pub use error::{Error, Result};
use parking_lot::MutexGuard;
pub use room::Pressure;
pub use shared::Shared;
pub use state::{Register, view::StateView};
use tokio::{
    sync::{mpsc, oneshot, watch},
    time::{sleep, timeout},
};
use understudy_cluster::{Entry, Incarnation, MemberId, Partition, stamp::HybridClock};
pub use wal::record::{Position, Record};

use self::{
    commit::{
        change::Resolver,
        job::{Job, Then},
        syncer::Syncer,
        writer::Writer,
    },
    compactor::Compactor,
    disk::Disk,
    error::{During, unless_disk_full},
    feed::Feed,
    frontier::Frontier,
    snapshot::Taker,
    state::{State, newest::NewestKeys, summary::Summary},
};
use crate::{clock::Clock, executor::Executor, metrics::Metrics};

/// Up to this many lookups are cheaper to run inline than to send to another thread.
pub const INLINE_KEYS: usize = 32;
const MAX_QUEUED_JOBS: usize = 4096;
const FLUSH_EVERY: Duration = Duration::from_secs(30);
const PAUSE_WHEN_EXHAUSTED: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub struct Settings {
    /// The time between syncs of the log. With zero, the writer syncs every group of writes.
    pub sync_interval: Duration,
    pub snapshot_bytes: u64,
    pub snapshot_interval: Duration,
    pub retention_bytes: u64,
    /// The size of the entry cache. The table has a separate cache for its blocks.
    pub cache_bytes: u64,
    /// The most bytes of writes that the state buffers in memory before it starts a flush.
    pub flush_bytes: u64,
}

impl Settings {
    fn segment_bytes(&self) -> u64 {
        (self.snapshot_bytes / 4).clamp(4 << 10, 16 << 20)
    }

    fn least_part_bytes(&self) -> u64 {
        self.snapshot_bytes / 8
    }

    fn layer_bytes(&self) -> u64 {
        self.snapshot_bytes.min(self.flush_bytes)
    }
}

/// The store's disk, clock and executor, which tests replace.
#[derive(Clone)]
pub struct Host {
    pub disk: Arc<dyn Disk>,
    pub clock: Arc<dyn Clock>,
    pub executor: Executor,
}

pub struct Store {
    shared: Arc<Shared>,
    settings: Settings,
    executor: Executor,
    jobs: mpsc::Sender<Job>,
    compactor: Arc<tokio::sync::Mutex<Compactor>>,
}

impl Store {
    /// Opens the store. Blocks while recovery verifies the log and replays it into the state.
    pub fn open(
        host: Host,
        settings: Settings,
        id: MemberId,
        incarnation: Incarnation,
        metrics: Arc<Metrics>,
    ) -> Result<Self> {
        let recovered = recovery::recover(&host.disk, &settings)?;
        let log = recovered.appender.log().clone();
        let shared = Arc::new(Shared::new(host.disk, recovered.state, log, host.clock, metrics));
        shared.note_snapshot(&recovered.manifest.info());
        if recovered.manifest.parts.is_empty() && shared.log.first_seq() > 1 {
            shared.note_no_snapshot();
        }
        shared.estimate_deleted_rows();
        shared.survey_volume();
        let (jobs, queued) = mpsc::channel(MAX_QUEUED_JOBS);
        let syncer = match host.executor {
            Executor::Inline => Syncer::Task(|| Box::pin(async {})),
            Executor::Scheduled { sync_ready, .. } => Syncer::Task(sync_ready),
            Executor::Dedicated => Syncer::on_threads()?,
        };
        let (resolver, sync_every_batch) =
            (Resolver::new(HybridClock::new(id), incarnation), settings.sync_interval.is_zero());
        let writer = Writer::new(shared.clone(), recovered.appender, resolver, queued, syncer, sync_every_batch);
        match host.executor {
            Executor::Inline => drop(tokio::spawn(writer.run())),
            Executor::Scheduled { spawn, .. } => spawn(Box::pin(writer.run())),
            Executor::Dedicated => {
                let thread = std::thread::Builder::new().name("writer".into());
                thread.spawn(|| futures::executor::block_on(writer.run())).during("start", "the writer thread")?;
            }
        }
        let taker = Taker::new(recovered.manifest, settings.least_part_bytes());
        let compactor = Arc::new(Compactor::new(taker, shared.lacks_snapshot.load(SeqCst)).into());
        Ok(Self { shared, settings, executor: host.executor, jobs, compactor })
    }

    pub fn get(&self, key: &str) -> Result<Option<Entry>> {
        self.shared.watch_for_damage(self.shared.state.get(key))
    }

    /// Whether `get` is likely to be fast enough to call inline, without moving to a blocking thread.
    pub fn is_at_hand(&self, key: &str) -> bool {
        // The estimate comes from measured lookup times, which would make a simulation nondeterministic.
        !matches!(self.executor, Executor::Dedicated) || self.shared.state.is_at_hand(key)
    }

    /// A consistent view of the state, for scans. Reading from the view blocks on the disk.
    pub fn view(&self) -> StateView {
        self.shared.state.view()
    }

    pub fn summary(&self) -> MutexGuard<'_, Summary> {
        self.shared.state.summary()
    }

    /// The last record that was applied.
    pub fn head(&self) -> u64 {
        self.shared.head.load(SeqCst)
    }

    /// The last record that is applied and on disk.
    pub fn synced(&self) -> u64 {
        self.shared.synced.load(SeqCst)
    }

    /// An upper bound on the last record that stored an entry in `partition`.
    pub fn last_stored(&self, partition: Partition) -> u64 {
        self.shared.recent.lock().last_stored(partition)
    }

    pub fn pressure(&self) -> Pressure {
        self.shared.pressure()
    }

    pub fn watch_pressure(&self) -> watch::Receiver<Pressure> {
        self.shared.room.pressure.subscribe()
    }

    /// Whether the store accepts new values: it is open, and the disk is not full.
    pub fn has_room(&self) -> bool {
        // Measured again, so that a full store takes values as soon as it has room.
        if self.pressure() == Pressure::Full {
            self.shared.usage();
        }
        !self.shared.is_closed() && self.pressure() < Pressure::Full
    }

    /// At 1 the data has taken all the space that it may.
    pub fn fill_ratio(&self) -> f64 {
        self.shared.usage().fill_ratio()
    }

    /// The size of the volume, less what other programs have taken.
    pub fn usable_bytes(&self) -> u64 {
        self.shared.usable_bytes()
    }

    pub fn disk(&self) -> &dyn Disk {
        self.shared.disk.as_ref()
    }

    pub fn feed(&self) -> &Feed {
        &self.shared.feed
    }

    pub fn newest_keys(&self) -> &NewestKeys {
        &self.shared.state.newest
    }

    pub fn frontier(&self) -> &Frontier {
        &self.shared.frontier
    }

    pub fn watchdog(&self) -> &Watchdog {
        &self.shared.state.watchdog
    }

    pub fn log_bytes(&self) -> u64 {
        self.shared.log.bytes_after(0)
    }

    pub fn disk_bytes(&self) -> u64 {
        self.log_bytes() + self.shared.snapshot_bytes.load(SeqCst) + self.shared.state.table().disk_bytes()
    }

    /// Queues `changes` for the writer, or fails with `Overloaded` if the queue is full. The writer calls `logged`
    /// before it syncs the log and `committed` afterwards, even if the caller has dropped this future. Neither callback
    /// may block.
    pub async fn submit<L: Send + 'static, T: Send + 'static>(
        &self,
        changes: Vec<Change>,
        durability: Durability,
        logged: impl FnOnce(Logged) -> L + Send + 'static,
        committed: impl FnOnce(L) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let admitted = self.shared.admit(&changes).await?;
        let (job, result) = Job::new(changes, durability, logged, |logged| {
            drop(admitted);
            committed(logged)
        });
        self.jobs.try_send(job).map_err(|error| match error {
            mpsc::error::TrySendError::Full(_) => Error::Overloaded,
            mpsc::error::TrySendError::Closed(_) => Error::Stopped,
        })?;
        self.shared.arrivals.note_one();
        result.await.map_err(|_| Error::Stopped)?
    }

    /// Commits `changes` and returns the outcome of each. Unlike `submit`, waits for room in the writer's queue.
    pub async fn apply(&self, changes: Vec<Change>, durability: Durability) -> Result<Vec<Resolution>> {
        let admitted = self.shared.admit(&changes).await?;
        let committed = |outcomes| {
            drop(admitted);
            Ok(outcomes)
        };
        self.run(Job::new(changes, durability, |logged| logged.outcomes, committed)).await
    }

    /// As `apply`, for changes that ask for promises. It waits for a sync only if the own ceiling does not cover one of
    /// them. That ceiling may be raised to `ceiling_limit`; with zero it is dropped, and promises are logged.
    pub async fn promise(&self, changes: Vec<Change>, ceiling_limit: u64) -> Result<Vec<Resolution>> {
        self.shared.ceiling_limit.store(ceiling_limit, SeqCst);
        let (sender, outcomes) = oneshot::channel();
        let (job, committed) = Job::new(changes, Durability::Policy, |logged| drop(sender.send(logged.outcomes)), Ok);
        self.queue(job).await?;
        let Ok(outcomes) = outcomes.await else {
            return Err(committed.await.ok().and_then(Result::err).unwrap_or(Error::Stopped));
        };
        if outcomes.iter().any(|outcome| matches!(outcome, Resolution::Promised(promised) if promised.needs_sync)) {
            self.sync().await?;
        }
        Ok(outcomes)
    }

    /// Waits until every record logged so far is on disk, including any that a peer was sent before the sync.
    pub async fn sync(&self) -> Result<()> {
        self.sync_through(self.shared.logged.load(SeqCst)).await
    }

    /// Waits until the log is on disk up to record `seq`, which must already be logged.
    pub async fn sync_through(&self, seq: u64) -> Result<()> {
        if self.synced() < seq { self.control(Then::Continue).await } else { Ok(()) }
    }

    /// Looks up each of `keys`: inline if that is likely to be fast, and otherwise on a blocking thread.
    pub async fn look_up<T: Send + 'static>(
        &self,
        keys: Vec<String>,
        look_up: fn(&State, &str) -> Result<T>,
    ) -> Result<Vec<T>> {
        let is_quick = keys.len() <= INLINE_KEYS && keys.iter().all(|key| self.is_at_hand(key));
        self.run_lookups(is_quick, move |shared| keys.iter().map(|key| look_up(&shared.state, key)).collect()).await
    }

    /// Runs `work` inline if `is_quick`, and otherwise through `blocking`.
    pub async fn run_lookups<T: Send + 'static>(
        &self,
        is_quick: bool,
        work: impl FnOnce(&Shared) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if is_quick { self.shared.watch_for_damage(work(&self.shared)) } else { Box::pin(self.blocking(work)).await }
    }

    pub async fn close(&self) -> Result<()> {
        self.control(Then::Close).await
    }

    /// Runs `work` on the writer, between two groups, so that it sees exactly the records up to `head`, its second
    /// argument. All writes wait meanwhile, so `work` must be quick.
    pub async fn in_log_order<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Shared, u64) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let shared = self.shared.clone();
        let work = move |()| shared.watch_for_damage(work(&shared, shared.head.load(SeqCst)));
        let (mut job, result) = Job::new(Vec::new(), Durability::Policy, |_| (), work);
        job.then = Then::Pause;
        self.run((job, result)).await
    }

    async fn control(&self, then: Then) -> Result<()> {
        let (mut job, result) = Job::new(Vec::new(), Durability::Synced, |_| (), Ok);
        job.then = then;
        self.run((job, result)).await
    }

    async fn run<T>(&self, (job, result): (Job, oneshot::Receiver<Result<T>>)) -> Result<T> {
        self.queue(job).await?;
        result.await.map_err(|_| Error::Stopped)?
    }

    async fn queue(&self, job: Job) -> Result<()> {
        self.jobs.send(job).await.map_err(|_| Error::Stopped)?;
        self.shared.arrivals.note_one();
        Ok(())
    }

    /// Runs a scan or a file operation off the async threads.
    pub async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Shared) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let shared = self.shared.clone();
        self.executor.run_blocking(move || shared.watch_for_damage(work(&shared))).await.ok_or(Error::Stopped)?
    }

    /// Flushes the state's buffered writes to the table, when the buffer is full and periodically.
    pub async fn run_flusher(&self) {
        while !self.shared.is_closed() {
            let state = &self.shared.state;
            let is_late = timeout(FLUSH_EVERY, state.flush_due.notified()).await.is_err();
            if state.is_full() || (is_late && state.is_worth_flushing()) {
                self.keep_up(Shared::flush).await;
            }
        }
    }

    /// Merges the table's files (LSM compaction). A merge can take long, so flushes run in a separate task.
    pub async fn run_merger(&self) {
        while !self.shared.is_closed() {
            self.keep_up(Shared::merge).await;
            self.shared.state.merge_due.notified().await;
        }
    }

    async fn keep_up(&self, work: fn(&Shared) -> Result<()>) {
        match unless_disk_full(self.blocking(work).await) {
            Ok(()) => {}
            Err(error @ Error::Exhausted { .. }) => {
                tracing::warn!(%error, "put off work on the state");
                sleep(PAUSE_WHEN_EXHAUSTED).await;
            }
            Err(error) => self.shared.fail(&error),
        }
    }

    /// Watches for a stalled disk until the writer exits.
    pub async fn run_watchdog(&self, stall_timeout: Duration) {
        tokio::select! {
            biased;
            () = self.watchdog().run(stall_timeout) => {}
            () = self.shared.writer_ended.cancelled() => {}
        }
    }

    pub async fn run_interval_sync(&self) {
        while !self.settings.sync_interval.is_zero() && self.sync().await.is_ok() {
            sleep(self.settings.sync_interval).await;
        }
    }

    /// Waits until the store has failed permanently, and returns the cause.
    pub async fn failed(&self) -> Error {
        let mut failure = self.shared.failure.subscribe();
        failure.wait_for(Option::is_some).await.ok().and_then(|failure| failure.clone()).unwrap_or(Error::Stopped)
    }
}

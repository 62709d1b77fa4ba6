//! A node's own data: the log, the state, and snapshots.
//!
//! ```text
//! change ─► writer (resolve, group commit) ─► write-ahead log ─► state ─► snapshot
//! ```

mod commit;
mod compactor;
pub mod disk;
mod error;
pub mod feed;
pub mod frontier;
mod recovery;
mod shared;
pub mod snapshot;
pub mod state;
pub mod wal;

use std::{
    convert::identity,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

pub use commit::{
    change::{Change, Outcome, Source},
    job::Durability,
    promise::{BallotChange, Promised},
};
pub use disk::{directory::Directory, throttle::Throttle, watchdog::Watchdog};
pub use error::{Error, Result};
use futures::{FutureExt, future::BoxFuture};
use parking_lot::MutexGuard;
pub use shared::Shared;
pub use state::{Register, view::StateView};
use tokio::{
    sync::{mpsc, oneshot},
    time::{sleep, timeout},
};
use understudy_cluster::{Entry, Incarnation, MemberId, Partition, stamp::HybridClock};
pub use wal::record::{Position, Record};

use self::{
    commit::{
        change::{Growth, Resolver},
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
    state::{State, summary::Summary},
};
use crate::{clock::Clock, metrics::Metrics};

/// This many lookups cost less than handing them to another thread.
pub const INLINE_KEYS: usize = 32;
const MAX_QUEUED_JOBS: usize = 4096;
const FLUSH_EVERY: Duration = Duration::from_secs(30);
const PAUSE_WHEN_EXHAUSTED: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub struct Settings {
    /// Zero syncs every batch.
    pub sync_interval: Duration,
    pub snapshot_bytes: u64,
    pub snapshot_interval: Duration,
    pub retention_bytes: u64,
    /// For entries. The table has a cache of its own, for its blocks.
    pub cache_bytes: u64,
    /// The most writes that gather in memory before a flush begins.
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

/// Where background tasks, and work that waits for the disk, run.
#[derive(Clone, Copy, Debug)]
pub enum Threads {
    Dedicated,
    /// On the async runtime, for tests that need every step in a repeatable order.
    Inline,
    /// As tasks that are given to `spawn`, for a simulation that decides which of them runs when. Its disk cannot
    /// block the one thread, so work on the disk first awaits `disk_ready`, and the log's sync `sync_ready`.
    Scheduled {
        spawn: fn(BoxFuture<'static, ()>),
        disk_ready: fn() -> BoxFuture<'static, ()>,
        sync_ready: fn() -> BoxFuture<'static, ()>,
    },
}

/// What a store takes from its surroundings.
#[derive(Clone)]
pub struct Host {
    pub disk: Arc<dyn Disk>,
    pub clock: Arc<dyn Clock>,
    pub threads: Threads,
}

pub struct Store {
    shared: Arc<Shared>,
    settings: Settings,
    threads: Threads,
    jobs: mpsc::Sender<Job>,
    compactor: Arc<tokio::sync::Mutex<Compactor>>,
    may_use_snapshot_parts: AtomicBool,
}

impl Store {
    /// Blocks while it verifies the log and brings the state up to date.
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
        let (jobs, queued) = mpsc::channel(MAX_QUEUED_JOBS);
        let syncer = match host.threads {
            Threads::Inline => Syncer::Task(|| Box::pin(async {})),
            Threads::Scheduled { sync_ready, .. } => Syncer::Task(sync_ready),
            Threads::Dedicated => Syncer::on_threads()?,
        };
        let (resolver, sync_every_batch) =
            (Resolver::new(HybridClock::new(id), incarnation), settings.sync_interval.is_zero());
        let writer = Writer::new(shared.clone(), recovered.appender, resolver, queued, syncer, sync_every_batch);
        match host.threads {
            Threads::Inline => drop(tokio::spawn(writer.run())),
            Threads::Scheduled { spawn, .. } => spawn(Box::pin(writer.run())),
            Threads::Dedicated => {
                let thread = std::thread::Builder::new().name("writer".into());
                thread.spawn(|| futures::executor::block_on(writer.run())).during("start", "the writer thread")?;
            }
        }
        let compactor = Arc::new(Compactor::new(Taker::new(recovered.manifest, settings.least_part_bytes())).into());
        Ok(Self { shared, settings, threads: host.threads, jobs, compactor, may_use_snapshot_parts: false.into() })
    }

    pub fn get(&self, key: &str) -> Result<Option<Entry>> {
        self.shared.watch_for_damage(self.shared.state.get(key))
    }

    /// Whether `get` is likely to cost less than handing it to another thread.
    pub fn is_at_hand(&self, key: &str) -> bool {
        // Real time must not steer a simulation.
        !matches!(self.threads, Threads::Dedicated) || self.shared.state.is_at_hand(key)
    }

    /// Reading it blocks.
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

    /// No record after this one stores an entry of `partition`.
    pub fn last_stored(&self, partition: Partition) -> u64 {
        self.shared.recent.lock().last_stored(partition)
    }

    /// Whether it takes values: the disk is not full, and the store not closed.
    pub fn has_room(&self) -> bool {
        self.shared.admit(0, Growth::NewValue).is_ok()
    }

    pub fn disk(&self) -> &dyn Disk {
        self.shared.disk.as_ref()
    }

    pub fn feed(&self) -> &Feed {
        &self.shared.feed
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

    /// Fails at once if the queue is full. Otherwise the writer calls `logged` before its sync and `committed` after it,
    /// even if the caller has gone by then. Neither may block.
    pub async fn submit<L: Send + 'static, T: Send + 'static>(
        &self,
        changes: Vec<Change>,
        durability: Durability,
        logged: impl FnOnce(Vec<Outcome>) -> L + Send + 'static,
        committed: impl FnOnce(L) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (job, result) = Job::new(changes, durability, logged, committed);
        self.jobs.try_send(job).map_err(|error| match error {
            mpsc::error::TrySendError::Full(_) => Error::Overloaded,
            mpsc::error::TrySendError::Closed(_) => Error::Stopped,
        })?;
        self.shared.arrivals.note_one();
        result.await.map_err(|_| Error::Stopped)?
    }

    /// Returns an outcome for each change.
    pub async fn apply(&self, changes: Vec<Change>, durability: Durability) -> Result<Vec<Outcome>> {
        self.run(Job::new(changes, durability, identity, Ok)).await
    }

    /// Returns once everything logged so far is on disk, which includes all that a peer may have been sent.
    pub async fn sync(&self) -> Result<()> {
        self.sync_through(self.shared.logged.load(SeqCst)).await
    }

    /// Returns once the log is on disk up to the record `seq`, which has been logged.
    pub async fn sync_through(&self, seq: u64) -> Result<()> {
        if self.synced() < seq { self.control(Then::Continue).await } else { Ok(()) }
    }

    /// Runs lookups of `keys`: here if that is quick, and otherwise off the async threads.
    pub async fn look_up<T: Send + 'static>(
        &self,
        keys: Vec<String>,
        look_up: fn(&State, &str) -> Result<T>,
    ) -> Result<Vec<T>> {
        let is_quick = keys.len() <= INLINE_KEYS && keys.iter().all(|key| self.is_at_hand(key));
        self.run_lookups(is_quick, move |shared| keys.iter().map(|key| look_up(&shared.state, key)).collect()).await
    }

    /// As `blocking`, unless the work `is_quick`.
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

    /// Runs `work` on the writer between two groups, so that it sees exactly the records up to `head`. It must be quick.
    pub async fn in_log_order<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Shared, u64) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let shared = self.shared.clone();
        let work = move |()| shared.watch_for_damage(work(&shared, shared.head.load(SeqCst)));
        let (mut job, result) = Job::new(Vec::new(), Durability::Policy, drop, work);
        job.then = Then::Pause;
        self.run((job, result)).await
    }

    async fn control(&self, then: Then) -> Result<()> {
        let (mut job, result) = Job::new(Vec::new(), Durability::Synced, drop, Ok);
        job.then = then;
        self.run((job, result)).await
    }

    async fn run<T>(&self, (job, result): (Job, oneshot::Receiver<Result<T>>)) -> Result<T> {
        self.jobs.send(job).await.map_err(|_| Error::Stopped)?;
        self.shared.arrivals.note_one();
        result.await.map_err(|_| Error::Stopped)?
    }

    /// Runs a scan or a file operation off the async threads.
    pub async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Shared) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let shared = self.shared.clone();
        let work = move || shared.watch_for_damage(work(&shared));
        match self.threads {
            Threads::Inline => work(),
            Threads::Dedicated => tokio::task::spawn_blocking(work).await.map_err(|_| Error::Stopped)?,
            Threads::Scheduled { disk_ready, .. } => {
                self.spawn(disk_ready().map(|()| work())).await.map_err(|_| Error::Stopped)?
            }
        }
    }

    /// Runs `task` in the background, whether or not anyone waits for its result.
    pub fn spawn<T: Send + 'static>(&self, task: impl Future<Output = T> + Send + 'static) -> oneshot::Receiver<T> {
        let (sender, result) = oneshot::channel();
        let task = async move { drop(sender.send(task.await)) };
        match self.threads {
            Threads::Scheduled { spawn, .. } => spawn(Box::pin(task)),
            Threads::Dedicated | Threads::Inline => drop(tokio::spawn(task)),
        }
        result
    }

    /// Moves what the state has buffered into its table.
    pub async fn run_flusher(&self) {
        while !self.shared.is_closed() {
            let state = &self.shared.state;
            let is_late = timeout(FLUSH_EVERY, state.flush_due.notified()).await.is_err();
            if state.is_full() || (is_late && state.is_worth_flushing()) {
                self.keep_up(|shared| shared.state.flush(shared.disk.as_ref())).await;
            }
        }
    }

    /// Merges the table's files. That can take long, and flushes go on beside it.
    pub async fn run_merger(&self) {
        while !self.shared.is_closed() {
            self.keep_up(|shared| shared.state.merge_while(shared.disk.as_ref(), || !shared.is_closed())).await;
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

    /// Ends when the writer has.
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

    /// Ends when the store has stopped for good, with the reason.
    pub async fn failed(&self) -> Error {
        let mut failure = self.shared.failure.subscribe();
        failure.wait_for(Option::is_some).await.ok().and_then(|failure| failure.clone()).unwrap_or(Error::Stopped)
    }
}

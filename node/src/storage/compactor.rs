//! Decides when to take a snapshot, and reclaims disk space by trimming the log and merging the table.
//!
//! A snapshot is usually triggered by the growth of the log or by the snapshot interval. The whole table is merged when
//! as much has been deleted as remains. When the volume runs low, the compactor does both sooner, and a member whose
//! peers could refill it drops its snapshot until there is room again.

use std::{sync::atomic::Ordering::SeqCst, time::Duration};

use futures::future::join4;
use tokio::{
    sync::OwnedMutexGuard,
    time::{Instant, sleep},
};
use understudy_cluster::api::SnapshotInfo;

use super::{
    Error, Pressure, Result, Shared, Store,
    commit::job::Then,
    error::unless_disk_full,
    room::{ROW_OVERHEAD_BYTES, Usage, spare},
    snapshot::Taker,
};

const CHECK_EVERY: Duration = Duration::from_millis(250);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);
const REFILL_SPARE_EVERY: Duration = Duration::from_secs(10);
/// Reclaiming fewer bytes than this is not worth rewriting the table, unless writes wait for space.
const MIN_RECLAIMABLE_BYTES: u64 = 1 << 20;
/// The log may grow to the data's size divided by this before a snapshot is due. A shorter log saves disk space but
/// needs more snapshots.
const DATA_PER_LOG: u64 = 4;
/// On a volume that runs low, the log and the deleted rows may each take one part in this many.
const VOLUME_PER_WASTE: u64 = 32;
/// A store that is short of space merges for any gain, so it rests this many times as long as the last merge took.
const REST_PER_MERGE: u32 = 2;

/// What the compactor needs to know of the other members.
#[derive(Clone, Copy)]
pub struct Peers {
    /// The last record that every peer has read.
    pub slowest_cursor: u64,
    /// Whether they hold a copy of all that this member does.
    pub could_refill: bool,
}

pub(super) struct Compactor {
    taker: Taker,
    last_snapshot: Instant,
    /// When the rest after the last full merge ends. `None` before the first, when it is unknown what the table wastes.
    merge_again_at: Option<Instant>,
    /// Something was deleted that the snapshot still holds.
    is_snapshot_bloated: bool,
    /// A snapshot has failed for lack of room, or a crash may have left the parts of one that was being dropped.
    must_drop_snapshot: bool,
}

/// The lock that serializes snapshots. The guard moves into each blocking task, so that a task whose caller was
/// cancelled cannot overlap the next snapshot.
type Turn = OwnedMutexGuard<Compactor>;

impl Compactor {
    pub fn new(taker: Taker, lacks_snapshot: bool) -> Self {
        let last_snapshot = Instant::now();
        Self {
            taker,
            last_snapshot,
            merge_again_at: None,
            is_snapshot_bloated: false,
            must_drop_snapshot: lacks_snapshot,
        }
    }
}

impl Store {
    /// Takes a snapshot now, without blocking writes.
    pub async fn snapshot(&self) -> Result<SnapshotInfo> {
        let turn = self.compactor.clone().lock_owned().await;
        if turn.taker.manifest.parts.is_empty() && !self.shared.usage().fits_snapshot() {
            return Err(Error::DiskFull);
        }
        Ok(self.take_snapshot(turn).await?.taker.manifest.info())
    }

    async fn take_snapshot(&self, mut turn: Turn) -> Result<Turn> {
        // A store that did without a snapshot must now keep the log that continues the new one.
        self.shared.snapshot_seq.fetch_min(self.head(), SeqCst);
        let (steps, mut turn) = self.blocking(move |shared| Ok((turn.taker.plan(shared)?, turn))).await?;
        self.control(Then::StartSegment).await?;
        let mut throttle = self.shared.state.throttle();
        for step in steps {
            let view = self.blocking(|shared| Ok(shared.state.view())).await?;
            // A crash must not leave a snapshot that is ahead of the log.
            self.sync_through(view.summary.applied).await?;
            let replace = move |shared: &Shared| {
                shared.rewriting(|| turn.taker.replace(shared, step, view, &mut throttle)).map(|()| (turn, throttle))
            };
            (turn, throttle) = self.blocking(replace).await?;
        }
        self.shared.state.allow_merging_again();
        // Flush too, because the log can be trimmed only up to the last record that the table includes.
        self.blocking(Shared::flush).await?;
        (turn.last_snapshot, turn.is_snapshot_bloated) = (Instant::now(), false);
        self.shared.metrics.snapshots.inc();
        let SnapshotInfo { seq, entries, bytes } = turn.taker.manifest.info();
        tracing::info!(
            event = "snapshot",
            seq,
            entries,
            bytes,
            parts = turn.taker.manifest.parts.len(),
            "took a snapshot"
        );
        Ok(turn)
    }

    /// Takes snapshots, trims the log and merges the table until the store stops.
    pub async fn run_compactor(&self, peers: impl Fn() -> Peers) {
        let note_peers = || self.shared.room.is_only_copy.store(!peers().could_refill, SeqCst);
        note_peers();
        // These run concurrently, because a snapshot can take long, and each part that it replaces can free some log.
        join4(
            repeat(|| self.compact()),
            repeat(|| self.trim_log(peers().slowest_cursor)),
            repeat(|| {
                note_peers();
                self.look_after_space()
            }),
            repeat(|| self.refill_spare()),
        )
        .await;
    }

    async fn compact(&self) -> Result<()> {
        let mut turn = self.compactor.clone().lock_owned().await;
        let (usage, has_snapshot) = (self.shared.usage(), self.shared.snapshot_seq.load(SeqCst) < u64::MAX);
        let snapshot_bytes =
            if turn.taker.manifest.parts.is_empty() { usage.live } else { turn.taker.manifest.info().bytes };
        let must_drop = turn.must_drop_snapshot || (has_snapshot && usage.must_drop_snapshot(snapshot_bytes));
        if must_drop && self.shared.state.is_continued_by(&self.shared.log) {
            return self.drop_snapshot(turn).await;
        }
        if self.is_merge_due(&turn, &usage) {
            let began = Instant::now();
            let merged = self.blocking(|it| it.rewriting(|| it.state.merge_all(it.disk.as_ref()))).await;
            turn.merge_again_at = Some(Instant::now() + CHECK_EVERY.max(began.elapsed()) * REST_PER_MERGE);
            turn.is_snapshot_bloated = true;
            unless_disk_full(merged)?;
        }
        let usage = self.shared.usage();
        let is_due = if has_snapshot { self.is_snapshot_due(&turn, &usage) } else { usage.keeps_snapshot() };
        let taken = if is_due { self.take_snapshot(turn).await.map(drop) } else { Ok(()) };
        if taken == Err(Error::DiskFull) {
            // The log cannot be trimmed past a snapshot that cannot be renewed.
            self.compactor.lock().await.must_drop_snapshot = true;
        }
        unless_disk_full(taken)
    }

    async fn drop_snapshot(&self, mut turn: Turn) -> Result<()> {
        if !self.shared.lacks_snapshot.swap(true, SeqCst) {
            tracing::info!(event = "snapshot_dropped", "the volume has no room for a snapshot beside the data");
        }
        self.sync().await?;
        let discard = move |shared: &Shared| {
            shared.rewriting(|| turn.taker.discard(shared)).map(|()| turn.must_drop_snapshot = false)
        };
        self.blocking(discard).await
    }

    fn is_merge_due(&self, turn: &Turn, usage: &Usage) -> bool {
        let Usage { live, deleted, usable, .. } = *usage;
        let is_worthwhile = match self.shared.pressure() {
            Pressure::None => deleted >= live.max(MIN_RECLAIMABLE_BYTES),
            Pressure::Low => deleted >= live.min(usable / VOLUME_PER_WASTE).max(MIN_RECLAIMABLE_BYTES / 4),
            Pressure::Short | Pressure::Full => deleted > 0 || turn.merge_again_at.is_none(),
        };
        // After a start, deleted rows that compress may pass for live ones, and only trying shows what fits.
        let may_fit = usage.available > live || (turn.merge_again_at.is_none() && usage.available > live / 2);
        is_worthwhile && may_fit && turn.merge_again_at.is_none_or(|at| Instant::now() >= at)
    }

    fn is_snapshot_due(&self, turn: &Turn, usage: &Usage) -> bool {
        let (data, seq) = (self.summary().total(), turn.taker.manifest.oldest_seq());
        // The threshold scales with the data, so the amortized cost of snapshots per write is constant.
        let logged_bytes = data.bytes + (data.values + data.tombstones) * ROW_OVERHEAD_BYTES;
        let mut longest_log = self.settings.snapshot_bytes.max(logged_bytes / DATA_PER_LOG);
        if self.shared.pressure() > Pressure::None {
            longest_log = longest_log.min(usage.usable / VOLUME_PER_WASTE);
        }
        let has_grown = self.shared.log.bytes_after(seq) >= longest_log;
        let is_old = turn.last_snapshot.elapsed() >= self.settings.snapshot_interval;
        let is_lost = self.shared.log.first_seq() > seq + 1;
        self.head() > seq && (is_lost || has_grown || turn.is_snapshot_bloated || is_old)
    }

    /// A write takes space in the log until it is flushed, so a volume that runs low flushes early.
    async fn look_after_space(&self) -> Result<()> {
        let survey = |shared: &Shared| {
            let released = shared.state.release_old_files();
            shared.survey_volume();
            released
        };
        self.blocking(survey).await?;
        let most_bytes = match self.shared.pressure() {
            Pressure::None => return Ok(()),
            Pressure::Low => self.usable_bytes() / VOLUME_PER_WASTE,
            Pressure::Short | Pressure::Full => MIN_RECLAIMABLE_BYTES / 4,
        };
        if self.shared.state.bytes_to_flush() >= most_bytes {
            self.control(Then::StartSegment).await?;
            unless_disk_full(self.blocking(Shared::flush).await)?;
        }
        Ok(())
    }

    async fn trim_log(&self, slowest_cursor: u64) -> Result<()> {
        // Keep the records that the table lacks, or a crash would force a rebuild from the snapshot. The flush is read
        // first, since a snapshot that begins after that is at a later record.
        let seq = self.shared.state.flushed_seq().min(self.shared.snapshot_seq.load(SeqCst));
        let retention_bytes = match self.shared.pressure() {
            Pressure::None => self.settings.retention_bytes.min(self.usable_bytes() / VOLUME_PER_WASTE * 2),
            Pressure::Low => self.settings.retention_bytes.min(self.usable_bytes() / VOLUME_PER_WASTE),
            Pressure::Short | Pressure::Full => 0,
        };
        if self.shared.log.bytes_after(0) > self.shared.log.bytes_after(seq) {
            self.blocking(move |it| it.rewriting(|| it.log.trim(seq, slowest_cursor, retention_bytes))).await?;
        }
        Ok(())
    }

    async fn refill_spare(&self) -> Result<()> {
        let usage = self.shared.usage();
        if usage.available >= usage.reserve() + usage.unflushed {
            unless_disk_full(self.blocking(|shared| spare::refill(shared.disk.as_ref())).await)?;
            sleep(REFILL_SPARE_EVERY).await;
        }
        Ok(())
    }
}

async fn repeat<F: Future<Output = Result<()>>>(work: impl Fn() -> F) {
    loop {
        sleep(CHECK_EVERY).await;
        match work().await {
            Ok(()) => {}
            Err(Error::Stopped) => return,
            Err(error) => {
                tracing::warn!(%error, "could not compact");
                sleep(PAUSE_AFTER_FAILURE).await;
            }
        }
    }
}

//! Decides when to take a snapshot, and reclaims disk space by trimming the log and merging the table.
//!
//! A snapshot is usually triggered by the growth of the log or by the snapshot interval. The compactor also takes one
//! when the data has shrunk by half, or when the log no longer reaches back to the current snapshot.

use std::{sync::atomic::Ordering::SeqCst, time::Duration};

use futures::future::join;
use tokio::{
    sync::OwnedMutexGuard,
    time::{Instant, sleep},
};
use understudy_cluster::api::SnapshotInfo;

use super::{Error, Result, Store, commit::job::Then, snapshot::Taker};

const CHECK_EVERY: Duration = Duration::from_millis(250);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);
/// Reclaiming fewer bytes than this is not worth rewriting the table.
const MIN_RECLAIMABLE_BYTES: u64 = 1 << 20;
/// The log may grow to the data's size divided by this before a snapshot is due. A shorter log saves disk space but
/// needs more snapshots.
const DATA_PER_LOG: u64 = 4;
/// The approximate size of a record without its key and value.
const RECORD_OVERHEAD_BYTES: u64 = 48;

pub(super) struct Compactor {
    taker: Taker,
    last_snapshot: Instant,
    /// The largest size of the data since the table was last fully merged.
    peak_data_bytes: u64,
}

/// The lock that serializes snapshots. The guard moves into each blocking task, so that a task whose caller was
/// cancelled cannot overlap the next snapshot.
type Turn = OwnedMutexGuard<Compactor>;

impl Compactor {
    pub fn new(taker: Taker) -> Self {
        Self { taker, last_snapshot: Instant::now(), peak_data_bytes: 0 }
    }
}

impl Store {
    /// Takes a snapshot now, without blocking writes.
    pub async fn snapshot(&self) -> Result<SnapshotInfo> {
        let turn = self.take_snapshot(self.compactor.clone().lock_owned().await).await?;
        Ok(turn.taker.manifest.info())
    }

    async fn take_snapshot(&self, mut turn: Turn) -> Result<Turn> {
        let (steps, mut turn) = self.blocking(move |shared| Ok((turn.taker.plan(shared)?, turn))).await?;
        self.control(Then::StartSegment).await?;
        let mut throttle = self.shared.state.throttle();
        for step in steps {
            let view = self.blocking(|shared| Ok(shared.state.view())).await?;
            // A crash must not leave a snapshot that is ahead of the log.
            self.sync_through(view.summary.applied).await?;
            let replace =
                move |shared: &_| turn.taker.replace(shared, step, view, &mut throttle).map(|()| (turn, throttle));
            (turn, throttle) = self.blocking(replace).await?;
        }
        self.shared.state.allow_merging_again();
        // Flush too, because the log can be trimmed only up to the last record that the table includes.
        self.blocking(|shared| shared.state.flush(shared.disk.as_ref())).await?;
        turn.last_snapshot = Instant::now();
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

    /// Takes snapshots and trims the log until the store stops. `slowest_cursor` returns the last record that every
    /// peer has read.
    pub async fn run_compactor(&self, slowest_cursor: impl Fn() -> u64) {
        // Trimming runs concurrently with snapshots, because each replaced part can free some of the log.
        join(repeat(|| self.compact()), repeat(|| self.trim_log(slowest_cursor()))).await;
    }

    async fn compact(&self) -> Result<()> {
        let mut turn = self.compactor.clone().lock_owned().await;
        let (data, seq) = (self.summary().total(), turn.taker.manifest.oldest_seq());
        turn.peak_data_bytes = turn.peak_data_bytes.max(data.bytes);
        // Both size thresholds scale with the data, so the amortized cost of snapshots per write is constant.
        let logged_bytes = data.bytes + (data.values + data.tombstones) * RECORD_OVERHEAD_BYTES;
        let has_grown =
            self.shared.log.bytes_after(seq) >= self.settings.snapshot_bytes.max(logged_bytes / DATA_PER_LOG);
        let has_shrunk = turn.peak_data_bytes - data.bytes >= data.bytes.max(MIN_RECLAIMABLE_BYTES);
        let is_due = turn.last_snapshot.elapsed() >= self.settings.snapshot_interval;
        let is_lost = self.shared.log.first_seq() > seq + 1;
        if self.head() > seq && (is_lost || has_grown || has_shrunk || is_due) {
            turn = self.take_snapshot(turn).await?;
        }
        if has_shrunk {
            turn.peak_data_bytes = data.bytes;
            self.blocking(|shared| shared.state.merge_all()).await?;
        }
        Ok(())
    }

    async fn trim_log(&self, slowest_cursor: u64) -> Result<()> {
        // Keep the records that the table lacks, or a crash would force a rebuild from the snapshot.
        let seq = self.shared.snapshot_seq.load(SeqCst).min(self.shared.state.flushed_seq());
        let retention_bytes = self.settings.retention_bytes;
        if self.shared.log.bytes_after(0) > self.shared.log.bytes_after(seq) {
            self.blocking(move |shared| shared.log.trim(seq, slowest_cursor, retention_bytes)).await?;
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

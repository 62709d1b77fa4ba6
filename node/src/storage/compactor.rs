//! Decides when to take a snapshot, and gives back the space that it makes unnecessary.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use understudy_cluster::api::SnapshotInfo;

use super::{Error, Result, Store, commit::job::Then, snapshot};

const CHECK_EVERY: Duration = Duration::from_millis(250);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);
/// Less than this is not worth rewriting the table for.
const MIN_RECLAIMABLE_BYTES: u64 = 1 << 20;

pub(super) struct LastSnapshot {
    pub seq: u64,
    pub bytes: u64,
    pub taken: Instant,
    /// The most data that the state has held since its table was last compacted.
    pub peak_data_bytes: u64,
}

impl Store {
    /// Takes a snapshot now. Writes go on meanwhile.
    pub async fn snapshot(&self) -> Result<SnapshotInfo> {
        let mut last = self.last_snapshot.lock().await;
        self.take_snapshot(&mut last).await
    }

    async fn take_snapshot(&self, last: &mut LastSnapshot) -> Result<SnapshotInfo> {
        self.control(Then::StartSegment).await?;
        let view = self.blocking(|shared| Ok(shared.state.view())).await?;
        // A crash must not leave a snapshot that is ahead of the log.
        self.control(Then::Continue).await?;
        let info = self
            .blocking(move |shared| {
                let _alone = shared.writing_snapshot.lock();
                let (disk, state) = (shared.disk.as_ref(), &shared.state);
                let info = snapshot::write(disk, view, shared.log.format(), state.throttle(), || shared.is_closed())?;
                state.allow_merging_again();
                // Otherwise a crash could leave the state behind the trimmed log, and cost a rebuild.
                state.flush(disk)?;
                Ok(info)
            })
            .await?;
        (last.seq, last.bytes, last.taken) = (info.seq, info.bytes, Instant::now());
        self.shared.note_snapshot_bytes(info.bytes);
        self.shared.metrics.snapshots.inc();
        tracing::info!(
            event = "snapshot",
            seq = info.seq,
            entries = info.entries,
            bytes = info.bytes,
            "took a snapshot"
        );
        Ok(info)
    }

    /// `slowest_cursor` is the last record that every peer has read.
    pub async fn run_compactor(&self, slowest_cursor: impl Fn() -> u64) {
        loop {
            sleep(CHECK_EVERY).await;
            match self.compact(slowest_cursor()).await {
                Ok(()) => {}
                Err(Error::Stopped) => return,
                Err(error) => {
                    tracing::warn!(%error, "could not compact");
                    sleep(PAUSE_AFTER_FAILURE).await;
                }
            }
        }
    }

    async fn compact(&self, slowest_cursor: u64) -> Result<()> {
        let mut last = self.last_snapshot.lock().await;
        let data_bytes = self.summary().total().bytes;
        last.peak_data_bytes = last.peak_data_bytes.max(data_bytes);
        // Each rule waits for work in proportion to the snapshot that it causes, so their cost for a write is constant.
        let has_grown = self.shared.log.bytes_after(last.seq) >= self.settings.snapshot_bytes.max(last.bytes);
        let has_shrunk = last.peak_data_bytes - data_bytes >= data_bytes.max(MIN_RECLAIMABLE_BYTES);
        let is_due = last.taken.elapsed() >= self.settings.snapshot_interval;
        if self.head() > last.seq && (has_grown || has_shrunk || is_due) {
            self.take_snapshot(&mut last).await?;
        }
        if has_shrunk {
            last.peak_data_bytes = data_bytes;
            self.blocking(|shared| shared.state.merge_all()).await?;
        }
        let (seq, retention_bytes) = (last.seq, self.settings.retention_bytes);
        if self.shared.log.bytes_after(0) > self.shared.log.bytes_after(seq) {
            self.blocking(move |shared| shared.log.trim(seq, slowest_cursor, retention_bytes)).await?;
        }
        Ok(())
    }
}

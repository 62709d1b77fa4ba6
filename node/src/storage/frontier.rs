//! The writer's inputs to the cluster's **stable time**, up to which every replica has every write.
//!
//! The writer tracks the earliest stamp that this node has issued but not yet synced, which the stable time must not
//! pass. The writer also detects a late entry: one stamped within a period that this node has already reported as
//! complete.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;
use understudy_cluster::{Entry, Partition, PartitionSet};

use super::{error::Result, state::batch::WriteBatch};

pub struct Frontier {
    unsynced_since_ms: AtomicU64,
    newest_ms: AtomicU64,
    closed: Mutex<Closed>,
    has_late_entry: AtomicBool,
}

/// This node has reported that it has every write to `partitions` stamped at or before `millis`.
#[derive(Clone, Copy, Default)]
pub struct Closed {
    pub millis: u64,
    pub partitions: PartitionSet,
}

impl Default for Frontier {
    fn default() -> Self {
        let (newest_ms, closed, has_late_entry) = Default::default();
        Self { unsynced_since_ms: u64::MAX.into(), newest_ms, closed, has_late_entry }
    }
}

impl Frontier {
    /// A lower bound on the stamps that this node has issued for writes that are not yet on disk.
    pub fn unsynced_since_ms(&self) -> u64 {
        self.unsynced_since_ms.load(SeqCst)
    }

    /// The time of the newest stamp stored since the store was opened.
    pub fn newest_ms(&self) -> u64 {
        self.newest_ms.load(SeqCst)
    }

    pub fn close(&self, closed: Closed) {
        *self.closed.lock() = closed;
    }

    /// Whether, since the last call, the writer has stored an entry that contradicts the `Closed` report.
    pub fn take_late_entry(&self) -> bool {
        self.has_late_entry.swap(false, SeqCst)
    }

    pub(super) fn begin_group(&self, since_ms: u64) -> Closed {
        self.unsynced_since_ms.fetch_min(since_ms, SeqCst);
        *self.closed.lock()
    }

    /// Tracks the newest stamp and detects a late entry. Call this before `batch` stores `entry`.
    pub(super) fn note(
        &self,
        entry: &Entry,
        partition: Partition,
        closed: &Closed,
        batch: &mut WriteBatch,
    ) -> Result<()> {
        let millis = entry.stamp.millis;
        if millis > self.newest_ms() {
            self.newest_ms.store(millis, SeqCst);
        }
        if millis <= closed.millis && closed.partitions.contains(partition) {
            let horizon = batch.horizon();
            // A tombstone is not late if it only replaces an expired value, or repeats one that was already purged.
            let is_known = entry.value.is_none()
                && batch.get(&entry.key)?.map_or(millis <= horizon, |held| held.stamp == entry.stamp);
            self.has_late_entry.fetch_or(!is_known, SeqCst);
        }
        Ok(())
    }

    /// Resets the bound after a sync. Pass `None` if every logged record is on disk.
    pub(super) fn note_synced(&self, unsynced_since_ms: Option<u64>) {
        self.unsynced_since_ms.store(unsynced_since_ms.unwrap_or(u64::MAX), SeqCst);
    }
}

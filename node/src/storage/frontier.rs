//! What the writer knows of the times on its entries, from which a cluster works out its stable time.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;
use understudy_cluster::{Entry, Partition, PartitionSet};

use super::{error::Result, state::batch::Batch};

pub struct Frontier {
    unsynced_since_ms: AtomicU64,
    newest_ms: AtomicU64,
    closed: Mutex<Closed>,
    has_late_entry: AtomicBool,
}

/// This node has said that it holds every write of these partitions that is stamped up to this time.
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
    /// No write that this node has stamped, and that is not yet on disk, has an earlier time.
    pub fn unsynced_since_ms(&self) -> u64 {
        self.unsynced_since_ms.load(SeqCst)
    }

    /// Of the stamps that were stored since the start.
    pub fn newest_ms(&self) -> u64 {
        self.newest_ms.load(SeqCst)
    }

    pub fn close(&self, closed: Closed) {
        *self.closed.lock() = closed;
    }

    /// Whether an entry has been stored since the last call that belies what was closed.
    pub fn take_late_entry(&self) -> bool {
        self.has_late_entry.swap(false, SeqCst)
    }

    pub(super) fn begin_group(&self, now_ms: u64) -> Closed {
        self.note_unsynced(now_ms);
        *self.closed.lock()
    }

    pub(super) fn note_unsynced(&self, millis: u64) {
        self.unsynced_since_ms.fetch_min(millis, SeqCst);
    }

    /// To be called before `batch` stores `entry`.
    pub(super) fn note(&self, entry: &Entry, partition: Partition, closed: &Closed, batch: &mut Batch) -> Result<()> {
        let millis = entry.stamp.millis;
        if millis > self.newest_ms() {
            self.newest_ms.store(millis, SeqCst);
        }
        if millis <= closed.millis && closed.partitions.contains(partition) {
            let horizon = batch.horizon();
            // A tombstone that a purge leaves, for an expired value or when it is repeated, says nothing new.
            let is_known = entry.value.is_none()
                && batch.get(&entry.key)?.map_or(millis <= horizon, |held| held.stamp == entry.stamp);
            self.has_late_entry.fetch_or(!is_known, SeqCst);
        }
        Ok(())
    }

    /// `None` if all that was logged is on disk.
    pub(super) fn note_synced(&self, unsynced_since_ms: Option<u64>) {
        self.unsynced_since_ms.store(unsynced_since_ms.unwrap_or(u64::MAX), SeqCst);
    }
}

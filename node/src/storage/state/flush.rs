//! Flushes the layers to the table, and merges the files that flushes create.
//!
//! Both normally run in the background. If flushing falls behind, the writer blocks on a flush, which bounds memory. If
//! merging falls behind, a flush merges first, which bounds the files that a lookup reads.

use std::sync::atomic::Ordering::Relaxed;

use super::{State, rows};
use crate::storage::{
    disk::{Disk, throttle::Throttle},
    error::{Error, Result, unless_disk_full, unreadable, unwritable},
    room::MARGIN_BYTES,
    wal::log::Log,
};

/// A flush is due once this many times `layer_bytes` were committed, even if overwrites kept the buffer small. This
/// bounds the replay after a restart.
const MAX_TURNOVER: u64 = 8;
/// A flush ends by syncing the new file, the list of files, and their folders.
const SYNCS_ENDING_A_FLUSH: u32 = 5;

impl State {
    pub(in crate::storage) fn is_full(&self) -> bool {
        let memory = self.memory.read();
        memory.bytes_after(memory.flushed_layers) >= self.layer_bytes
            || memory.taken_bytes >= MAX_TURNOVER * self.layer_bytes
    }

    /// Whether a periodic flush is worthwhile. Each flush causes a merge later, so a few writes are cheaper to replay
    /// from the log.
    pub(in crate::storage) fn is_worth_flushing(&self) -> bool {
        let memory = self.memory.read();
        memory.cache.is_stuck() || memory.bytes_after(0) >= self.layer_bytes / 4
    }

    /// Call this after a commit. Wakes the flusher if a flush is due, and blocks only if the flusher has fallen behind.
    pub(in crate::storage) fn make_room(&self, disk: &dyn Disk) -> Result<()> {
        let is_behind = || self.bytes_to_flush() >= 2 * self.layer_bytes;
        if is_behind() {
            self.watchdog.flush.run(SYNCS_ENDING_A_FLUSH, || drop(self.flushing.lock()));
            if is_behind() {
                return self.flush_for_writer(disk);
            }
        }
        if self.is_full() {
            self.flush_due.notify_one();
        }
        Ok(())
    }

    /// As `flush`, but timed by the watchdog, since the writer is blocked on it.
    pub(in crate::storage) fn flush_for_writer(&self, disk: &dyn Disk) -> Result<()> {
        self.watchdog.flush.run(SYNCS_ENDING_A_FLUSH, || self.flush(disk))
    }

    pub(in crate::storage) fn flushed_seq(&self) -> u64 {
        self.memory.read().flushed_seq
    }

    /// Whether the table and the log could restore the state without a snapshot. A rebuild may not have got that far.
    pub(in crate::storage) fn is_continued_by(&self, log: &Log) -> bool {
        self.flushed_seq() + 1 >= log.first_seq()
    }

    pub(in crate::storage) fn bytes_to_flush(&self) -> u64 {
        self.memory.read().bytes_after(0)
    }

    /// Writes everything committed so far to the table, so that a restart need not replay it. After `DiskFull` the
    /// entries stay in memory and remain readable.
    pub fn flush(&self, disk: &dyn Disk) -> Result<()> {
        let _alone = self.flushing.lock();
        unless_disk_full(self.catch_up_with_merges(disk))?;
        // Only a flush lets the log shrink, so it must not ask for more room than it needs. A purge of many small keys
        // could otherwise leave the volume full for good.
        self.seal();
        let needed_bytes: u64 = self.memory.read().layers.iter().map(|layer| layer.disk_bytes()).sum();
        if disk.available_bytes() < needed_bytes + MARGIN_BYTES / 2 {
            return Err(Error::DiskFull);
        }
        let (layers, summary) = {
            let memory = &mut *self.memory.write();
            self.end_period(memory);
            (memory.flushed_layers, memory.taken_bytes) = (memory.layers.len(), 0);
            (memory.layers.clone(), memory.sealed_summary.clone())
        };
        let Some(last) = layers.last() else { return Ok(()) };
        let written = self.table.write(&mut rows::changed_by(&layers, &summary), self.table_throttle());
        let mut memory = self.memory.write();
        memory.flushed_layers = 0;
        written.map_err(unwritable)?;
        self.merge_due.notify_one();
        memory.flushed_seq = summary.applied;
        memory.layers.drain(..layers.len());
        memory.cache.note_flushed(last.period);
        memory.cache.evict();
        Ok(())
    }

    fn catch_up_with_merges(&self, disk: &dyn Disk) -> Result<()> {
        while self.table.is_behind() && self.merge(disk)? {}
        Ok(())
    }

    /// Runs one merge, and returns false if none was due. A merge's output size is unknown in advance, so one that fills
    /// the disk is retried only with more free space.
    pub(in crate::storage) fn merge(&self, disk: &dyn Disk) -> Result<bool> {
        let room = disk.available_bytes();
        if room <= self.too_little_to_merge.load(Relaxed) {
            return Err(Error::DiskFull);
        }
        // A merge also reads, so classify its errors as read errors. Unless damage found here triggers a rebuild, the
        // same merge would stop the store after every restart.
        let merged = self.table.merge(self.table_throttle()).map_err(unreadable);
        if merged == Err(Error::DiskFull) {
            tracing::warn!(available_bytes = room, "the disk has no room to merge the state; enlarge it");
            self.too_little_to_merge.store(room + MARGIN_BYTES, Relaxed);
        }
        merged
    }

    /// Flushes, and then merges the whole table, which frees the space of all deleted rows.
    pub(in crate::storage) fn merge_all(&self, disk: &dyn Disk) -> Result<()> {
        let deleted_bytes = self.deleted_bytes();
        self.flush(disk)?;
        self.table.merge_all(self.table_throttle()).map_err(unreadable)?;
        self.deleted_bytes.fetch_sub(deleted_bytes, Relaxed);
        self.allow_merging_again();
        Ok(())
    }

    pub(in crate::storage) fn release_old_files(&self) -> Result<()> {
        self.table.release_old_files().map_err(unwritable)
    }

    pub(in crate::storage) fn note_deleted(&self, bytes: u64) {
        self.deleted_bytes.fetch_add(bytes, Relaxed);
    }

    /// By how much deletes, purges and shorter values have shrunk the entries since the last full merge.
    pub(in crate::storage) fn deleted_bytes(&self) -> u64 {
        self.deleted_bytes.load(Relaxed)
    }

    /// Lets a merge that ran out of space be retried. Called after a snapshot, which may have been using that space.
    pub(in crate::storage) fn allow_merging_again(&self) {
        self.too_little_to_merge.store(0, Relaxed);
    }

    fn table_throttle(&self) -> Throttle {
        self.throttle().reporting_to(self.watchdog.flush.clone())
    }
}

//! Moves the layers into the table, and has the table merge what that leaves.

use std::sync::atomic::Ordering::Relaxed;

use super::{State, rows};
use crate::storage::{
    disk::{Disk, throttle::Throttle},
    error::{Error, Result, unless_disk_full, unreadable, unwritable},
};

/// A flush is due after this many times `layer_bytes`, however much was replaced, which bounds the time to restart.
const MAX_TURNOVER: u64 = 8;
/// For what the table writes beside the rows.
const FLUSH_MARGIN_BYTES: u64 = 1 << 20;
/// A flush ends by syncing the new file, the list of files, and their folders.
const SYNCS_ENDING_A_FLUSH: u32 = 5;

impl State {
    pub(in crate::storage) fn is_full(&self) -> bool {
        let memory = self.memory.read();
        memory.bytes_after(memory.flushed_layers) >= self.layer_bytes
            || memory.taken_bytes >= MAX_TURNOVER * self.layer_bytes
    }

    /// Each flush costs the table a merge later, so a few writes are better left to the log.
    pub(in crate::storage) fn is_worth_flushing(&self) -> bool {
        let memory = self.memory.read();
        memory.cache.is_stuck() || memory.bytes_after(0) >= self.layer_bytes / 4
    }

    /// For whoever commits. It blocks only if flushing in the background has fallen behind.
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

    pub(in crate::storage) fn bytes_to_flush(&self) -> u64 {
        self.memory.read().bytes_after(0)
    }

    /// Puts all that was committed on disk, so that it need not be replayed. After `DiskFull` it is still served.
    pub fn flush(&self, disk: &dyn Disk) -> Result<()> {
        let _alone = self.flushing.lock();
        unless_disk_full(self.merge_while(disk, || self.table.is_behind()))?;
        if available_bytes(disk) < self.bytes_to_flush() + FLUSH_MARGIN_BYTES {
            return Err(Error::DiskFull);
        }
        let (layers, summary) = {
            let memory = &mut *self.memory.write();
            self.end_epoch(memory);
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
        memory.cache.note_flushed(last.epoch);
        memory.cache.evict();
        Ok(())
    }

    /// A merge's output size is unknown in advance, so one that fills the disk is retried only with more free space.
    pub(in crate::storage) fn merge_while(&self, disk: &dyn Disk, is_wanted: impl Fn() -> bool) -> Result<()> {
        while is_wanted() {
            let room = available_bytes(disk);
            if room <= self.too_little_to_merge.load(Relaxed) {
                return Err(Error::DiskFull);
            }
            // A merge also reads. Unless its error marks the state for a rebuild, damage would stop every restart.
            let merged = self.table.merge(self.table_throttle()).map_err(unreadable);
            if merged == Err(Error::DiskFull) {
                tracing::warn!(available_bytes = room, "the disk has no room to merge the state; enlarge it");
                self.too_little_to_merge.store(room + FLUSH_MARGIN_BYTES, Relaxed);
            }
            if !merged? {
                break;
            }
        }
        Ok(())
    }

    pub(in crate::storage) fn merge_all(&self) -> Result<()> {
        self.table.merge_all(self.table_throttle()).map_err(unreadable)
    }

    /// For the end of a snapshot, which may itself have taken the room that a merge lacked.
    pub(in crate::storage) fn allow_merging_again(&self) {
        self.too_little_to_merge.store(0, Relaxed);
    }

    fn table_throttle(&self) -> Throttle {
        self.throttle().reporting_to(self.watchdog.flush.clone())
    }
}

fn available_bytes(disk: &dyn Disk) -> u64 {
    disk.space().map_or(u64::MAX / 2, |space| space.available_bytes)
}

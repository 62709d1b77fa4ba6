//! Moves the layers into the table, and has the table merge what that leaves.

use std::io::{self, ErrorKind};

use super::State;
use crate::storage::{
    disk::Disk,
    error::{Error, Result, damaged, unless_disk_full, unwritable},
    rows,
};

/// A flush is due after this many times `layer_bytes`, however much was replaced, which bounds the time to restart.
const MAX_TURNOVER: u64 = 8;
/// For what the table writes beside the rows.
const FLUSH_MARGIN_BYTES: u64 = 1 << 20;
/// More than a step of merging writes.
const MAX_MERGE_BYTES: u64 = 1 << 30;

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
            drop(self.flushing.lock());
            if is_behind() {
                return self.flush(disk);
            }
        }
        if self.is_full() {
            self.flush_due.notify_one();
        }
        Ok(())
    }

    pub(in crate::storage) fn bytes_to_flush(&self) -> u64 {
        self.memory.read().bytes_after(0)
    }

    /// Puts all that was committed on disk, so that it need not be replayed. After `DiskFull` it is still served.
    pub fn flush(&self, disk: &dyn Disk) -> Result<()> {
        let _alone = self.flushing.lock();
        unless_disk_full(self.merge_while(disk, || self.table.is_behind()))?;
        check_room(disk, self.bytes_to_flush())?;
        let (layers, summary) = {
            let memory = &mut *self.memory.write();
            self.end_epoch(memory);
            (memory.flushed_layers, memory.taken_bytes) = (memory.layers.len(), 0);
            (memory.layers.clone(), memory.sealed_summary.clone())
        };
        let Some(last) = layers.last() else { return Ok(()) };
        self.table.write(&mut rows::changed_by(&layers, &summary), self.courtesy()).map_err(unwritable)?;
        self.merge_due.notify_one();
        let mut memory = self.memory.write();
        memory.layers.drain(..layers.len());
        memory.flushed_layers = 0;
        memory.cache.note_flushed(last.epoch);
        memory.cache.evict();
        Ok(())
    }

    pub(in crate::storage) fn merge_while(&self, disk: &dyn Disk, is_wanted: impl Fn() -> bool) -> Result<()> {
        while is_wanted() {
            let live_bytes = self.summary().total().bytes;
            check_room(disk, self.table.disk_bytes().min(2 * live_bytes).min(MAX_MERGE_BYTES))?;
            if !self.table.merge(self.courtesy()).map_err(unmergeable)? {
                break;
            }
        }
        Ok(())
    }

    pub(in crate::storage) fn merge_all(&self) -> Result<()> {
        self.table.merge_all(self.courtesy()).map_err(unmergeable)
    }
}

fn check_room(disk: &dyn Disk, bytes: u64) -> Result<()> {
    match disk.space() {
        Ok(space) if space.available_bytes < bytes + FLUSH_MARGIN_BYTES => Err(Error::DiskFull),
        _ => Ok(()),
    }
}

/// A merge reads too. Damage that was not marked as such would stop the node again after each start.
fn unmergeable(cause: io::Error) -> Error {
    match cause.kind() {
        ErrorKind::InvalidData | ErrorKind::UnexpectedEof | ErrorKind::NotFound => damaged(cause),
        _ => unwritable(cause),
    }
}

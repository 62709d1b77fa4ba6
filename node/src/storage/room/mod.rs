//! Admission control by disk space: measures the volume, and lets a change in only if its `usage` has room for it.
//!
//! A shortage often passes, since the compactor is freeing space. So a change waits a little before it is refused, and
//! the store calls itself full only once a shortage has lasted.

pub(super) mod spare;
mod usage;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{Instant, sleep},
};
pub use usage::Pressure;
pub(super) use usage::{Growth, MARGIN_BYTES, Usage};

use super::{
    Change, Shared,
    error::{Error, Result},
};

const MEASURE_EVERY_BYTES: u64 = 64 << 10;
/// With this many times as much free as the store takes, its exact size does not matter.
const ROOMY_FROM: u64 = 16;
const FULL_AFTER: Duration = Duration::from_secs(2);
/// The first space that is freed ends a shortage, and a purge needs longer than that to get anywhere.
const SHORT_FOR: Duration = Duration::from_secs(10);
/// Long enough for a purge and a merge, and within a request's default timeout.
const PATIENCE: Duration = Duration::from_secs(4);
const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(50);
/// The approximate size of a record or a row without its key and value.
pub(super) const ROW_OVERHEAD_BYTES: u64 = 48;
/// The approximate size of a tombstone's row, and of its row in the index of dead entries.
const TOMBSTONE_BYTES: u64 = 2 * ROW_OVERHEAD_BYTES;

#[derive(Default)]
pub(super) struct Room {
    gauge: Mutex<Gauge>,
    queued_bytes: AtomicU64,
    pub is_only_copy: AtomicBool,
    pub pressure: watch::Sender<Pressure>,
}

#[derive(Default)]
struct Gauge {
    usable_bytes: u64,
    /// How much more may be admitted without measuring again.
    allowance_bytes: u64,
    short_since: Option<Instant>,
    last_short: Option<Instant>,
    /// How many merges and snapshots are running.
    rewrites: usize,
}

/// Changes that count as written until this is dropped, by when the state counts them.
pub(super) struct Admitted {
    shared: Arc<Shared>,
    bytes: u64,
}

impl Drop for Admitted {
    fn drop(&mut self) {
        self.shared.room.queued_bytes.fetch_sub(self.bytes, SeqCst);
    }
}

impl Shared {
    pub(super) async fn admit(self: &Arc<Self>, changes: &[Change]) -> Result<Admitted> {
        let bytes = changes.iter().map(|change| change.size() as u64 + ROW_OVERHEAD_BYTES).sum();
        let growth = changes.iter().map(Change::growth).max().unwrap_or(Growth::Upkeep);
        let mut deadline = None;
        while !self.take_room(bytes, growth) {
            // Only deletes go on waiting in a full store, since the purge that they wait for is on its way.
            let is_hopeless = growth > Growth::Tombstone && self.pressure() == Pressure::Full;
            if is_hopeless || Instant::now() >= *deadline.get_or_insert_with(|| Instant::now() + PATIENCE) {
                let will_fit = growth == Growth::Tombstone && self.is_making_room_for_deletes(bytes);
                return Err(if will_fit { Error::Reclaiming } else { Error::DiskFull });
            }
            // Boxed, or every write would carry the size of the timer.
            Box::pin(sleep(LOOK_AGAIN_AFTER)).await;
        }
        Ok(Admitted { shared: self.clone(), bytes })
    }

    fn is_making_room_for_deletes(&self, bytes: u64) -> bool {
        let gauge = &mut *self.room.gauge.lock();
        gauge.rewrites > 0 || self.snapshot_bytes.load(SeqCst) > 0 || self.measure(gauge).awaits_purge(bytes)
    }

    fn take_room(&self, bytes: u64, growth: Growth) -> bool {
        let gauge = &mut *self.room.gauge.lock();
        if growth != Growth::Upkeep && bytes >= gauge.allowance_bytes && !self.measure(gauge).fits(bytes, growth) {
            gauge.last_short = Some(Instant::now());
            return false;
        }
        gauge.allowance_bytes = gauge.allowance_bytes.saturating_sub(bytes);
        self.room.queued_bytes.fetch_add(bytes, SeqCst);
        true
    }

    pub(super) fn pressure(&self) -> Pressure {
        *self.room.pressure.borrow()
    }

    /// Measures the volume now, which also updates the pressure.
    pub(super) fn usage(&self) -> Usage {
        self.measure(&mut self.room.gauge.lock())
    }

    /// Runs work that deletes files. Their space comes back gradually, and must not meanwhile be taken for another
    /// program's.
    pub(super) fn rewriting<T>(&self, work: impl FnOnce() -> T) -> T {
        self.room.gauge.lock().rewrites += 1;
        let result = work();
        self.room.gauge.lock().rewrites -= 1;
        self.survey_volume();
        result
    }

    /// Finds out how much of the volume the store could use. Blocks on the disk.
    pub(super) fn survey_volume(&self) {
        let (before, was_rewriting) = (self.disk.available_bytes(), self.room.gauge.lock().rewrites > 0);
        let listed = self.essential_bytes() + self.snapshot_bytes.load(SeqCst);
        // Only a look at the files also finds those being written, and those kept for a scan.
        let used = if before > ROOMY_FROM * listed { listed } else { self.disk.used_bytes().unwrap_or(listed) };
        // With the lesser of the two readings, a file that is deleted in between is never counted twice.
        let usable = used + before.min(self.disk.available_bytes());
        let gauge = &mut *self.room.gauge.lock();
        gauge.usable_bytes = if was_rewriting || gauge.rewrites > 0 { gauge.usable_bytes.max(usable) } else { usable };
        self.measure(gauge);
    }

    /// The count of deleted rows does not survive a restart, so whatever the table holds beyond the data is taken for such.
    pub(super) fn estimate_deleted_rows(&self) {
        let Usage { live, deleted, .. } = self.usage();
        self.state.note_deleted(self.state.table().disk_bytes().saturating_sub(live + deleted));
    }

    fn essential_bytes(&self) -> u64 {
        self.state.table().disk_bytes() + self.log.bytes_after(0)
    }

    fn measure(&self, gauge: &mut Gauge) -> Usage {
        let (available, essential, table) =
            (self.disk.available_bytes(), self.essential_bytes(), self.state.table().disk_bytes());
        let unflushed = self.state.bytes_to_flush() + self.room.queued_bytes.load(SeqCst);
        gauge.usable_bytes = gauge.usable_bytes.max(available);

        let total = self.state.summary().total();
        let tombstones = total.tombstones * TOMBSTONE_BYTES;
        let live = total.bytes + total.values * ROW_OVERHEAD_BYTES + tombstones + self.room.queued_bytes.load(SeqCst);
        let deleted = self.state.deleted_bytes();
        // Rows that compress take less than their length, and the table's size shows by how much at least.
        let compression = ((table + unflushed) as f64 / (live + deleted).max(1) as f64).min(1.0);
        let [live, tombstones, deleted] = [live, tombstones, deleted].map(|bytes| (bytes as f64 * compression) as u64);
        let (usable, is_only_copy) = (gauge.usable_bytes, self.room.is_only_copy.load(SeqCst));
        let usage = Usage { usable, available, unflushed, live, tombstones, deleted, essential, is_only_copy };

        let is_short = !usage.fits(MEASURE_EVERY_BYTES, Growth::NewValue);
        gauge.allowance_bytes = if is_short { 0 } else { MEASURE_EVERY_BYTES };
        let is_short = is_short && !usage.fits(0, Growth::NewValue);
        gauge.short_since = is_short.then(|| gauge.short_since.unwrap_or_else(Instant::now));
        gauge.last_short = is_short.then(Instant::now).or(gauge.last_short);
        self.note_pressure(match gauge.short_since {
            Some(since) if since.elapsed() >= FULL_AFTER => Pressure::Full,
            _ if gauge.last_short.is_some_and(|at| at.elapsed() < SHORT_FOR) => Pressure::Short,
            _ if usage.is_low() => Pressure::Low,
            _ => Pressure::None,
        });
        usage
    }

    fn note_pressure(&self, now: Pressure) {
        self.room.pressure.send_if_modified(|pressure| {
            let before = std::mem::replace(pressure, now);
            match (before == Pressure::Full, now == Pressure::Full) {
                (false, true) => tracing::warn!(event = "disk_full", "the volume is full; delete keys or enlarge it"),
                (true, false) => tracing::info!(event = "disk_has_room", "the volume has room again"),
                _ => {}
            }
            before != now
        });
    }

    pub(super) fn usable_bytes(&self) -> u64 {
        self.room.gauge.lock().usable_bytes
    }
}

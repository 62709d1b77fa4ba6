//! Throttles long background work, such as merges and snapshots, so that writes get the CPU and the disk first.
//!
//! The work runs in short steps and sleeps between them. It runs at full speed when the store is idle, or when it is
//! falling behind the writes.

use std::{
    sync::{
        Arc, LazyLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use super::watchdog::Activity;

/// The ratio of pause to work time. It is higher with fewer cores, where background work is likelier to delay a write.
static PAUSE_FACTOR: LazyLock<u32> =
    LazyLock::new(|| (16 / thread::available_parallelism().map_or(1, usize::from)).clamp(2, 8) as u32);
/// Caps the pause, because a step that took long was mostly blocked and used little CPU.
const LONGEST_PAUSE: Duration = Duration::from_millis(10);
/// The store counts as busy for this long after a write.
const BUSY_FOR: Duration = Duration::from_millis(10);
/// Background work pauses only while it has processed at least this many bytes for each byte written to the store since
/// the work began. This keeps it from falling behind.
const LEAD: u64 = 4;
/// Bytes processed between pauses. They take a fraction of a millisecond; a scheduler's time slice is several.
const STEP_BYTES: u64 = 32 << 10;
/// The fixed cost of processing a row, expressed in bytes.
const ROW_OVERHEAD_BYTES: u64 = 64;
/// Bytes between syncs while the store is busy. It is small because the log's syncs queue behind those of other files.
const SYNC_BYTES: u64 = 256 << 10;
const QUIET_SYNC_BYTES: u64 = 4 << 20;

/// Paces one background task. Pauses block the thread, so do not use a throttle on the async threads.
#[derive(Clone)]
pub struct Throttle {
    /// Bytes written to the store since it was opened.
    written_bytes: Arc<AtomicU64>,
    lead: u64,
    /// The bytes that the task must have processed by now to keep up with the writes.
    due_bytes: u64,
    written_at_step: u64,
    done_bytes: u64,
    done_at_step: u64,
    done_at_sync: u64,
    has_paused_since_sync: bool,
    resumed: Instant,
    busy_until: Instant,
    progress: Option<Arc<Activity>>,
}

impl Throttle {
    pub fn new(written_bytes: Arc<AtomicU64>) -> Self {
        let written = written_bytes.load(Relaxed);
        Self {
            written_bytes,
            lead: LEAD,
            due_bytes: 0,
            written_at_step: written,
            done_bytes: 0,
            done_at_step: 0,
            done_at_sync: 0,
            has_paused_since_sync: false,
            resumed: Instant::now(),
            busy_until: Instant::now(),
            progress: None,
        }
    }

    pub(crate) fn reporting_to(self, activity: Arc<Activity>) -> Self {
        Self { progress: Some(activity), ..self }
    }

    pub(crate) fn with_lead(self, lead: u64) -> Self {
        Self { lead, ..self }
    }

    pub fn done_bytes(&self) -> u64 {
        self.done_bytes
    }

    pub fn note_row(&mut self, bytes: usize) {
        self.note_row_with_backlog(bytes, || 0);
    }

    /// As `note_row`, but adds `backlog` to the lead, so that a task with a backlog pauses less.
    pub fn note_row_with_backlog(&mut self, bytes: usize, backlog: impl FnOnce() -> u64) {
        self.done_bytes += bytes as u64 + ROW_OVERHEAD_BYTES;
        if self.done_bytes - self.done_at_step < STEP_BYTES {
            return;
        }
        self.progress.iter().for_each(|activity| activity.note_progress());
        let written = self.written_bytes.load(Relaxed);
        if written != self.written_at_step {
            self.busy_until = Instant::now() + BUSY_FOR;
        }
        self.due_bytes += (self.lead + backlog()) * (written - self.written_at_step);
        if Instant::now() < self.busy_until && self.done_bytes >= self.due_bytes {
            thread::sleep(LONGEST_PAUSE.min(self.resumed.elapsed() * *PAUSE_FACTOR));
            self.has_paused_since_sync = true;
        }
        (self.written_at_step, self.done_at_step, self.resumed) = (written, self.done_bytes, Instant::now());
    }

    /// Whether the output file is due for a sync. If so, the caller must sync it.
    pub fn take_sync_turn(&mut self) -> bool {
        let limit = if self.has_paused_since_sync { SYNC_BYTES } else { QUIET_SYNC_BYTES };
        let is_due = self.done_bytes - self.done_at_sync >= limit;
        if is_due {
            (self.done_at_sync, self.has_paused_since_sync) = (self.done_bytes, false);
        }
        is_due
    }
}

//! Group commit: delays the writer briefly when more writes are expected, so that they share one sync.
//!
//! Clients that were acknowledged together tend to send their next writes together. If the writer synced the first
//! write at once, the rest would wait for that whole sync, and the disk would do twice as many. A lone client is never
//! delayed.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

const LONGEST_WAIT: Duration = Duration::from_millis(1);

/// Wakes the writer once the jobs that it is waiting for have arrived.
#[derive(Default)]
pub(crate) struct Arrivals {
    /// How many more jobs the writer is waiting for.
    missing: Mutex<usize>,
    complete: Condvar,
}

/// Predicts the size of the next group and the duration of its sync from recent ones.
#[derive(Default)]
pub(crate) struct GroupCommit {
    expected_jobs: usize,
    /// A moving average.
    sync_time: Duration,
}

impl Arrivals {
    pub fn note_one(&self) {
        let mut missing = self.missing.lock();
        if *missing == 1 {
            self.complete.notify_one();
        }
        *missing = missing.saturating_sub(1);
    }
}

impl GroupCommit {
    pub fn note_sync(&mut self, took: Duration) {
        self.sync_time = (7 * self.sync_time + took) / 8;
    }

    /// Whether the writer should keep logging jobs during the sync. Otherwise a quorum write waits for the running sync
    /// before it is sent to peers, and takes three syncs instead of two. On a fast disk, switching threads costs more
    /// than that wait.
    pub fn overlaps(&self, has_quorum_writes: bool) -> bool {
        has_quorum_writes && self.sync_time > LONGEST_WAIT
    }

    /// `jobs` counts the jobs being committed and those queued behind them.
    pub fn note_commit(&mut self, jobs: usize, has_quorum_writes: bool) {
        // A quorum write also waits for a peer's sync, so on a slow disk its client's next write would come too late to
        // be worth waiting for.
        self.expected_jobs = if self.overlaps(has_quorum_writes) { 0 } else { jobs };
    }

    /// Blocks until the expected jobs have arrived, for at most two sync times or `LONGEST_WAIT`, whichever is shorter.
    pub fn wait(&self, arrivals: &Arrivals, jobs_at_hand: impl FnOnce() -> usize) {
        let mut missing = arrivals.missing.lock();
        *missing = self.expected_jobs.saturating_sub(jobs_at_hand());
        arrivals.complete.wait_while_for(&mut missing, |missing| *missing > 0, LONGEST_WAIT.min(2 * self.sync_time));
        *missing = 0;
    }
}

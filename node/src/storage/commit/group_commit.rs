//! Holds the writer back for a moment when more writes are on their way, so that they share its next sync.
//!
//! Clients that were just answered tend to come back together. Starting on the first would cost the rest a whole sync
//! of waiting, and the machine twice as many syncs. A client that is alone never waits.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

const LONGEST_WAIT: Duration = Duration::from_millis(1);

/// Wakes the writer once the jobs that it is waiting for have arrived.
#[derive(Default)]
pub(crate) struct Arrivals {
    /// How many more it waits for.
    missing: Mutex<usize>,
    complete: Condvar,
}

/// What the writer expects, from its last groups.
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

    /// Whether the writer should go on during the sync. A quorum write that waited for it before it was pushed would
    /// take three syncs and not two. On a quick disk, handing the sync to another thread costs more than that.
    pub fn overlaps(&self, has_quorum_writes: bool) -> bool {
        has_quorum_writes && self.sync_time > LONGEST_WAIT
    }

    /// `jobs` are those that were just committed and those that waited behind them.
    pub fn note_commit(&mut self, jobs: usize, has_quorum_writes: bool) {
        // Quorum writes also wait for a peer's sync, so on a slow disk their clients cannot send again in time.
        self.expected_jobs = if self.overlaps(has_quorum_writes) { 0 } else { jobs };
    }

    /// Returns when the expected jobs are there, or after the time of two syncs.
    pub fn wait(&self, arrivals: &Arrivals, jobs_at_hand: impl FnOnce() -> usize) {
        let mut missing = arrivals.missing.lock();
        *missing = self.expected_jobs.saturating_sub(jobs_at_hand());
        arrivals.complete.wait_while_for(&mut missing, |missing| *missing > 0, LONGEST_WAIT.min(2 * self.sync_time));
        *missing = 0;
    }
}

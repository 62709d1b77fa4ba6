//! Detects a hung disk, without mistaking a slow disk or a busy writer for one.
//!
//! The watchdog times each disk operation separately, so a long queue or a large batch does not count as a stall while
//! its operations keep completing.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::{sync::watch, time::sleep};

/// The timeout is counted in polls rather than elapsed time, so that a paused process is not mistaken for a stall.
const LOOKS_PER_TIMEOUT: u32 = 16;

#[derive(Default)]
pub struct Watchdog {
    pub(crate) log: Activity,
    /// Separate from `log`, because appends can continue while a sync hangs.
    pub(crate) log_sync: Arc<Activity>,
    /// The writer's wait for a flush that has fallen behind. Each step of a flush or a merge counts as progress.
    pub(crate) flush: Arc<Activity>,
    pub documents: Activity,
    stalled: watch::Sender<bool>,
}

/// One kind of disk work, which only one thread performs at a time.
#[derive(Default)]
pub struct Activity {
    steps: AtomicU64,
    /// How many syncs the current step may need, each of which is allowed the full timeout. Zero while idle.
    syncs: AtomicU32,
}

impl Activity {
    pub fn run<T>(&self, syncs: u32, work: impl FnOnce() -> T) -> T {
        let _step = self.begin(syncs);
        work()
    }

    pub fn begin(&self, syncs: u32) -> Step<'_> {
        self.note_progress();
        self.syncs.store(syncs, Relaxed);
        Step(self)
    }

    pub(crate) fn note_progress(&self) {
        self.steps.fetch_add(1, Relaxed);
    }
}

/// A guard that marks the activity as waiting for the disk until it is dropped.
pub struct Step<'a>(&'a Activity);

impl Drop for Step<'_> {
    fn drop(&mut self) {
        self.0.syncs.store(0, Relaxed);
    }
}

/// What the watchdog remembers of one activity.
#[derive(Default)]
struct Sample {
    steps: u64,
    looks_unchanged: u32,
}

impl Sample {
    fn is_stalled(&mut self, activity: &Activity) -> bool {
        let (steps, syncs) = (activity.steps.load(Relaxed), activity.syncs.load(Relaxed));
        let is_waiting = syncs > 0 && std::mem::replace(&mut self.steps, steps) == steps;
        self.looks_unchanged = if is_waiting { self.looks_unchanged.saturating_add(1) } else { 0 };
        is_waiting && self.looks_unchanged >= syncs * LOOKS_PER_TIMEOUT
    }
}

impl Watchdog {
    pub fn is_stalled(&self) -> bool {
        *self.stalled.borrow()
    }

    pub fn subscribe(&self) -> watch::Receiver<bool> {
        self.stalled.subscribe()
    }

    pub async fn run(&self, timeout: Duration) {
        let mut samples =
            [&self.log, &self.log_sync, &self.flush, &self.documents].map(|activity| (activity, Sample::default()));
        loop {
            sleep(timeout / LOOKS_PER_TIMEOUT).await;
            let is_stalled = samples.each_mut().map(|(activity, sample)| sample.is_stalled(activity)).contains(&true);
            if self.stalled.send_if_modified(|stalled| std::mem::replace(stalled, is_stalled) != is_stalled) {
                match is_stalled {
                    true => tracing::error!(event = "disk_stalled", ?timeout, "a write to the disk does not return"),
                    false => tracing::info!(event = "disk_resumed", "the disk answers again"),
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The number of polls after which the activity counts as stalled, if it ever does. `between` runs before each
    /// poll.
    fn looks_until_stalled(activity: &Activity, between: impl Fn(u32)) -> Option<u32> {
        let mut sample = Sample::default();
        (0..10 * LOOKS_PER_TIMEOUT).find(|look| {
            between(*look);
            sample.is_stalled(activity)
        })
    }

    #[test]
    fn each_sync_of_a_step_gets_the_whole_timeout() {
        let activity = Activity::default();
        assert_eq!(activity.run(1, || looks_until_stalled(&activity, |_| {})), Some(LOOKS_PER_TIMEOUT));
        assert_eq!(activity.run(3, || looks_until_stalled(&activity, |_| {})), Some(3 * LOOKS_PER_TIMEOUT));
    }

    #[test]
    fn neither_an_idle_disk_nor_a_slow_one_is_stalled() {
        let activity = Activity::default();
        activity.run(1, || {});
        assert_eq!(looks_until_stalled(&activity, |_| {}), None);
        let slowly = |look| {
            if look % LOOKS_PER_TIMEOUT == 0 {
                activity.note_progress();
            }
        };
        assert_eq!(activity.run(1, || looks_until_stalled(&activity, slowly)), None);
    }
}

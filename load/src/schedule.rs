//! When each request is due, and when the run ends.
//!
//! At a fixed rate the times are set beforehand, so a stall is charged to every request that it delays, and not only
//! to those in flight. A thread keeps the time, since the runtime's timers would add a millisecond to each latency.

use std::{
    num::NonZeroU32,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    thread,
    time::{Duration, Instant},
};

use tokio::sync::Semaphore;

pub(super) struct Schedule {
    pub began: Instant,
    rate: Option<NonZeroU32>,
    next_turn: AtomicU64,
    turns: AtomicU64,
    due_turns: Semaphore,
    stopped: AtomicBool,
}

/// Dropping it ends the run. Requests that are due by then are still sent.
pub(super) struct Running(Arc<Schedule>);

impl Schedule {
    pub fn start(rate: Option<NonZeroU32>, turns: u64, clients: usize) -> (Arc<Self>, Running) {
        let schedule = Arc::new(Self {
            began: Instant::now(),
            rate,
            next_turn: 0.into(),
            turns: turns.into(),
            due_turns: Semaphore::new(0),
            stopped: false.into(),
        });
        if let Some(rate) = rate {
            let schedule = schedule.clone();
            thread::spawn(move || schedule.keep_time(rate, clients));
        }
        (schedule.clone(), Running(schedule))
    }

    /// Waits for the next turn, and returns its number and the time from which its latency counts.
    pub async fn next(&self) -> Option<(u64, Instant)> {
        if self.rate.is_some() {
            self.due_turns.acquire().await.ok()?.forget();
        }
        let turn = self.next_turn.fetch_add(1, SeqCst);
        (turn < self.turns.load(SeqCst)).then(|| (turn, self.rate.map_or_else(Instant::now, |it| self.due(turn, it))))
    }

    fn due(&self, turn: u64, rate: NonZeroU32) -> Instant {
        self.began + Duration::from_secs(turn) / rate.get()
    }

    fn keep_time(&self, rate: NonZeroU32, clients: usize) {
        let mut released = 0;
        while released < self.turns.load(SeqCst) && !self.stopped.load(SeqCst) {
            thread::sleep(self.due(released, rate).saturating_duration_since(Instant::now()));
            self.due_turns.add_permits(1);
            released += 1;
        }
        // Each client draws one turn beyond the last, and so learns of the end.
        self.turns.store(released, SeqCst);
        self.due_turns.add_permits(clients);
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.stopped.store(true, SeqCst);
        if self.0.rate.is_none() {
            self.0.turns.store(0, SeqCst);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_client_that_stalls_is_given_every_missed_turn_with_its_first_time() {
        let (schedule, _running) = Schedule::start(NonZeroU32::new(1000), 20, 1);
        tokio::time::sleep(Duration::from_millis(30)).await;
        for turn in 0..20 {
            assert_eq!(schedule.next().await, Some((turn, schedule.began + Duration::from_millis(turn))));
        }
        assert_eq!(schedule.next().await, None);
    }
}

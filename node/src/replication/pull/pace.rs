//! Holds a pull to its transfer rate. The time that fetching and storing take counts toward each pause.

use std::time::Duration;

use tokio::time::Instant;

/// A shorter pause is not worth the timer, and would only slow a promotion. It is added to the next.
const MIN_PAUSE: Duration = Duration::from_millis(5);
/// A pull that was held up, as by a flush, may make up for this much.
const MAX_CREDIT: Duration = Duration::from_millis(100);

pub(super) struct Pace {
    bytes_per_second: u64,
    /// When the bytes so far will have been earned.
    due: Instant,
}

impl Pace {
    pub fn new(bytes_per_second: u64) -> Self {
        Self { bytes_per_second: bytes_per_second.max(1), due: Instant::now() }
    }

    /// Until when to pause, now that `bytes` more have arrived.
    pub fn pause_after(&mut self, bytes: usize, now: Instant) -> Option<Instant> {
        self.due += now.saturating_duration_since(self.due).saturating_sub(MAX_CREDIT);
        self.due += Duration::from_secs_f64(bytes as f64 / self.bytes_per_second as f64);
        (self.due >= now + MIN_PAUSE).then_some(self.due)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of steps that each take some milliseconds and store some bytes, at 1,000 bytes a second.
    fn millis_for(steps: impl IntoIterator<Item = (u64, usize)>) -> u128 {
        let mut pace = Pace::new(1000);
        let began = pace.due;
        let ended = steps.into_iter().fold(began, |now, (work_ms, bytes)| {
            let now = now + Duration::from_millis(work_ms);
            pace.pause_after(bytes, now).unwrap_or(now)
        });
        (ended - began).as_millis()
    }

    #[test]
    fn work_counts_toward_the_pause_and_a_long_stall_earns_only_a_short_burst() {
        assert_eq!(millis_for([(60, 100); 10]), 1_000);
        assert_eq!(millis_for([(200, 100); 10]), 2_000);
        assert_eq!(millis_for([(60_000, 0), (0, 2_000)]), 61_900);
    }
}

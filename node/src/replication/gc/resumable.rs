//! Holds purges back so that a recently disconnected watcher can resume without a reset.
//!
//! A watcher's cursor contains a stable time, and the watcher must start over if tombstones newer than that time have
//! been purged. Normally the grace period keeps purges far enough behind. But the stable time stops advancing during a
//! long rescale or while a member is down, and when that ends, purges restart just as watchers reconnect. So purges are
//! also limited to the stable time as it was some minutes ago.

use std::{collections::VecDeque, time::Duration};

use tokio::time::Instant;

/// The stable time always lags by some seconds, so with a shorter grace period the limit is not applied at all.
const MIN_GRACE: Duration = Duration::from_secs(60);
/// How long a cursor is protected, as a share of the grace period: six minutes of the default ten.
const SHARE_OF_GRACE: f64 = 0.6;
const READINGS_KEPT: u32 = 64;

#[derive(Default)]
pub(super) struct Resumable {
    /// Samples of the stable time, oldest first.
    readings: VecDeque<(Instant, u64)>,
}

impl Resumable {
    /// Samples the current stable time, and returns the latest time up to which entries may be purged.
    pub fn purge_limit(&mut self, now: Instant, stable_ms: u64, grace: Duration) -> u64 {
        if grace < MIN_GRACE {
            return u64::MAX;
        }
        let window = grace.mul_f64(SHARE_OF_GRACE);
        if self.readings.back().is_none_or(|(at, _)| now - *at >= window / READINGS_KEPT) {
            self.readings.push_back((now, stable_ms));
        }
        let is_old = |(at, _): &(Instant, u64)| now - *at >= window;
        while self.readings.get(1).is_some_and(is_old) {
            self.readings.pop_front();
        }
        // Leave a margin, because every purge raises the GC horizon by at least a millisecond, even past this limit.
        let room_ms = grace.as_millis() as u64 / 10;
        self.readings.front().filter(|oldest| is_old(oldest)).map_or(0, |(_, stable_ms)| match stable_ms {
            // There was no stable time, as during imports. Those can go on indefinitely and must not block purges.
            0 => u64::MAX,
            _ => stable_ms.saturating_sub(room_ms),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stable_time_that_stood_still_for_an_hour_is_not_passed_for_six_more_minutes() {
        let (began, mut resumable) = (Instant::now(), Resumable::default());
        let stable_ms = |second: u64| if (1_000..4_600).contains(&second) { 1_000_000 } else { 1 + second * 1000 };
        let limit =
            |second| resumable.purge_limit(began + Duration::from_secs(second), stable_ms(second), MIN_GRACE * 10);
        let limits: Vec<_> = (0..5_000).map(limit).collect();
        assert_eq!((limits[359], limits[4_959]), (0, 940_000));
        assert!(limits[999] > 540_000 && limits[4_999] > 4_540_000);
        assert!(resumable.readings.len() <= READINGS_KEPT as usize + 2);
    }
}

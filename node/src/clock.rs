//! The wall clock, which only stamps and expiries use. Waits and timeouts run on tokio's monotonic clock.

use std::time::{Duration, SystemTime};

pub trait Clock: Send + Sync {
    /// The time since the Unix epoch.
    fn now(&self) -> Duration;

    fn now_ms(&self) -> u64 {
        self.now().as_millis() as u64
    }
}

pub struct SystemClock {
    pub skew_ms: i64,
}

impl Clock for SystemClock {
    fn now(&self) -> Duration {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let skew = Duration::from_millis(self.skew_ms.unsigned_abs());
        if self.skew_ms < 0 { now.saturating_sub(skew) } else { now.saturating_add(skew) }
    }
}

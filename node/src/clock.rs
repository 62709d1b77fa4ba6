//! The wall clock, which only stamps and expiries use. Waits and timeouts run on tokio's monotonic clock.

use understudy_cluster::process::unix_millis;

pub trait Clock: Send + Sync {
    /// Milliseconds since the Unix epoch.
    fn now_ms(&self) -> u64;
}

pub struct SystemClock {
    pub skew_ms: i64,
}

impl Clock for SystemClock {
    fn now_ms(&self) -> u64 {
        unix_millis().saturating_add_signed(self.skew_ms)
    }
}

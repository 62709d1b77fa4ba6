//! Waits on conditions.

use std::time::Duration;

use anyhow::{Context, Result};
use tokio::time::{Instant, sleep};

/// Long enough for a busy machine; a condition that holds costs none of it.
pub const PATIENCE: Duration = Duration::from_secs(90);

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// Repeats `attempt` until it succeeds. After [`PATIENCE`] it fails with the last attempt's error.
pub async fn eventually<T>(what: &str, attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
    within(PATIENCE, what, attempt).await
}

pub async fn within<T>(patience: Duration, what: &str, mut attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + patience;
    let mut pause = FIRST_PAUSE;
    loop {
        let result = attempt().await;
        if result.is_ok() || Instant::now() >= deadline {
            return result.with_context(|| format!("waited {patience:?} until {what}"));
        }
        sleep(pause).await;
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
}

/// Shows that something does not happen: `check` must pass every time, and once more when `period` is over.
pub async fn throughout(period: Duration, what: &str, mut check: impl AsyncFnMut() -> Result<()>) -> Result<()> {
    let end = Instant::now() + period;
    loop {
        let last = Instant::now() >= end;
        check().await.with_context(|| format!("expected for {period:?} that {what}"))?;
        if last {
            return Ok(());
        }
        sleep(LONGEST_PAUSE).await;
    }
}

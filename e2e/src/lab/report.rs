//! How the lab puts what it has measured.

use std::time::Duration;

use understudy_e2e::Recording;

/// `times` must not be empty.
pub fn median(times: &[Duration]) -> Duration {
    let mut sorted = times.to_vec();
    sorted.sort();
    (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2
}

pub fn times(times: &[Duration]) -> String {
    let in_order: Vec<_> = times.iter().map(Duration::as_millis).collect();
    format!("median {} ms of {in_order:?}", median(times).as_millis())
}

pub fn verdict(is_met: bool) -> &'static str {
    if is_met { "met" } else { "MISSED" }
}

pub fn failures(recording: &Recording) -> String {
    format!("{} of {} requests failed", recording.failures.len(), recording.sent())
}

/// The last scene of a failover's story, for a recording that has been verified.
pub fn ending(recording: &Recording) -> String {
    let (failed, sent) = (recording.failures.len(), recording.sent());
    let failures: String = recording.failures.iter().map(|failure| format!("\n   {failure}")).collect();
    format!("Failed requests: {failed} of {sent}. Every acknowledged write was read back{failures}")
}

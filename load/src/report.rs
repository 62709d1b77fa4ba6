//! What a run came to.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

use super::Fault;

#[derive(Clone, Debug, Default)]
pub struct Report {
    /// Keys read, with the right value.
    pub reads: u64,
    /// Keys written and acknowledged.
    pub writes: u64,
    /// Requests that failed, or were answered wrongly.
    pub errors: u64,
    pub first_error: Option<Fault>,
    pub elapsed: Duration,
    /// Of all requests, failed ones too.
    pub latency: Latency,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Latency {
    pub p50_ms: f64,
    pub p99_ms: f64,
    pub p999_ms: f64,
    pub max_ms: f64,
}

impl Report {
    pub fn keys_per_second(&self) -> f64 {
        (self.reads + self.writes) as f64 / self.elapsed.as_secs_f64()
    }
}

pub(super) struct Tally {
    counts: Report,
    micros: Histogram<u64>,
}

impl Tally {
    pub fn new() -> Self {
        Self { counts: Report::default(), micros: Histogram::new(3).expect("three digits are within its range") }
    }

    pub fn record(&mut self, reads: usize, writes: usize, outcome: Result<(), Fault>, took: Duration) {
        // It grows as needed, so this cannot fail.
        self.micros.record(took.as_micros() as u64).ok();
        match outcome {
            Ok(()) => {
                self.counts.reads += reads as u64;
                self.counts.writes += writes as u64;
            }
            Err(fault) => {
                self.counts.errors += 1;
                self.counts.first_error.get_or_insert(fault);
            }
        }
    }

    pub fn report(&self, elapsed: Duration) -> Report {
        let [p50_ms, p99_ms, p999_ms, max_ms] =
            [0.5, 0.99, 0.999, 1.0].map(|quantile| self.micros.value_at_quantile(quantile) as f64 / 1000.0);
        Report { elapsed, latency: Latency { p50_ms, p99_ms, p999_ms, max_ms }, ..self.counts.clone() }
    }
}

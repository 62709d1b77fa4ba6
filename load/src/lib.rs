//! The load generator behind `kvctl bench`. It drives anything that has a [`Session`], and checks every answer.
//!
//! It serves only `kvctl` and the benchmarks, and may change in any version.
//!
//! It often shares its cores with what it measures, so it does little for each request: no routing, no retry, and
//! no more parsing than the check needs.

mod data;
mod driver;
mod http;
mod keys;
mod replicas;
mod report;
mod schedule;

pub use data::{Data, MAX_KEYS};
pub use driver::{Workload, fill, run};
pub use http::{Http, Target};
pub use keys::Order;
pub use replicas::wait_for_replicas;
pub use report::{Latency, Report};

/// One client, with one request in flight at a time. It must stay usable after a call that failed or was dropped.
pub trait Session: Send + 'static {
    /// Connects, so that the first request does not pay for it.
    fn open(&mut self) -> impl Future<Output = Result<(), Fault>> + Send;

    /// Fails unless the key has its value.
    fn read(&mut self, data: &Data, key: u64) -> impl Future<Output = Result<(), Fault>> + Send;

    /// Stores the keys' values in one request.
    fn write(&mut self, data: &Data, keys: &[u64]) -> impl Future<Output = Result<(), Fault>> + Send;
}

/// Why a request did not get the right answer.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Fault(String);

impl Fault {
    pub fn new(reason: impl ToString) -> Self {
        Self(reason.to_string())
    }
}

impl From<std::io::Error> for Fault {
    fn from(error: std::io::Error) -> Self {
        Self::new(error)
    }
}

//! What any client protocol needs between its parser and the coordinator.
//!
//! A request is checked against the `tokens`, passes `admission`, and takes its share of the memory `budget`. `batch`
//! orders the operations of one request, and `drain` takes the node out of service.

mod admission;
mod batch;
pub mod budget;
mod caller;
mod dangers;
mod drain;
mod expiry;
mod keys;
mod tokens;

use std::{path::PathBuf, sync::Arc, time::Duration};

pub use admission::Work;
pub use caller::{CALLER, Caller};
pub use drain::drain_and_close;
pub use expiry::ExpiryFields;
pub use keys::{KeyRequest, reply};
pub use tokens::{Access, Tokens};
use understudy_cluster::api::Consistency;

use self::budget::Budget;
use crate::{coordinator::Coordinator, membership::Membership, memory::MemoryPlan, reload::Reloading};

pub struct Settings {
    pub consistency: Consistency,
    pub drain_period: Duration,
    /// It says `true` while a load balancer sends clients here.
    pub in_service_file: Option<PathBuf>,
    /// `None` lets everyone do everything.
    pub tokens: Option<Arc<Reloading<Tokens>>>,
    pub memory: MemoryPlan,
}

pub struct Service {
    pub coordinator: Arc<Coordinator>,
    pub membership: Membership,
    pub settings: Settings,
    /// For clients' large requests and answers.
    pub budget: Budget,
}

impl Service {
    pub fn new(coordinator: Arc<Coordinator>, membership: Membership, settings: Settings) -> Self {
        Self { coordinator, membership, budget: Budget::new(settings.memory.body_bytes), settings }
    }
}

//! The fast way of replication: the member that stamps a group of writes pushes it to the other replicas.
//!
//! ```text
//! Shipment ─► outbox ─► Shipper ─── Ship ───► Receiver ─► store
//!    Ack ◄──────────────────┴───── Verdicts ◄─────┘
//! ```
//!
//! The shipper does not retry a failed message. What a peer misses, it pulls.

mod outbox;
mod receiver;
mod shipment;
mod shipper;

pub(super) use outbox::Outbox;
pub use receiver::Receiver;
pub use shipment::{Ack, Shipment, Waiter};
pub(super) use shipper::MAX_IN_FLIGHT;
pub use shipper::Shipper;

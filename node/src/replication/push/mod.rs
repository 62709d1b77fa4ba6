//! The fast way of replication: the member that stamps a write pushes it to the other replicas.

pub mod outbox;
mod quorum_targets;
pub mod shipper;

//! A member of an Understudy cluster. Imports run one way, from the top of this list to its end:
//!
//! - [`http`]: the routes of both ports, and TLS.
//! - [`service`]: what any protocol needs: tokens, admission, memory budgets, batches and draining.
//! - [`membership`]: the ZooKeeper session, which is off the data path.
//! - [`coordinator`]: takes a client's request to the replicas of its key, at its consistency level.
//! - [`replication`]: keeps this node's copy in step with its peers'.
//! - [`storage`]: the log, the state and snapshots.
//! - [`operation`]: what a client can ask of one key.

pub mod clock;
pub mod config;
pub mod coordinator;
pub mod executor;
pub mod http;
pub mod inspect;
pub mod membership;
pub mod memory;
pub mod metrics;
pub mod operation;
mod prefix_map;
pub mod process;
pub mod reload;
pub mod replication;
pub mod security;
pub mod service;
pub mod storage;

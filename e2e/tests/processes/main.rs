//! The store as its users meet it: real `kv-node`, `kv-operator standalone` and ZooKeeper processes.
//!
//! They run the programs that were last built, so run `cargo build --workspace` first, as `make test` does.

mod api;
mod consistency;
mod dangers;
mod expiry;
mod failover;
mod fields;
mod health;
mod kvctl;
mod lab;
mod limits;
mod linearizable;
mod manual;
mod outages;
mod rebalance;
mod replication;
mod rescale;
#[path = "../scenarios/mod.rs"]
mod scenarios;
mod security;
mod sequences;
mod settings;
mod standby;
mod storage;
mod tombstones;
mod upgrade;
mod volumes;
mod watch;
mod zookeeper;

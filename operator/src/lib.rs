//! Hosts the planner of `understudy-cluster`: for one cluster of plain processes, or for every `KvCluster`.

pub mod http;
pub mod metrics;
pub mod standalone;

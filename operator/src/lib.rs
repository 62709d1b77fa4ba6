//! Hosts the planner of `understudy-cluster`: for one cluster of plain processes, or for every `KvCluster`.
//!
//! On Kubernetes, `crd` says what can be asked for, `plan` decides and `build` describes objects, both without a
//! client, and `kubernetes` watches and writes.

pub mod http;
pub mod metrics;
pub mod standalone;

#[cfg(feature = "kubernetes")]
mod build;
#[cfg(feature = "kubernetes")]
mod cluster;
#[cfg(feature = "kubernetes")]
pub mod crd;
#[cfg(feature = "kubernetes")]
pub mod kubernetes;
#[cfg(feature = "kubernetes")]
mod plan;

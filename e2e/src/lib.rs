//! The harness for whole-system tests and benchmarks of Understudy.
//!
//! [`Cluster`] runs real ZooKeeper, `kv-node` and `kv-operator standalone` processes on loopback. [`Load`] sends
//! requests to any endpoints, in Kubernetes too, and records a [`history`] that is then held against the promises.

mod balancer;
pub mod cluster;
pub mod counter;
pub mod dataset;
pub mod events;
pub mod fuzz;
pub mod history;
pub mod http;
pub mod kubernetes;
pub mod load;
pub mod namespace;
pub mod network;
pub mod node;
pub mod porcupine;
pub mod port;
pub mod process;
pub mod procfs;
pub mod recording;
pub mod registers;
pub mod release;
pub mod scratch;
mod sequences;
mod socket_inode;
pub mod volume;
pub mod wait;
pub mod zookeeper;

pub use cluster::Cluster;
pub use counter::Counter;
pub use dataset::Dataset;
pub use events::Events;
pub use http::{Endpoint, Reply};
pub use load::{Load, Workload};
pub use node::Node;
pub use recording::Recording;
pub use registers::Registers;
pub use sequences::Sequences;
pub use wait::{eventually, throughout};
pub use zookeeper::ZooKeeper;

//! What every part of Understudy agrees on: stamps, the layout and its placement, the znode schema, the JSON of the
//! HTTP API, and the planner that decides each layout change.

pub mod api;
pub mod capability;
pub mod entry;
pub mod failure_domain;
pub mod ids;
mod key_version;
pub mod layout;
pub mod lineage;
pub mod partition;
pub mod placement;
pub mod planner;
pub mod stamp;
pub mod znode;

#[cfg(feature = "server")]
pub mod controller;
#[cfg(feature = "server")]
pub mod process;
#[cfg(feature = "server")]
pub mod zookeeper;

pub use entry::{Entry, Value, Version};
pub use ids::{ClusterId, Incarnation, MemberId, VolumeId};
pub use key_version::KeyVersion;
pub use layout::{Layout, LayoutVersion, Role};
pub use lineage::Lineage;
pub use partition::{PARTITIONS, Partition, PartitionSet};
pub use stamp::Stamp;

/// The name in every member's certificate, since members change addresses. The authority says who belongs to the cluster.
pub const PEER_NAME: &str = "understudy-peer";

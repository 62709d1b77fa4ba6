//! What a node says of its cluster and of itself.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Layout, MemberId, Role, failure_domain::FailureDomain};

/// The answer to `GET /cluster`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct ClusterInfo {
    pub leader: Option<MemberId>,
    pub layout_version: u64,
    /// No layout change is under way.
    pub settled: bool,
    pub members: Vec<MemberInfo>,
    /// The machines and zones whose loss would cost some partition its quorum.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub single_points_of_failure: Vec<FailureDomain>,
    /// What keeps the cluster from serving or from failing over, as far as the member that answered can see.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub dangers: Vec<Danger>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct Danger {
    /// `quorum_lost`, `disk_full`, `zookeeper_unreachable`, `no_controller` or `restoring`. Later versions may add others.
    pub kind: String,
    /// The cause and its effect, for people.
    pub message: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct MemberInfo {
    pub id: MemberId,
    /// The client port, as `host:port`.
    pub address: String,
    pub role: Role,
    pub alive: bool,
}

/// The answer to `GET /leader`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct LeaderInfo {
    pub leader: MemberId,
    pub address: String,
}

/// The answer to `GET /cluster/layout`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
pub struct LayoutInfo {
    /// The member that answered.
    pub node_id: MemberId,
    pub layout: Layout,
    /// Client ports, as `host:port`.
    pub addresses: BTreeMap<MemberId, String>,
}

/// The answer to `GET /metrics` in JSON.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct NodeStatus {
    pub node_id: MemberId,
    /// Seconds.
    pub uptime: u64,
    pub mode: Role,
    pub last_applied_seq: u64,
    /// For each peer, how many of this node's writes it is not known to hold.
    pub replication_lag_per_peer: BTreeMap<MemberId, u64>,
    /// The highest timestamp among the entries that peers sent since the start.
    pub last_timestamp_received: Option<u64>,
    pub caught_up: bool,
    /// The partitions that it holds.
    pub partitions: usize,
    /// The values in those partitions, counting expired ones until their bytes are freed.
    pub keys: u64,
    /// Those of them that have not expired. Absent while the member is still counting them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub live_keys: Option<u64>,
    pub tombstones: u64,
    pub data_bytes: u64,
    /// An estimate of what the running transfer has left to copy.
    pub incoming_bytes: u64,
    /// The partitions that it holds and has no complete copy of yet.
    #[serde(default)]
    pub missing_partitions: usize,
    /// Requests for data that it has answered since its start, but for those that it turned away as a standby.
    #[serde(default)]
    pub requests: u64,
    /// Those of them that it answered with a 5xx.
    #[serde(default)]
    pub failed_requests: u64,
    /// The program's version.
    #[serde(default)]
    pub version: Option<String>,
    /// A write to its disk has made no progress for the heartbeat timeout.
    #[serde(default)]
    pub disk_stalled: bool,
    /// It refuses values for lack of space, or has had no room for some that its peers hold.
    #[serde(default)]
    pub disk_full: bool,
}

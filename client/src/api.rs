//! The limits and error codes of the HTTP API, and what it answers about a cluster.
//!
//! Later versions add fields to these structs. Read them by name, and end a pattern with `..`.

pub use understudy_cluster::api::{
    ApiError, ClusterInfo, DEFAULT_PAGE_KEYS, Danger, LeaderInfo, MAX_BATCH_OPERATIONS, MAX_BODY_BYTES, MAX_KEY_BYTES,
    MAX_PAGE_KEYS, MAX_TTL_SECONDS, MAX_VALUE_BYTES, MemberInfo, MemberResult, MergeReply, NodeStatus, PerMember,
    RepairInfo, SnapshotInfo, code,
};
pub use understudy_cluster::failure_domain::{DomainKind, FailureDomain};

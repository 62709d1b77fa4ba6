//! The bodies of an administrator's requests.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::MemberId;

/// The answer to a request that one member passes on to all: a status, a snapshot or a repair.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct PerMember<T> {
    pub members: Vec<MemberResult<T>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct MemberResult<T> {
    pub id: MemberId,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub result: Option<T>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct SnapshotInfo {
    pub seq: u64,
    pub entries: u64,
    pub bytes: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct RepairInfo {
    pub differing_partitions: usize,
    pub repaired_entries: u64,
}

/// The body of `POST /admin/switchover`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct SwitchoverBody {
    pub member: MemberId,
    /// Without it, a standby that has caught up, in the same zone if possible.
    #[serde(default)]
    pub to: Option<MemberId>,
}

/// The body of `POST /admin/accept-loss`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct AcceptLossBody {
    /// Empty to accept only what was lost with wiped volumes.
    pub members: BTreeSet<MemberId>,
}

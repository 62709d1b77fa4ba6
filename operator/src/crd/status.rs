//! What the operator reports.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Phase;

/// The cluster as the operator last saw it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct KvClusterStatus {
    /// The generation of the spec that this status describes.
    pub observed_generation: Option<i64>,
    /// `Ready`, or in one word why not.
    #[schemars(with = "String")]
    pub phase: Phase,
    /// `Ready`, `Available`, `StorageReady`, `StandbyVolumeSufficient`, `FaultTolerant` and, with a schedule, `BackupSucceeded`.
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// Members that hold a slot.
    pub replicas: u32,
    /// Active members that are ready.
    pub ready_replicas: u32,
    /// Standbys that are ready.
    pub ready_standbys: u32,
    /// The label selector of the active members' pods.
    pub selector: String,
    /// The members of the layout.
    pub members: Vec<MemberStatus>,
    /// The layout's epoch and version.
    pub layout_version: Option<String>,
    /// How far the layout change under way has come.
    pub move_progress_percent: Option<u8>,
    /// The latest replacement of a member that went down.
    pub last_failover: Option<FailoverStatus>,
    /// The latest scheduled backup that succeeded.
    pub last_backup: Option<BackupStatus>,
    /// The backup that `restoreFrom` loaded.
    pub restored: Option<BackupStatus>,
    /// True while the members hold a part of that backup. `restoreFrom` can then be neither removed nor given another source.
    pub restore_incomplete: Option<bool>,
    /// True if `restoreFrom` was not loaded, because the volumes already held a cluster.
    pub restore_skipped: Option<bool>,
    /// The members' image while `spec.image` is not set. An upgrade of the operator leaves it alone.
    pub default_image: Option<String>,
    /// The size that every member's claim has accepted.
    #[schemars(length(max = 24))]
    pub storage_size: Option<String>,
    /// Whether the members have claims and all are bound. Their class can change only while this is false.
    pub claims_bound: Option<bool>,
    /// The same for ZooKeeper's claims.
    pub zookeeper_claims_bound: Option<bool>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct MemberStatus {
    /// The member's id, which is its pod's name.
    pub name: String,
    /// `active` or `standby`.
    pub role: String,
    /// Whether it is up and has caught up.
    pub ready: bool,
    /// The zone that it runs in.
    pub zone: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct FailoverStatus {
    /// The member that went down.
    pub from: String,
    /// The standby that took its slot.
    pub to: String,
    /// `PodDeleted`, `ContainerExited`, `Stopping`, `HeartbeatLost`, `DiskStalled`, `DiskFull` or `CutOff`.
    pub reason: String,
    /// When the standby was told to take over.
    pub started_at: Time,
    /// How long the standby took to catch up; absent until it has.
    pub duration_milliseconds: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct BackupStatus {
    /// Where the backup is, in the form that `restoreFrom.source` takes.
    pub location: String,
    /// When the job ended.
    pub finished_at: Time,
    /// The entries in the backup.
    pub entries: u64,
    /// The size of the backup.
    pub bytes: u64,
}

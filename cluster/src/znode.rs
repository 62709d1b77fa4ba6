//! What is kept in ZooKeeper. Every value is JSON.
//!
//! A controller is usually newer than its members, since upgrading the operator restarts none. So readers ignore the
//! fields and the reasons that they do not know, and a new field needs a default. A member also drops such a field from
//! the layouts that it stores and passes on. A role or a duty that it does not know makes it refuse the whole layout.
//! Before a controller relies on anything new, it must therefore be a feature: see [`crate::capability`].

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use serde::{Deserialize, Serialize};

use crate::{
    ClusterId, Incarnation, Layout, LayoutVersion, MemberId, PartitionSet, Role, VolumeId, capability::Capabilities,
    failure_domain::Location, layout::Reason,
};

/// Paths below a cluster's root.
pub mod path {
    use crate::MemberId;

    pub const LAYOUT: &str = "/layout";
    pub const MEMBERS: &str = "/members";
    pub const ELECTION: &str = "/election";
    pub const PROMOTE: &str = "/promote";
    pub const REQUESTS: &str = "/requests";
    /// An ephemeral znode for each running controller. It holds `{}`.
    pub const CONTROLLERS: &str = "/controllers";
    pub const FOLDERS: [&str; 5] = [MEMBERS, ELECTION, PROMOTE, REQUESTS, CONTROLLERS];

    pub fn standalone_root(cluster: &str) -> String {
        format!("/understudy/{cluster}")
    }

    pub fn kubernetes_root(namespace: &str, name: &str, uid: &str) -> String {
        format!("/understudy/{namespace}/{name}/{uid}")
    }

    pub fn member(id: &MemberId) -> String {
        format!("{MEMBERS}/{id}")
    }

    pub fn promote(id: &MemberId) -> String {
        format!("{PROMOTE}/{id}")
    }

    pub fn request(id: &MemberId) -> String {
        format!("{REQUESTS}/{id}")
    }
}

/// Where a member listens, each as `host:port`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Addresses {
    pub client: String,
    pub peer: String,
    /// A name that outlives `peer`, for members that all restart at new addresses while ZooKeeper is down.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub peer_fallback: Option<String>,
}

/// `members/<id>`, ephemeral, rewritten several times in each heartbeat timeout.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Heartbeat {
    pub node_id: MemberId,
    pub addresses: Addresses,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub zone: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub machine: Option<String>,
    /// The program's, for people. Decisions go by `capabilities`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version: Option<String>,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub capabilities: Capabilities,
    pub mode: Role,
    /// The role to give it when it joins.
    pub asks: Role,
    pub volume: VolumeId,
    pub incarnation: Incarnation,
    pub last_applied_seq: u64,
    /// Seconds.
    pub uptime: u64,
    /// Milliseconds since the Unix epoch. For people: the controller times heartbeats by its own clock.
    pub timestamp: u64,
    pub stopping: bool,
    /// A write to its disk has made no progress for the heartbeat timeout.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub disk_stalled: bool,
    /// It refuses values for lack of space, or has had no room for some that its peers hold.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub disk_full: bool,
    /// The peers that do not answer it.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub unreachable: BTreeMap<MemberId, Unreachable>,
    pub cluster_id: Option<ClusterId>,
    pub layout_version: Option<LayoutVersion>,
    pub progress: Progress,
    /// Its layout, sent only while ZooKeeper has none or an older one, so that the controller can restore it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub layout: Option<Box<Layout>>,
}

impl Heartbeat {
    pub fn location(&self) -> Location {
        Location { zone: self.zone.clone(), machine: self.machine.clone() }
    }

    /// For how long `peer` has not answered this member, if it does not.
    pub fn silence_of(&self, peer: &MemberId) -> Option<Duration> {
        self.unreachable.get(peer).map(|it| Duration::from_millis(it.silent_ms))
    }
}

/// What a member says of a peer that does not answer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Unreachable {
    /// Since the peer's last answer.
    pub silent_ms: u64,
    /// The run of the peer that last answered, if its address now refuses connections.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refused: Option<Incarnation>,
}

/// How far a member has come under the layout version in its heartbeat.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Progress {
    /// It holds all that it should, and has taken in what the peers it can reach had.
    pub caught_up: bool,
    /// The partitions of which it has a complete copy.
    pub complete: PartitionSet,
    /// The partitions that it has pulled from enough current owners since they took this layout version.
    pub synced: PartitionSet,
    /// It still stores data of partitions that it no longer holds, or is finishing writes in them.
    pub leftovers: bool,
    /// Bytes of keys and values.
    pub data_bytes: u64,
    /// An estimate of what the running transfer has left to copy.
    pub incoming_bytes: u64,
    pub volume_bytes: u64,
    /// The size of its file system, less what other programs have taken.
    pub usable_bytes: u64,
    /// Rises for as long as the member gets on with catching up.
    pub catch_up_steps: Option<u64>,
}

/// `promote/<id>`: the order to a standby. It is void unless the layout agrees.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Promotion {
    pub node_id: MemberId,
    pub slot: usize,
    pub replaces: MemberId,
    pub epoch: u64,
    pub layout_version: u64,
    pub reason: Reason,
    pub timestamp: u64,
}

/// `election/n-<seq>`, ephemeral.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Candidate {
    pub node_id: MemberId,
}

/// `requests/<id>`: written by the node that an administrator asked, answered in place by the controller.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    #[serde(flatten)]
    pub action: Action,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub answer: Option<Answer>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "camelCase")]
pub enum Action {
    Switchover { member: MemberId, to: Option<MemberId> },
    AcceptLoss { members: BTreeSet<MemberId> },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct Answer {
    pub accepted: bool,
    pub message: String,
}

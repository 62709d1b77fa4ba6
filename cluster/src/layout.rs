//! The layout: one versioned value that says who holds what.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{ClusterId, MemberId, Partition, PartitionSet, VolumeId, capability::Capabilities};

/// The epoch rises when a layout is restored from members' volumes, and is compared first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct LayoutVersion {
    pub epoch: u64,
    pub version: u64,
}

/// Both counts come from what peers report, so no value may overflow them.
impl LayoutVersion {
    #[must_use]
    pub fn next(self) -> Self {
        Self { version: self.version.saturating_add(1), ..self }
    }

    #[must_use]
    pub fn next_epoch(self) -> Self {
        Self { epoch: self.epoch.saturating_add(1), ..self.next() }
    }
}

impl fmt::Display for LayoutVersion {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}.{}", self.epoch, self.version)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Active,
    Standby,
}

impl Role {
    pub fn as_str(self) -> &'static str {
        match self {
            Role::Active => "active",
            Role::Standby => "standby",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
pub struct Layout {
    pub cluster_id: ClusterId,
    #[serde(flatten)]
    pub version: LayoutVersion,
    pub members: BTreeMap<MemberId, Member>,
    pub current: Placement,
    /// Present during a change. Writes then go to both placements, and quorums need a majority in each.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next: Option<Placement>,
    /// Present while an accepted loss is worked through: owners then make do with the members outside this set.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub accepted_loss: Option<BTreeSet<MemberId>>,
    /// The latest handovers of a slot, oldest first.
    #[serde(default)]
    pub handovers: Vec<Handover>,
    /// The capabilities that every member has, and so may use.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    #[cfg_attr(feature = "openapi", schema(value_type = BTreeSet<String>))]
    pub features: Capabilities,
    /// A backup is being loaded into the new cluster. Members refuse all other requests for data until it is whole.
    /// Only a cluster's first layout sets this, so a backup is never loaded over data that clients have used.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub restoring: bool,
    /// The last version that gave up a member which may have had writes of its own. Watchers then start over.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_loss: Option<LayoutVersion>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
pub struct Member {
    /// The version that admitted it. A volume that remembers another one was removed in between, and starts clean.
    pub joined: LayoutVersion,
    /// The role that it asked for when it joined.
    pub asked: Role,
    pub duty: Duty,
    /// Set in a cluster's first layout: this volume was there before any data, so it has none to fetch.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub founding_volume: Option<VolumeId>,
    /// When the member last did not catch up with a change, or lost its slot for being full.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub setback: Option<Setback>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
pub struct Setback {
    /// Milliseconds since the Unix epoch, by the controller's clock.
    pub at: u64,
    /// How many changes in a row were abandoned because of the member before this one.
    pub earlier: u32,
    /// The space that the member had, if that was the cause.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub usable_bytes: Option<u64>,
}

/// What a member is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "lowercase")]
pub enum Duty {
    /// Holds a slot, or waits for one.
    Serve,
    /// A standby that holds every partition.
    Mirror,
    /// A standby that holds nothing until it is promoted.
    Spare,
    /// Hands over what it has, and is then removed.
    Leave,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
pub struct Placement {
    pub replication_factor: usize,
    pub slots: Vec<Slot>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
pub struct Slot {
    pub member: MemberId,
    /// Where its member runs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub zone: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub machine: Option<String>,
    /// A handover has taken it to another zone or machine than its partitions were placed for.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub displaced: bool,
    pub partitions: PartitionSet,
    /// The member that lost this slot in a failover, and takes it back under `rejoin: Active`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub held_for: Option<MemberId>,
}

/// One slot passing from one member to another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
pub struct Handover {
    pub from: MemberId,
    pub to: MemberId,
    pub reason: Reason,
    /// The version that began it, which also identifies it.
    pub layout_version: u64,
    /// Milliseconds since the Unix epoch, by the controller's clock.
    pub started_at: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub completed_at: Option<u64>,
}

/// Why a member counts as down, or gives up its slot. The names are stored, and label the operator's metrics.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub enum Reason {
    PodDeleted,
    ContainerExited,
    /// It was told to stop, and said so in its heartbeat.
    Stopping,
    HeartbeatLost,
    /// Its peers' connections are refused. On Kubernetes that is `ContainerExited`.
    ProcessExited,
    /// Its heartbeats go on, and say that its disk does not answer.
    DiskStalled,
    /// Its volume is full, and the standby's is larger.
    DiskFull,
    /// Its heartbeats go on, but it and the majority cannot reach each other.
    CutOff,
    Switchover,
    Failback,
    /// The standby shares its machine or zone with fewer active members.
    Rebalance,
    /// A later version's. Members act on no reason, so a new one must not keep them from reading the layout.
    #[serde(other)]
    Unknown,
}

impl Reason {
    pub const FAILURES: [Reason; 8] = [
        Reason::PodDeleted,
        Reason::ContainerExited,
        Reason::Stopping,
        Reason::HeartbeatLost,
        Reason::ProcessExited,
        Reason::DiskStalled,
        Reason::DiskFull,
        Reason::CutOff,
    ];

    /// Whether the member was lost, as opposed to a handover between two healthy ones.
    pub fn is_failure(self) -> bool {
        !matches!(self, Reason::Switchover | Reason::Failback | Reason::Rebalance)
    }

    /// Whether the member was lost without having been told to go.
    pub fn is_unplanned(self) -> bool {
        self.is_failure() && !matches!(self, Reason::PodDeleted | Reason::Stopping)
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, formatter)
    }
}

impl Slot {
    /// One that has no partitions yet, and no known location.
    pub fn new(member: MemberId) -> Self {
        Self { member, zone: None, machine: None, displaced: false, partitions: PartitionSet::NONE, held_for: None }
    }
}

impl Placement {
    /// Whether the two differ in no owner, but at most in where the owners are said to run.
    pub fn has_owners_of(&self, other: &Placement) -> bool {
        let is_same = |(own, other): (&Slot, &Slot)| own.member == other.member && own.partitions == other.partitions;
        (self.replication_factor, self.slots.len()) == (other.replication_factor, other.slots.len())
            && self.slots.iter().zip(&other.slots).all(is_same)
    }

    pub fn slot_of(&self, member: &MemberId) -> Option<usize> {
        self.slots.iter().position(|slot| slot.member == *member)
    }

    pub fn members(&self) -> impl Iterator<Item = &MemberId> {
        self.slots.iter().map(|slot| &slot.member)
    }

    pub fn owned_by(&self, member: &MemberId) -> PartitionSet {
        self.slot_of(member).map_or(PartitionSet::NONE, |slot| self.slots[slot].partitions)
    }

    pub fn owners(&self, partition: Partition) -> impl Iterator<Item = &MemberId> {
        self.slots.iter().filter(move |slot| slot.partitions.contains(partition)).map(|slot| &slot.member)
    }

    pub fn majority(&self) -> usize {
        self.replication_factor / 2 + 1
    }

    /// The fewest owners that share one with every majority: between them they hold every quorum write.
    pub fn witnesses(&self) -> usize {
        self.replication_factor.div_ceil(2)
    }

    /// The partitions for which at least `count` owners vouch, given the partitions that each member vouches for.
    pub fn vouched_for(&self, count: usize, vouches: impl Fn(&MemberId) -> PartitionSet) -> PartitionSet {
        PartitionSet::in_at_least(count, self.slots.iter().map(|slot| slot.partitions & vouches(&slot.member)))
    }
}

impl Layout {
    /// The placement that the cluster has, or is moving to.
    pub fn target(&self) -> &Placement {
        self.next.as_ref().unwrap_or(&self.current)
    }

    pub fn placements(&self) -> impl Iterator<Item = &Placement> {
        std::iter::once(&self.current).chain(&self.next)
    }

    pub fn is_settled(&self) -> bool {
        self.next.is_none() && self.accepted_loss.is_none()
    }

    /// It leaves the layout when the accepted loss has been worked through, even if it has returned by then.
    pub fn is_written_off(&self, member: &MemberId) -> bool {
        self.accepted_loss.as_ref().is_some_and(|lost| lost.contains(member))
    }

    /// A promoted standby is active from the start of the change: until it has caught up, it forwards.
    pub fn role_of(&self, member: &MemberId) -> Role {
        if self.target().slot_of(member).is_some() { Role::Active } else { Role::Standby }
    }

    /// The partitions that `member` owns in either placement.
    pub fn owned_by(&self, member: &MemberId) -> PartitionSet {
        PartitionSet::union(self.placements().map(|placement| placement.owned_by(member)))
    }

    /// The partitions whose writes `member` receives.
    pub fn held_by(&self, member: &MemberId) -> PartitionSet {
        match self.members.get(member) {
            Some(Member { duty: Duty::Mirror, .. }) => PartitionSet::ALL,
            _ => self.owned_by(member),
        }
    }

    /// The owners of `partition` in either placement, in the order in which they propose for its keys.
    ///
    /// Two proposers of one key hinder each other, so all members and clients use this order. An owner keeps its place
    /// among the others when the layout changes, and those that come or go are last.
    pub fn proposers(&self, partition: Partition) -> Vec<&MemberId> {
        let mut owners: Vec<_> = self.placements().flat_map(|placement| placement.owners(partition)).collect();
        owners.sort_by_cached_key(|owner| {
            let absent_from = |placement: &Placement| !placement.owners(partition).any(|it| it == *owner);
            let rank = xxh3_64_with_seed(owner.as_str().as_bytes(), partition.index() as u64);
            (absent_from(self.target()), absent_from(&self.current), rank)
        });
        owners.dedup();
        owners
    }

    /// The partitions whose owners differ between the two placements.
    pub fn moving(&self) -> PartitionSet {
        let Some(next) = &self.next else { return PartitionSet::NONE };
        PartitionSet::union(self.members.keys().map(|member| {
            let (before, after) = (self.current.owned_by(member), next.owned_by(member));
            (before - after) | (after - before)
        }))
    }

    /// The one that gave the member its present role, if it is still on record.
    pub fn last_handover_of(&self, member: &MemberId) -> Option<&Handover> {
        let joined = self.members.get(member)?.joined.version;
        let last = self.handovers.iter().rfind(|handover| handover.from == *member || handover.to == *member);
        last.filter(|handover| handover.layout_version > joined)
    }

    pub fn last_failover(&self) -> Option<&Handover> {
        self.handovers.iter().rfind(|handover| handover.reason.is_failure())
    }
}

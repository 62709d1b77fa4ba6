//! The layout indexed by partition, so that the cost of a request does not grow with the number of members.

use std::sync::OnceLock;

use understudy_cluster::{Layout, MemberId, PARTITIONS, Partition, PartitionSet, layout::Placement};

pub struct Ring {
    pub current: Owners,
    pub next: Option<Owners>,
    proposers: Vec<OnceLock<Vec<MemberId>>>,
}

/// One placement.
pub struct Owners {
    pub replication_factor: usize,
    pub majority: usize,
    /// What this node owns in it.
    pub own: PartitionSet,
    by_partition: Vec<Vec<MemberId>>,
}

impl Ring {
    pub fn new(layout: &Layout, id: &MemberId) -> Self {
        let owners = |placement: &Placement| Owners {
            replication_factor: placement.replication_factor,
            majority: placement.majority(),
            own: placement.owned_by(id),
            by_partition: by_partition(placement.slots.iter().map(|slot| (&slot.member, slot.partitions))),
        };
        let proposers = vec![OnceLock::new(); PARTITIONS];
        Self { current: owners(&layout.current), next: layout.next.as_ref().map(owners), proposers }
    }

    pub fn placements(&self) -> impl Iterator<Item = &Owners> {
        std::iter::once(&self.current).chain(&self.next)
    }

    /// What this node owns in either placement.
    pub fn own(&self) -> PartitionSet {
        PartitionSet::union(self.placements().map(|owners| owners.own))
    }

    pub fn is_owner(&self, member: &MemberId, partition: Partition) -> bool {
        self.placements().any(|owners| owners.of(partition).contains(member))
    }

    /// The owners in either placement, ordered by name.
    pub fn owners(&self, partition: Partition) -> Vec<&MemberId> {
        let mut owners: Vec<_> = self.placements().flat_map(|owners| owners.of(partition)).collect();
        owners.sort_unstable();
        owners.dedup();
        owners
    }

    /// As `Layout::proposers`, worked out at the first use.
    pub fn proposers(&self, layout: &Layout, partition: Partition) -> &[MemberId] {
        self.proposers[partition.index()].get_or_init(|| layout.proposers(partition).into_iter().cloned().collect())
    }
}

impl Owners {
    pub fn of(&self, partition: Partition) -> &[MemberId] {
        &self.by_partition[partition.index()]
    }
}

fn by_partition<'a>(shares: impl Iterator<Item = (&'a MemberId, PartitionSet)>) -> Vec<Vec<MemberId>> {
    let mut members = vec![Vec::new(); PARTITIONS];
    for (member, partitions) in shares {
        partitions.iter().for_each(|partition| members[partition.index()].push(member.clone()));
    }
    members
}

#[cfg(test)]
impl Ring {
    /// As `a` sees placements whose members are named by one letter each, and own everything.
    pub fn of_letters(current: &str, next: Option<&str>) -> Self {
        let owners = |members: &str| Owners {
            replication_factor: members.len(),
            majority: members.len() / 2 + 1,
            own: if members.contains('a') { PartitionSet::ALL } else { PartitionSet::NONE },
            by_partition: vec![members.chars().map(|name| name.to_string().parse().unwrap()).collect(); PARTITIONS],
        };
        Self { current: owners(current), next: next.map(owners), proposers: Vec::new() }
    }
}

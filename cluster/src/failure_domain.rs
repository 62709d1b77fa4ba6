//! Machines and zones: the groups of members that fail together.

use std::{collections::BTreeSet, fmt};

use serde::{Deserialize, Serialize};

use crate::{
    PartitionSet,
    layout::{Placement, Slot},
};

/// Where a member runs, as far as that is known.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Location {
    pub zone: Option<String>,
    pub machine: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "lowercase")]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub enum DomainKind {
    Machine,
    Zone,
}

/// One machine or one zone.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct FailureDomain {
    pub kind: DomainKind,
    pub name: String,
}

impl DomainKind {
    pub fn as_str(self) -> &'static str {
        match self {
            DomainKind::Machine => "machine",
            DomainKind::Zone => "zone",
        }
    }
}

impl fmt::Display for FailureDomain {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "the {} {}", self.kind.as_str(), self.name)
    }
}

impl Location {
    pub fn name(&self, kind: DomainKind) -> Option<&str> {
        match kind {
            DomainKind::Machine => self.machine.as_deref(),
            DomainKind::Zone => self.zone.as_deref(),
        }
    }

    pub fn domains(&self) -> impl Iterator<Item = FailureDomain> {
        let named = |kind| Some(FailureDomain { kind, name: self.name(kind)?.into() });
        [DomainKind::Machine, DomainKind::Zone].into_iter().filter_map(named)
    }
}

impl Slot {
    pub fn location(&self) -> Location {
        Location { zone: self.zone.clone(), machine: self.machine.clone() }
    }

    pub fn set_location(&mut self, location: Location) {
        (self.zone, self.machine) = (location.zone, location.machine);
    }
}

impl Placement {
    /// The machines, and then the zones, without which some partition has no majority of its owners.
    pub fn single_points_of_failure(&self) -> Vec<FailureDomain> {
        let locations: Vec<_> = self.slots.iter().map(Slot::location).collect();
        let is_vital = |domain: &FailureDomain| {
            let slots = self.slots.iter().zip(&locations);
            let outside = slots.filter(|(_, location)| location.name(domain.kind) != Some(&domain.name));
            PartitionSet::in_at_least(self.majority(), outside.map(|(slot, _)| slot.partitions)) != PartitionSet::ALL
        };
        let domains: BTreeSet<_> = locations.iter().flat_map(Location::domains).collect();
        domains.into_iter().filter(is_vital).collect()
    }
}

/// For a message to a person: "the machine a or the zone b".
pub fn list(domains: &[FailureDomain]) -> String {
    domains.iter().map(ToString::to_string).collect::<Vec<_>>().join(" or ")
}

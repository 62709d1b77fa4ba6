//! What the client knows of the cluster, and the order in which it tries servers.

use std::{collections::BTreeMap, sync::Arc};

use understudy_cluster::{Layout, MemberId, Partition, Role, api::LayoutInfo};

use crate::transport::{Health, Server};

/// Where requests go first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Routing {
    /// To a replica of the key that is known to be reachable, which saves a hop; otherwise to an endpoint.
    #[default]
    Direct,
    /// To an endpoint, and to members only when none serves. Suits short-lived programs, as nothing is probed.
    EndpointFirst,
    /// To the endpoints alone.
    EndpointOnly,
}

pub(crate) struct Routes {
    pub routing: Routing,
    endpoints: Vec<Arc<Server>>,
    layout: Option<Layout>,
    members: BTreeMap<MemberId, Arc<Server>>,
}

/// What a server is to a request, from best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Standing {
    Replica,
    Endpoint,
    Active,
    Standby,
}

impl Routes {
    pub fn new(endpoints: Vec<Arc<Server>>, routing: Routing) -> Self {
        Self { routing, endpoints, layout: None, members: BTreeMap::new() }
    }

    pub fn has_layout(&self) -> bool {
        self.layout.is_some()
    }

    pub fn has_feature(&self, name: &str) -> bool {
        self.layout.as_ref().is_some_and(|layout| layout.features.contains(name))
    }

    /// Takes in what `source` said, unless it is older than what is known.
    pub fn learn(&mut self, source: &Server, info: LayoutInfo) {
        let LayoutInfo { layout, addresses, .. } = info;
        match &self.layout {
            // The cluster behind the endpoint was made anew.
            Some(known) if known.cluster_id != layout.cluster_id => self.members.clear(),
            Some(known) if known.version > layout.version => return,
            _ => {}
        }
        self.members.retain(|id, _| layout.members.contains_key(id));
        for (id, address) in addresses {
            if layout.members.contains_key(&id) && self.members.get(&id).is_none_or(|known| known.address != address) {
                self.members.insert(id, Arc::new(source.member(address, layout.cluster_id)));
            }
        }
        self.layout = Some(layout);
    }

    /// The servers that would be preferred if they turned out to be up.
    pub fn worth_probing(&self) -> Vec<Arc<Server>> {
        let endpoints = self.endpoints.iter().filter(|endpoint| endpoint.health() == Health::Down);
        let members = self.members.iter().filter(|(id, server)| {
            self.routing == Routing::Direct
                && server.health() != Health::Up
                && self.standing(id, None) == Standing::Active
        });
        endpoints.chain(members.map(|(_, server)| server)).cloned().collect()
    }

    /// Every server, best first. A partition keeps to one replica, so that reads at `one` tend to see earlier writes.
    /// That replica is its proposer, which saves a linearizable write a hop.
    pub fn candidates(&self, partition: Option<Partition>) -> Vec<Arc<Server>> {
        let partition = partition.filter(|_| self.routing == Routing::Direct);
        let endpoints = self.endpoints.iter().map(|server| (Standing::Endpoint, server));
        let members = self.members.iter().map(|(id, server)| (self.standing(id, partition), server));
        let mut ranked: Vec<_> = members.chain(endpoints).collect();
        ranked.sort_by_key(|(standing, _)| *standing);

        let replicas = ranked.partition_point(|(standing, _)| *standing == Standing::Replica);
        if let Some((layout, partition)) = self.layout.as_ref().zip(partition) {
            let order: Vec<_> = layout.proposers(partition).into_iter().flat_map(|id| self.members.get(id)).collect();
            ranked[..replicas].sort_by_key(|(_, server)| order.iter().position(|it| Arc::ptr_eq(it, server)));
        }
        // An endpoint is presumed to work until it fails; a member's address has to prove itself.
        ranked.sort_by_cached_key(|(standing, server)| match (standing, server.health()) {
            (Standing::Endpoint, Health::Untried) => Health::Up,
            (Standing::Standby, _) => Health::Down,
            (_, health) => health,
        });
        ranked.into_iter().map(|(_, server)| server.clone()).collect()
    }

    fn standing(&self, member: &MemberId, partition: Option<Partition>) -> Standing {
        let Some(layout) = self.layout.as_ref().filter(|layout| layout.role_of(member) == Role::Active) else {
            return Standing::Standby;
        };
        // During a change, only an owner in both placements is sure to have the data.
        let owns = |partition| layout.placements().all(|placement| placement.owned_by(member).contains(partition));
        if partition.is_some_and(owns) { Standing::Replica } else { Standing::Active }
    }
}

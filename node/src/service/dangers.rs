//! What keeps the cluster from serving or from failing over, as far as this member can see.

use understudy_cluster::{MemberId, PARTITIONS, PartitionSet, api::Danger, capability::CONTROLLER_PRESENCE, ids};

use super::Service;
use crate::replication::ClusterView;

pub(super) const RESTORING: &str =
    "The cluster is being restored from a backup, and serves no keys until that is whole.";

impl Service {
    /// The gravest first.
    pub fn dangers(&self, view: &ClusterView) -> Vec<Danger> {
        let id = self.coordinator.replica.id();
        let has_no_controller =
            view.layout.features.contains(CONTROLLER_PRESENCE) && self.membership.sees_a_controller() == Some(false);
        let dangers = [
            ("quorum_lost", lost_quorum(view)),
            ("disk_full", self.full_volumes(view)),
            ("restoring", view.layout.restoring.then(|| RESTORING.into())),
            (
                "zookeeper_unreachable",
                (self.membership.is_connected() == Some(false))
                    .then(|| format!("{id} cannot reach ZooKeeper. While that is down, no standby can take over.")),
            ),
            (
                "no_controller",
                has_no_controller.then(|| "No controller is running, so no standby can take over.".into()),
            ),
        ];
        dangers
            .into_iter()
            .filter_map(|(kind, message)| Some(Danger { kind: kind.into(), message: message? }))
            .collect()
    }

    fn full_volumes(&self, view: &ClusterView) -> Option<String> {
        let replica = &self.coordinator.replica;
        let peers = view.all_peers().filter(|peer| peer.is_full()).map(|peer| &peer.id);
        let mut full: Vec<_> = peers.chain(replica.is_full().then(|| replica.id())).collect();
        full.sort_by(|left, right| left.natural_cmp(right));
        (!full.is_empty()).then(|| {
            format!(
                "The volume is full on {}. A full member stores no values and replaces no other, but serves reads and \
                 deletes. Delete keys, or enlarge the volume.",
                ids::list(full),
            )
        })
    }
}

fn lost_quorum(view: &ClusterView) -> Option<String> {
    let own = if view.status.phase.is_verified() { view.status.complete } else { PartitionSet::NONE };
    let current = &view.layout.current;
    let votes_in = |member: &MemberId| view.peer(member).map_or(own, |peer| peer.votes_in());
    // A new owner counts while it is still being filled.
    let is_up = |member: &MemberId| view.peer(member).is_none_or(|peer| peer.is_reachable());
    let answers_in = |member: &MemberId| if is_up(member) { PartitionSet::ALL } else { PartitionSet::NONE };
    let next = view.layout.target();
    let lost = PartitionSet::ALL
        - (current.vouched_for(current.majority(), votes_in) & next.vouched_for(next.majority(), answers_in));
    let is_missing = |member: &&MemberId| {
        let missing = (current.owned_by(member) - votes_in(member)) | (next.owned_by(member) - answers_in(member));
        !(missing & lost).is_empty()
    };
    (!lost.is_empty()).then(|| {
        format!(
            "The quorum is lost for {} of {PARTITIONS} partitions, so quorum and linearizable requests for their keys \
             fail. Down, out of reach or still refilling: {}.",
            lost.len(),
            ids::list(view.layout.members.keys().filter(is_missing)),
        )
    })
}

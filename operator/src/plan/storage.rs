//! What to change on a cluster's claims, and what to say of them.

use serde_json::Value;
use understudy_cluster::{MemberId, controller::Report, layout::Duty};

use crate::{
    build,
    cluster::{Cluster, Component},
    crd::{Retention, Size},
};

#[derive(Clone, Debug, PartialEq)]
pub struct Claim {
    pub name: String,
    pub uid: String,
    pub component: Component,
    pub bound: bool,
    pub requested: Size,
    /// The claim's owner references.
    pub owners: Vec<Value>,
}

pub fn wanted_size(cluster: &Cluster, component: Component) -> &Size {
    if component == Component::Zookeeper { &cluster.spec.zookeeper.storage.size } else { &cluster.spec.storage.size }
}

/// Kubernetes lets only a bound claim grow.
pub fn must_grow(cluster: &Cluster, claim: &Claim) -> bool {
    claim.bound && claim.requested.get() < wanted_size(cluster, claim.component).get()
}

/// The owners that the claim should have instead. They are the KvCluster and not the StatefulSet, whose own retention
/// policy would destroy the data when someone deletes only the StatefulSet.
pub fn new_owners(cluster: &Cluster, claim: &Claim) -> Option<Vec<Value>> {
    let is_ours = |owner: &Value| owner["uid"] == cluster.uid.as_str();
    let should_be_ours = cluster.spec.storage.retention == Retention::Delete;
    (claim.owners.iter().any(is_ours) != should_be_ours).then(|| {
        let others = claim.owners.iter().filter(|owner| !is_ours(owner)).cloned();
        others.chain(should_be_ours.then(|| build::reference(&cluster.name, &cluster.uid))).collect()
    })
}

/// The size that all members' claims have, up to the spec's.
pub fn accepted_size<'a>(cluster: &'a Cluster, claims: &'a [Claim]) -> &'a Size {
    let sizes = claims.iter().filter(|claim| claim.component == Component::Store).map(|claim| &claim.requested);
    sizes.fold(&cluster.spec.storage.size, |least, size| if size.get() < least.get() { size } else { least })
}

/// A member knows only its filesystem's size, and some provisioners share one filesystem between all their volumes.
pub fn undersized_standbys(report: &Report, volume_bytes: u64) -> Vec<MemberId> {
    if report.mirror_volume_bytes <= volume_bytes {
        return report.undersized_standbys.clone();
    }
    let members = report.layout.iter().flat_map(|layout| &layout.members);
    members.filter(|(_, member)| member.duty == Duty::Mirror).map(|(id, _)| id.clone()).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn claim(size: &'static str, owners: Vec<Value>) -> Claim {
        let (name, uid) = ("data-demo-0".to_owned(), "claim-1".to_owned());
        Claim { name, uid, component: Component::Store, bound: true, requested: Size::literal(size), owners }
    }

    #[test]
    fn only_a_bound_claim_below_the_wanted_size_grows() {
        let cluster = Cluster::example(json!({"storage": {"size": "2Gi"}}));
        assert!(must_grow(&cluster, &claim("1Gi", vec![])));
        assert!(!must_grow(&cluster, &Claim { bound: false, ..claim("1Gi", vec![]) }));
        assert!(!must_grow(&cluster, &claim("2048Mi", vec![])));
        assert!(!must_grow(&cluster, &claim("3Gi", vec![])));
    }

    #[test]
    fn retention_adds_and_removes_only_the_clusters_own_reference() {
        let (retain, other) = (Cluster::example(json!({})), json!({"uid": "other"}));
        let delete = Cluster::example(json!({"storage": {"retention": "Delete"}}));
        assert_eq!(new_owners(&retain, &claim("1Gi", vec![other.clone()])), None);
        let owners = new_owners(&delete, &claim("1Gi", vec![other.clone()])).unwrap();
        assert_eq!(owners.len(), 2);
        assert_eq!(new_owners(&delete, &claim("1Gi", owners.clone())), None);
        assert_eq!(new_owners(&retain, &claim("1Gi", owners)), Some(vec![other]));
    }
}

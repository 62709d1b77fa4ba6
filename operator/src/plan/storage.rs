//! What to change on a cluster's claims, and what to say of them.

use k8s_openapi::{
    api::{
        apps::v1::StatefulSet,
        core::v1::{PersistentVolumeClaim, PersistentVolumeClaimSpec},
    },
    apimachinery::pkg::apis::meta::v1::OwnerReference,
    jiff::Timestamp,
};
use understudy_cluster::{MemberId, controller::Report, layout::Duty};

use crate::{
    build::metadata,
    cluster::{Cluster, Component, Set},
    crd::{Retention, Size},
};

#[derive(Clone, Debug, PartialEq)]
pub struct Claim {
    pub name: String,
    pub uid: String,
    pub resource_version: String,
    pub created: Timestamp,
    pub set: Set,
    pub ordinal: u32,
    pub bound: bool,
    /// It has never had a volume.
    pub pending: bool,
    /// Its volume is to come from a snapshot, or to be one that exists, so it stands for data even while pending.
    pub has_source: bool,
    pub class: Option<String>,
    pub requested: Size,
    pub owners: Vec<OwnerReference>,
}

/// Kubernetes lets only a bound claim grow.
pub fn must_grow(cluster: &Cluster, claim: &Claim) -> bool {
    claim.bound && claim.requested.get() < cluster.volume(claim.set.component()).0.get()
}

pub fn claim_template(live: &StatefulSet) -> Option<&PersistentVolumeClaim> {
    live.spec.as_ref()?.volume_claim_templates.as_ref()?.first()
}

/// Whether a live StatefulSet makes claims of another class than the spec's, or larger ones. Smaller ones grow later.
pub fn makes_wrong_claims(cluster: &Cluster, set: Set, live: &StatefulSet) -> bool {
    let Some(claim) = claim_template(live).and_then(|template| template.spec.as_ref()) else { return false };
    let (size, class) = cluster.volume(set.component());
    claim.storage_class_name.as_deref() != class || requested_size(claim).is_some_and(|it| is_larger(&it, size))
}

/// A size with a fraction, such as 4.1G, may be read a byte short of what the API server makes of it.
fn is_larger(stored: &Size, wanted: &Size) -> bool {
    stored.get().saturating_sub(1) > wanted.get()
}

pub fn requested_size(claim: &PersistentVolumeClaimSpec) -> Option<Size> {
    claim.resources.as_ref()?.requests.as_ref()?.get("storage")?.0.clone().try_into().ok()
}

/// Whether a claim holds nothing, and its StatefulSet, made at `set_created`, would now make a different one.
pub fn must_be_replaced(cluster: &Cluster, claim: &Claim, set_created: Timestamp) -> bool {
    let (size, class) = cluster.volume(claim.set.component());
    let has_wrong_class = match class {
        Some(class) => claim.class.as_deref() != Some(class),
        // Kubernetes fills in the default class, so only its age tells a claim that asked for another.
        None => claim.class.is_some() && claim.created < set_created,
    };
    // An admission policy may change the claims that the present set makes, and those would be replaced for ever.
    let is_older = claim.created <= set_created;
    claim.pending && !claim.has_source && is_older && (has_wrong_class || is_larger(&claim.requested, size))
}

/// Whether each pod that the spec asks for has a volume.
pub fn are_all_bound(cluster: &Cluster, claims: &[Claim], component: Component) -> bool {
    let has_volume = |set, ordinal| claims.iter().any(|it| (it.set, it.ordinal) == (set, ordinal) && !it.pending);
    let mut sets = cluster.sets().filter(|set| set.component() == component);
    sets.all(|set| (0..cluster.wanted(set)).all(|ordinal| has_volume(set, ordinal)))
}

/// The owners that the claim should have instead. They are the KvCluster and not the StatefulSet, whose own retention
/// policy would destroy the data when someone deletes only the StatefulSet.
pub fn new_owners(cluster: &Cluster, claim: &Claim) -> Option<Vec<OwnerReference>> {
    let is_ours = |owner: &OwnerReference| owner.uid == cluster.uid;
    let should_be_ours = cluster.spec.storage.retention == Retention::Delete;
    (claim.owners.iter().any(is_ours) != should_be_ours).then(|| {
        let others = claim.owners.iter().filter(|owner| !is_ours(owner)).cloned();
        others.chain(should_be_ours.then(|| metadata::owner(cluster))).collect()
    })
}

/// The size that all members' claims have, up to the spec's.
pub fn accepted_size<'a>(cluster: &'a Cluster, claims: &'a [Claim]) -> &'a Size {
    let sizes = claims.iter().filter(|claim| claim.set.component() == Component::Store).map(|claim| &claim.requested);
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
    use serde_json::{Value, json};

    use super::*;

    fn claim(size: &'static str, owners: Vec<OwnerReference>) -> Claim {
        let [name, uid, resource_version] = ["data-demo-0", "claim-1", "1"].map(String::from);
        let created = "2030-01-01T00:00:00Z".parse().unwrap();
        let (set, requested, class) = (Set::Active, Size::literal(size), Some("typo".into()));
        Claim {
            name,
            uid,
            resource_version,
            created,
            set,
            ordinal: 0,
            bound: true,
            pending: false,
            has_source: false,
            class,
            requested,
            owners,
        }
    }

    #[test]
    fn only_a_claim_that_never_had_a_volume_is_replaced() {
        let (bound, later) = (claim("1Gi", vec![]), "2030-01-01T00:00:01Z".parse().unwrap());
        let pending = Claim { bound: false, pending: true, ..bound.clone() };
        let from_snapshot = Claim { has_source: true, ..pending.clone() };
        let replaces = |storage: Value, claim, set_created| {
            must_be_replaced(&Cluster::example(json!({"storage": storage})), claim, set_created)
        };
        for changed in
            [json!({"storageClassName": "fast"}), json!({"storageClassName": "typo", "size": "1Mi"}), json!({})]
        {
            assert!(replaces(changed.clone(), &pending, later) && !replaces(changed.clone(), &bound, later));
            assert!(!replaces(changed.clone(), &from_snapshot, later));
            assert!(!replaces(changed, &pending, Timestamp::UNIX_EPOCH), "the present set made it");
        }
        assert!(!replaces(json!({"storageClassName": "typo", "size": "2Gi"}), &pending, later));
        assert!(!replaces(json!({}), &pending, pending.created), "it was given the default class");
    }

    #[test]
    fn a_size_is_not_taken_for_another_as_the_api_server_writes_it() {
        for (size, stored, is_wrong) in
            [("4.1G", "4100M", false), ("1.1Gi", "1181116006400m", false), ("1G", "1Gi", true)]
        {
            let claim = json!({"spec": {"resources": {"requests": {"storage": stored}}}});
            let (cluster, live) = (
                Cluster::example(json!({"storage": {"size": size}})),
                serde_json::from_value(json!({"spec": {"volumeClaimTemplates": [claim]}})).unwrap(),
            );
            assert_eq!(makes_wrong_claims(&cluster, Set::Active, &live), is_wrong, "{size}");
        }
    }

    #[test]
    fn claims_count_as_bound_when_each_wanted_pod_has_a_volume() {
        let cluster = Cluster::example(json!({"replicas": 2, "standby": {"replicas": 0}}));
        let at = |ordinal, pending| Claim { ordinal, pending, ..claim("1Gi", vec![]) };
        let are_bound = |claims: &[Claim]| are_all_bound(&cluster, claims, Component::Store);
        assert!(are_bound(&[at(0, false), at(1, false), at(2, true)]));
        assert!(!are_bound(&[at(0, false), at(1, true)]));
        assert!(!are_bound(&[at(0, false)]), "a quota may have refused the other");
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
        let (retain, other) =
            (Cluster::example(json!({})), OwnerReference { uid: "other".into(), ..Default::default() });
        let delete = Cluster::example(json!({"storage": {"retention": "Delete"}}));
        assert_eq!(new_owners(&retain, &claim("1Gi", vec![other.clone()])), None);
        let owners = new_owners(&delete, &claim("1Gi", vec![other.clone()])).unwrap();
        assert_eq!(owners.len(), 2);
        assert_eq!(new_owners(&delete, &claim("1Gi", owners.clone())), None);
        assert_eq!(new_owners(&retain, &claim("1Gi", owners)), Some(vec![other]));
    }
}

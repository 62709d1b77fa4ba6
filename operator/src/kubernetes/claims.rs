//! Grows a cluster's claims, replaces those that never got a volume, and ties them to the cluster when they are to be
//! deleted with it.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use anyhow::Context;
use k8s_openapi::{
    api::{apps::v1::StatefulSet, core::v1::PersistentVolumeClaim},
    jiff::Timestamp,
};
use kube::ResourceExt;
use serde_json::json;

use super::{api, worker::Shared};
use crate::{
    cluster::{Cluster, Set},
    crd::Size,
    plan::{
        pods::PodFacts,
        problem::{Problem, Reason},
        status::Findings,
        storage::{self, Claim},
    },
};

/// A class can be given the right to expand later, and nothing tells us.
pub const ASK_AGAIN_AFTER: Duration = Duration::from_secs(60);
/// Before the pod's name.
pub const PREFIX: &str = "data-";

#[derive(Default)]
pub struct Claims {
    /// By the claim's uid and the bytes asked for.
    refusals: HashMap<(String, u64), (Instant, Problem<Reason>)>,
}

impl Claims {
    pub async fn reconcile(
        &mut self,
        shared: &Shared,
        cluster: &Cluster,
        claims: &[Claim],
        findings: &mut Findings,
    ) -> anyhow::Result<()> {
        self.refusals.retain(|_, (at, _)| at.elapsed() < ASK_AGAIN_AFTER);
        for claim in claims {
            if let Some(owners) = storage::new_owners(cluster, claim) {
                let change = json!({"metadata": {"ownerReferences": owners}});
                let patched = shared.requests.merge_patch(&api::claims(), &claim.name, &claim.uid, change).await;
                patched.with_context(|| format!("setting the retention of the claim {}", claim.name))?;
            }
            if storage::must_grow(cluster, claim) {
                let problem = self.grow(shared, claim, cluster.volume(claim.set.component()).0).await?;
                findings.storage.get_or_insert(problem);
            }
        }
        findings.storage_size = Some(storage::accepted_size(cluster, claims).to_string());
        Ok(())
    }

    async fn grow(&mut self, shared: &Shared, claim: &Claim, size: &Size) -> anyhow::Result<Problem<Reason>> {
        let Claim { name, uid, requested, .. } = claim;
        let key = (uid.clone(), size.get());
        if let Some((_, problem)) = self.refusals.get(&key) {
            return Ok(problem.clone());
        }
        let change = json!({"spec": {"resources": {"requests": {"storage": size}}}});
        match shared.requests.merge_patch(&api::claims(), name, uid, change).await {
            Ok(()) => Ok(Problem::new(Reason::Expanding, format!("expanding the claims to {size}"))),
            Err(error) if api::is_not_admitted(&error) => {
                let advice = format!("set allowVolumeExpansion on its class, or put the size back to {requested}");
                let problem =
                    Problem::new(Reason::CannotExpand, format!("{name} cannot grow to {size}; {advice} ({error})"));
                shared.requests.record_event(true, &problem.reason.to_string(), &problem.message).await;
                self.refusals.insert(key, (Instant::now(), problem.clone()));
                Ok(problem)
            }
            Err(error) => Err(error.context(format!("expanding the claim {name}"))),
        }
    }
}

pub fn of(shared: &Shared, cluster: &Cluster) -> Vec<Claim> {
    shared.cache.claims.of(&shared.key).iter().filter_map(|claim| read(cluster, claim)).collect()
}

/// Deletes the pending claims of an earlier spec, and their pods, so that the StatefulSets make both again.
pub async fn replace_outdated(
    shared: &Shared,
    cluster: &Cluster,
    claims: &[Claim],
    sets: &[(Set, StatefulSet)],
    pods: &[PodFacts],
) -> anyhow::Result<()> {
    for (set, live) in sets.iter().filter(|(set, live)| !storage::makes_wrong_claims(cluster, *set, live)) {
        let created = live.creation_timestamp().map_or(Timestamp::MIN, |time| time.0);
        for claim in claims.iter().filter(|it| it.set == *set && storage::must_be_replaced(cluster, it, created)) {
            let Claim { name, uid, resource_version, .. } = claim;
            // The version makes sure that it has not been bound since.
            let deleted = shared.requests.delete_unchanged(&api::claims(), name, uid, resource_version).await;
            deleted.with_context(|| format!("deleting the pending claim {name}"))?;
            for pod in pods.iter().filter(|pod| name.strip_prefix(PREFIX) == Some(&pod.name) && !pod.running) {
                let deleted = shared.requests.delete(&api::pods(), &pod.name, &pod.uid).await;
                deleted.with_context(|| format!("deleting the pod {}", pod.name))?;
            }
            let message = format!("replacing {name}, which never had a volume and is not as the spec asks");
            shared.requests.record_event(false, "ReplacingClaim", &message).await;
        }
    }
    Ok(())
}

/// Only a claim that one of the cluster's StatefulSets would mount, whatever else has been given its labels.
fn read(cluster: &Cluster, claim: &PersistentVolumeClaim) -> Option<Claim> {
    let metadata = &claim.metadata;
    let name = metadata.name.as_deref().filter(|_| metadata.deletion_timestamp.is_none())?;
    let pod = name.strip_prefix(PREFIX)?;
    let (set, ordinal) = cluster.sets().find_map(|set| Some((set, cluster.ordinal(set, pod)?)))?;
    let (spec, phase) = (claim.spec.as_ref()?, claim.status.as_ref().and_then(|status| status.phase.as_deref()));
    Some(Claim {
        name: name.into(),
        uid: claim.uid()?,
        resource_version: claim.resource_version()?,
        created: claim.creation_timestamp()?.0,
        set,
        ordinal,
        bound: phase == Some("Bound"),
        pending: phase == Some("Pending") && spec.volume_name.is_none(),
        has_source: spec.data_source.is_some() || spec.data_source_ref.is_some() || spec.selector.is_some(),
        class: spec.storage_class_name.clone(),
        requested: storage::requested_size(spec)?,
        owners: claim.owner_references().to_vec(),
    })
}

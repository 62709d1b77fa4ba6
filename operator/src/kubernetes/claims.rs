//! Grows a cluster's claims, replaces those that never got a volume, and ties them to the cluster when they are to be
//! deleted with it.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use anyhow::Context;
use serde_json::{Value, json};

use super::{api, scope::Shared};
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
const PREFIX: &str = "data-";

#[derive(Default)]
pub struct Claims {
    /// By the claim's uid and the bytes asked for.
    refusals: HashMap<(String, u64), (Instant, Problem<Reason>)>,
}

impl Claims {
    pub async fn tend(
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
                let patched = shared.requests.amend(&api::claims(), &claim.name, &claim.uid, change).await;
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
        match shared.requests.amend(&api::claims(), name, uid, change).await {
            Ok(()) => Ok(Problem::new(Reason::Expanding, format!("expanding the claims to {size}"))),
            Err(error) if api::has_code(&error, 403) || api::has_code(&error, 422) => {
                let advice = format!("set allowVolumeExpansion on its class, or put the size back to {requested}");
                let problem =
                    Problem::new(Reason::CannotExpand, format!("{name} cannot grow to {size}; {advice} ({error})"));
                shared.requests.tell(true, &problem.reason.to_string(), &problem.message).await;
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
    sets: &[(Set, Value)],
    pods: &[PodFacts],
) -> anyhow::Result<()> {
    for (set, live) in sets.iter().filter(|(set, live)| !storage::makes_wrong_claims(cluster, *set, live)) {
        let created = live["metadata"]["creationTimestamp"].as_str().unwrap_or_default();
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
            shared.requests.tell(false, "ReplacingClaim", &message).await;
        }
    }
    Ok(())
}

/// Only a claim that one of the cluster's StatefulSets would mount, whatever else has been given its labels.
fn read(cluster: &Cluster, claim: &Value) -> Option<Claim> {
    let metadata = &claim["metadata"];
    let name = metadata["name"].as_str().filter(|_| metadata["deletionTimestamp"].is_null())?;
    let pod = name.strip_prefix(PREFIX)?;
    let (set, ordinal) = cluster.sets().find_map(|set| Some((set, cluster.ordinal(set, pod)?)))?;
    let (spec, phase) = (&claim["spec"], &claim["status"]["phase"]);
    Some(Claim {
        name: name.into(),
        uid: metadata["uid"].as_str()?.into(),
        resource_version: metadata["resourceVersion"].as_str()?.into(),
        created: metadata["creationTimestamp"].as_str()?.into(),
        set,
        ordinal,
        bound: phase == "Bound",
        pending: phase == "Pending" && spec["volumeName"].is_null(),
        has_source: ["dataSource", "dataSourceRef", "selector"].iter().any(|field| !spec[field].is_null()),
        class: spec["storageClassName"].as_str().map(Into::into),
        requested: storage::requested_size(spec)?,
        owners: metadata["ownerReferences"].as_array().cloned().unwrap_or_default(),
    })
}

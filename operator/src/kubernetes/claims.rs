//! Grows a cluster's claims, and ties them to the cluster when they are to be deleted with it.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use anyhow::Context;
use serde_json::{Value, json};

use super::{api, scope::Shared};
use crate::{
    cluster::Cluster,
    crd::Size,
    plan::{
        status::{Findings, Problem},
        storage::{self, Claim},
    },
};

/// A class can be given the right to expand later, and nothing tells us.
pub const ASK_AGAIN_AFTER: Duration = Duration::from_secs(60);
const KIND: &str = "PersistentVolumeClaim";

#[derive(Default)]
pub struct Claims {
    /// By the claim's uid and the bytes asked for.
    refusals: HashMap<(String, u64), (Instant, Problem)>,
}

impl Claims {
    pub async fn tend(&mut self, shared: &Shared, cluster: &Cluster, findings: &mut Findings) -> anyhow::Result<()> {
        self.refusals.retain(|_, (at, _)| at.elapsed() < ASK_AGAIN_AFTER);
        let live = shared.cache.claims.of(&shared.key);
        let claims: Vec<_> = live.iter().filter_map(|claim| read(cluster, claim)).collect();
        for claim in &claims {
            if let Some(owners) = storage::new_owners(cluster, claim) {
                let change = json!({"metadata": {"ownerReferences": owners}});
                let patched = shared.requests.amend(KIND, &claim.name, &claim.uid, change).await;
                patched.with_context(|| format!("setting the retention of the claim {}", claim.name))?;
            }
            if storage::must_grow(cluster, claim) {
                let problem = self.grow(shared, claim, storage::wanted_size(cluster, claim.component)).await?;
                findings.storage.get_or_insert(problem);
            }
        }
        findings.storage_size = Some(storage::accepted_size(cluster, &claims).to_string());
        Ok(())
    }

    async fn grow(&mut self, shared: &Shared, claim: &Claim, size: &Size) -> anyhow::Result<Problem> {
        let Claim { name, uid, requested, .. } = claim;
        let key = (uid.clone(), size.get());
        if let Some((_, problem)) = self.refusals.get(&key) {
            return Ok(problem.clone());
        }
        let change = json!({"spec": {"resources": {"requests": {"storage": size}}}});
        match shared.requests.amend(KIND, name, uid, change).await {
            Ok(()) => Ok(Problem::new("Expanding", format!("expanding the claims to {size}"))),
            Err(error) if api::has_code(&error, 403) || api::has_code(&error, 422) => {
                let advice = format!("set allowVolumeExpansion on its class, or put the size back to {requested}");
                let problem = Problem::new("CannotExpand", format!("{name} cannot grow to {size}; {advice} ({error})"));
                shared.requests.tell(true, &problem.reason, &problem.message).await;
                self.refusals.insert(key, (Instant::now(), problem.clone()));
                Ok(problem)
            }
            Err(error) => Err(error.context(format!("expanding the claim {name}"))),
        }
    }
}

/// Only a claim that one of the cluster's StatefulSets would mount, whatever else has been given its labels.
fn read(cluster: &Cluster, claim: &Value) -> Option<Claim> {
    let metadata = &claim["metadata"];
    let name = metadata["name"].as_str().filter(|_| metadata["deletionTimestamp"].is_null())?;
    let pod = name.strip_prefix("data-")?;
    Some(Claim {
        name: name.into(),
        uid: metadata["uid"].as_str()?.into(),
        component: cluster.sets().find(|set| cluster.ordinal(*set, pod).is_some())?.component(),
        bound: claim["status"]["phase"] == "Bound",
        requested: claim["spec"]["resources"]["requests"]["storage"].as_str()?.to_owned().try_into().ok()?,
        owners: metadata["ownerReferences"].as_array().cloned().unwrap_or_default(),
    })
}

//! Applies a cluster's objects: only those that changed, and never one that belongs to someone else.

use std::{
    collections::HashMap,
    hash::{DefaultHasher, Hash, Hasher},
};

use anyhow::Context;
use serde_json::Value;

use super::{api, scope::Shared};
use crate::build::{Kind, Object};

/// The kinds that a change of the spec can make needless. Secrets stay, since pods that are yet to roll mount them.
const OPTIONAL: [Kind; 4] = [Kind::NetworkPolicy, Kind::PodDisruptionBudget, Kind::CronJob, Kind::Job];

#[derive(Debug, thiserror::Error)]
#[error("the {kind:?} {name} exists and is not this KvCluster's; delete it, or give the cluster another name")]
pub struct NotOurs {
    kind: Kind,
    name: String,
}

pub struct Objects<'a> {
    shared: &'a Shared,
    /// Digests of what was last sent, and of what the API server made of it. While both hold there is nothing to do.
    applied: HashMap<(Kind, String), (u64, u64)>,
}

impl<'a> Objects<'a> {
    pub fn new(shared: &'a Shared) -> Self {
        Self { shared, applied: HashMap::new() }
    }

    /// Asks the API server about an object that the watch does not have, since it may only lack our labels.
    pub async fn live(&self, kind: Kind, name: &str) -> anyhow::Result<Option<Value>> {
        let live = match self.shared.cache.owned(kind).get(&self.shared.key.0, name) {
            Some(cached) => Some(cached),
            None => {
                self.shared.requests.get(kind, name).await.with_context(|| format!("reading the {kind:?} {name}"))?
            }
        };
        match live {
            Some(live) if !self.shared.owns(&live) => Err(NotOurs { kind, name: name.into() }.into()),
            live => Ok(live),
        }
    }

    /// Returns the object as it then is.
    pub async fn apply(&mut self, object: &Object) -> anyhow::Result<Value> {
        let Object { kind, name, body } = object;
        let (key, wanted) = ((*kind, name.clone()), digest(body));
        let live = self.live(*kind, name).await?;
        if let Some(live) = live.filter(|live| self.applied.get(&key) == Some(&(wanted, digest(live)))) {
            return Ok(live);
        }
        let live = self.shared.requests.apply(*kind, name, body).await;
        let live = live.with_context(|| format!("applying the {kind:?} {name}"))?;
        self.applied.insert(key, (wanted, digest(&live)));
        Ok(live)
    }

    pub async fn delete_all_but(&self, wanted: &[Object]) -> anyhow::Result<()> {
        for kind in OPTIONAL {
            for live in
                self.shared.cache.owned(kind).of(&self.shared.key).into_iter().filter(|live| self.shared.owns(live))
            {
                let [name, uid] = ["name", "uid"].map(|field| live["metadata"][field].as_str().unwrap_or_default());
                if !wanted.iter().any(|object| object.kind == kind && object.name == name) {
                    let deleted = self.shared.requests.delete(&api::owned_resource(kind), name, uid).await;
                    deleted.with_context(|| format!("deleting the {kind:?} {name}"))?;
                }
            }
        }
        Ok(())
    }
}

/// Covers what a person can edit, and not the status, which changes by itself.
fn digest(object: &Value) -> u64 {
    let (metadata, mut hasher) = (&object["metadata"], DefaultHasher::new());
    [&metadata["uid"], &metadata["labels"], &metadata["annotations"], &object["spec"], &object["data"]]
        .hash(&mut hasher);
    hasher.finish()
}

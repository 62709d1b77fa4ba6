//! Applies a cluster's objects: only those that changed, and never one that belongs to someone else.

use std::{
    collections::HashMap,
    hash::{DefaultHasher, Hash, Hasher},
    sync::Arc,
};

use anyhow::Context;
use kube::{Resource, ResourceExt};
use serde::Serialize;
use serde_json::json;

use super::{api, cache::Owned, worker::Shared};

#[derive(Debug, thiserror::Error)]
#[error("the {kind} {name} exists and is not this KvCluster's; delete it, or give the cluster another name")]
pub struct NotOurs {
    kind: String,
    name: String,
}

pub struct Objects {
    shared: Arc<Shared>,
    /// Digests of what was last sent, and of what the API server made of it. While both hold there is nothing to do.
    applied: HashMap<(String, String), (u64, u64)>,
}

impl Objects {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self { shared, applied: HashMap::new() }
    }

    /// Asks the API server about an object that the watch does not have, since it may only lack our labels.
    pub async fn live<K: Owned>(&self, name: &str) -> anyhow::Result<Option<K>> {
        let kind = <K as Resource>::kind(&());
        let live = match K::table(&self.shared.cache).get(&self.shared.key.0, name) {
            Some(cached) => Some(cached),
            None => self.shared.requests.get::<K>(name).await.with_context(|| format!("reading the {kind} {name}"))?,
        };
        match live {
            Some(live) if !self.shared.owns(&live) => Err(NotOurs { kind: kind.into(), name: name.into() }.into()),
            live => Ok(live),
        }
    }

    /// Returns the object as it then is.
    pub async fn apply<K: Owned>(&mut self, object: &K) -> anyhow::Result<K> {
        let (kind, name) = (<K as Resource>::kind(&()), object.name_any());
        let (key, wanted) = ((kind.to_string(), name.clone()), digest(object));
        let live = self.live::<K>(&name).await?;
        if let Some(live) = live.filter(|live| self.applied.get(&key) == Some(&(wanted, digest(live)))) {
            return Ok(live);
        }
        let live = self.shared.requests.apply(object).await.with_context(|| format!("applying the {kind} {name}"))?;
        self.applied.insert(key, (wanted, digest(&live)));
        Ok(live)
    }

    pub async fn apply_all<K: Owned>(&mut self, objects: &[K]) -> anyhow::Result<()> {
        for object in objects {
            self.apply(object).await?;
        }
        Ok(())
    }

    /// Deletes the cluster's other objects of this kind.
    pub async fn delete_all_but<K: Owned>(&self, wanted: &[K]) -> anyhow::Result<()> {
        for live in K::table(&self.shared.cache).of(&self.shared.key) {
            let (name, uid) = (live.name_any(), live.meta().uid.clone().unwrap_or_default());
            if self.shared.owns(&live) && !wanted.iter().any(|object| object.name_any() == name) {
                let deleted = self.shared.requests.delete(&api::resource::<K>(), &name, &uid).await;
                deleted.with_context(|| format!("deleting the {} {name}", <K as Resource>::kind(&())))?;
            }
        }
        Ok(())
    }
}

/// Covers what a person can edit, and not the status, which changes by itself.
fn digest(object: &impl Serialize) -> u64 {
    let object = json!(object);
    let (metadata, mut hasher) = (&object["metadata"], DefaultHasher::new());
    [&metadata["uid"], &metadata["labels"], &metadata["annotations"], &object["spec"], &object["data"]]
        .hash(&mut hasher);
    hasher.finish()
}

//! What the watches have seen, filed by the cluster that it belongs to.

use std::{collections::BTreeMap, fmt::Debug, pin::pin};

use futures::StreamExt;
use kube::{
    Api, Resource, ResourceExt,
    runtime::{
        WatchStreamExt,
        watcher::{self, Event, watcher},
    },
};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::sync::watch;

use crate::{build::Kind, plan::pods::PodFacts};

/// Lists arrive in pages of this many objects, which bounds the memory that starting up takes.
const PAGE_SIZE: u32 = 50;
/// Each watch is renewed this often, from the last version that it saw. That reads whatever a connection which died
/// silently has swallowed, and costs nothing if nothing has changed.
const WATCH_SECONDS: u32 = 20;

/// A namespace and a name.
pub type Key = (String, String);

#[derive(Default)]
pub struct Cache {
    pub clusters: Table<Value>,
    pub pods: Table<PodFacts>,
    pub claims: Table<Value>,
    owned: [Table<Value>; Kind::ALL.len()],
}

impl Cache {
    pub fn owned(&self, kind: Kind) -> &Table<Value> {
        &self.owned[kind as usize]
    }

    pub async fn until_listed(&self) {
        let tables = self.owned.iter().chain([&self.clusters, &self.claims]);
        for listed in tables.map(|table| &table.listed).chain([&self.pods.listed]) {
            listed.subscribe().wait_for(|listed| *listed).await.ok();
        }
    }
}

/// Objects of one kind, each with the name of its cluster.
pub struct Table<T> {
    rows: Mutex<BTreeMap<Key, (String, T)>>,
    listed: watch::Sender<bool>,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self { rows: Mutex::default(), listed: watch::Sender::default() }
    }
}

impl<T: Clone + PartialEq> Table<T> {
    pub fn get(&self, namespace: &str, name: &str) -> Option<T> {
        self.rows.lock().get(&(namespace.to_owned(), name.to_owned())).map(|(_, row)| row.clone())
    }

    pub fn of(&self, (namespace, cluster): &Key) -> Vec<T> {
        let rows = self.rows.lock();
        let in_namespace = rows.range((namespace.clone(), String::new())..).take_while(|((it, _), _)| it == namespace);
        in_namespace.filter(|(_, (owner, _))| owner == cluster).map(|(_, (_, row))| row.clone()).collect()
    }

    pub fn pick<U>(&self, pick: impl Fn(&T) -> Option<U>) -> BTreeMap<Key, U> {
        self.rows.lock().iter().filter_map(|(key, (_, row))| Some((key.clone(), pick(row)?))).collect()
    }

    /// Follows `api` for ever. `file` gives an object's cluster and what to keep of it; `changed` is told the cluster.
    pub async fn follow<K>(
        &self,
        api: Api<K>,
        config: watcher::Config,
        file: impl Fn(K) -> (String, T),
        changed: impl Fn(&Key),
    ) where
        K: Resource + Clone + DeserializeOwned + Debug + Send + 'static,
    {
        let url = api.resource_url().to_owned();
        let key = |object: &K| (object.namespace().unwrap_or_default(), object.name_any());
        let mut events = pin!(watcher(api, config.page_size(PAGE_SIZE).timeout(WATCH_SECONDS)).default_backoff());
        let mut listing = BTreeMap::new();
        while let Some(event) = events.next().await {
            let mut touched = Vec::new();
            match event {
                Ok(Event::Init) => listing.clear(),
                Ok(Event::InitApply(object)) => drop(listing.insert(key(&object), file(object))),
                Ok(Event::InitDone) => touched = self.replace_all(std::mem::take(&mut listing)),
                Ok(Event::Apply(object)) => touched = self.replace(key(&object), Some(file(object))),
                Ok(Event::Delete(object)) => touched = self.replace(key(&object), None),
                Err(error) => tracing::warn!(%error, url, "a watch failed; retrying"),
            }
            touched.iter().for_each(&changed);
        }
    }

    fn replace(&self, key: Key, row: Option<(String, T)>) -> Vec<Key> {
        let mut rows = self.rows.lock();
        let old = rows.remove(&key);
        let clusters = old.iter().chain(&row).filter(|_| old != row);
        let touched = clusters.map(|(cluster, _)| (key.0.clone(), cluster.clone())).collect();
        rows.extend(row.map(|row| (key, row)));
        touched
    }

    fn replace_all(&self, listing: BTreeMap<Key, (String, T)>) -> Vec<Key> {
        let mut rows = self.rows.lock();
        let old = std::mem::replace(&mut *rows, listing);
        self.listed.send_replace(true);
        old.iter()
            .chain(rows.iter())
            .map(|((namespace, _), (cluster, _))| (namespace.clone(), cluster.clone()))
            .collect()
    }
}

//! What the watches have seen, filed by the cluster that it belongs to.

use std::{collections::BTreeMap, pin::pin};

use futures::StreamExt;
use k8s_openapi::api::{
    apps::v1::StatefulSet,
    batch::v1::{CronJob, Job},
    core::v1::{PersistentVolumeClaim, Secret, Service},
    networking::v1::NetworkPolicy,
    policy::v1::PodDisruptionBudget,
};
use kube::{
    Api, ResourceExt,
    runtime::{
        WatchStreamExt,
        watcher::{self, Event, watcher},
    },
};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::watch;

use super::{api::Namespaced, resource::StoredCluster};
use crate::plan::pods::PodFacts;

/// Lists arrive in pages of this many objects, which bounds the memory that starting up takes.
const PAGE_SIZE: u32 = 50;
/// Each watch is renewed this often, from the last version that it saw. That reads whatever a connection which died
/// silently has swallowed, and costs nothing if nothing has changed.
const WATCH_SECONDS: u32 = 20;

/// A namespace and a name.
pub type Key = (String, String);

#[derive(Default)]
pub struct Cache {
    pub clusters: Table<StoredCluster>,
    pub pods: Table<PodFacts>,
    pub claims: Table<PersistentVolumeClaim>,
    pub secrets: Table<Secret>,
    pub services: Table<Service>,
    pub policies: Table<NetworkPolicy>,
    pub budgets: Table<PodDisruptionBudget>,
    pub stateful_sets: Table<StatefulSet>,
    pub cron_jobs: Table<CronJob>,
    pub jobs: Table<Job>,
}

impl Cache {
    pub async fn until_listed(&self) {
        self.clusters.until_listed().await;
        self.pods.until_listed().await;
        self.claims.until_listed().await;
        self.secrets.until_listed().await;
        self.services.until_listed().await;
        self.policies.until_listed().await;
        self.budgets.until_listed().await;
        self.stateful_sets.until_listed().await;
        self.cron_jobs.until_listed().await;
        self.jobs.until_listed().await;
    }
}

/// A kind of object that the operator applies.
pub trait Owned: Namespaced + Serialize + PartialEq {
    fn table(cache: &Cache) -> &Table<Self>;
}

macro_rules! owned {
    ($($kind:ty => $table:ident,)*) => {
        $(impl Owned for $kind {
            fn table(cache: &Cache) -> &Table<Self> {
                &cache.$table
            }
        })*
    };
}

owned! {
    Secret => secrets,
    Service => services,
    NetworkPolicy => policies,
    PodDisruptionBudget => budgets,
    StatefulSet => stateful_sets,
    CronJob => cron_jobs,
    Job => jobs,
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
    async fn until_listed(&self) {
        self.listed.subscribe().wait_for(|listed| *listed).await.ok();
    }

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
        K: Namespaced,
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

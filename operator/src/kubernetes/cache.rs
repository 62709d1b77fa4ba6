//! The kinds of object that the operator watches, and what it keeps of each.

use std::borrow::Cow;

use k8s_openapi::api::{
    apps::v1::StatefulSet,
    batch::v1::{CronJob, Job},
    core::v1::{PersistentVolumeClaim, Pod, Secret, Service},
    networking::v1::NetworkPolicy,
    policy::v1::PodDisruptionBudget,
};
use kube::{
    Api, Client,
    runtime::{reflector::Lookup, watcher::Config},
};
use serde::Serialize;

use super::{
    api::Namespaced,
    resource::StoredCluster,
    table::{Cached, Key, Table},
};
use crate::{
    cluster::{CLUSTER_LABEL, MANAGED_BY_LABEL, MANAGER},
    plan::pods::PodFacts,
};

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
    /// Watches one namespace, or all, for ever. `resource_changed` is called for a change to a `KvCluster`, and
    /// `changed` for a change to any other object of that cluster.
    pub async fn follow(
        &self,
        client: &Client,
        namespace: Option<&str>,
        resource_changed: impl Fn(&Key),
        changed: impl Fn(&Key),
    ) {
        let ours = || Config::default().labels(&format!("{MANAGED_BY_LABEL}={MANAGER},{CLUSTER_LABEL}"));
        tokio::join!(
            self.clusters.follow(scoped(client, namespace), Config::default(), resource_changed),
            self.pods.follow(scoped(client, namespace), ours(), &changed),
            self.claims.follow(scoped(client, namespace), ours(), &changed),
            self.secrets.follow(scoped(client, namespace), ours(), &changed),
            self.services.follow(scoped(client, namespace), ours(), &changed),
            self.policies.follow(scoped(client, namespace), ours(), &changed),
            self.budgets.follow(scoped(client, namespace), ours(), &changed),
            self.stateful_sets.follow(scoped(client, namespace), ours(), &changed),
            self.cron_jobs.follow(scoped(client, namespace), ours(), &changed),
            self.jobs.follow(scoped(client, namespace), ours(), &changed),
        );
    }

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

fn scoped<K: Namespaced>(client: &Client, namespace: Option<&str>) -> Api<K> {
    namespace.map_or_else(|| Api::all(client.clone()), |namespace| Api::namespaced(client.clone(), namespace))
}

/// A kind of object that the operator applies.
pub trait Owned: Namespaced + Serialize + Cached {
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

macro_rules! cached_whole {
    ($($kind:ty),*) => {
        $(impl Cached for $kind {
            type Watched = Self;

            fn cluster(&self) -> &str {
                self.metadata.labels.as_ref().and_then(|labels| labels.get(CLUSTER_LABEL)).map_or("", String::as_str)
            }
        })*
    };
}

cached_whole!(PersistentVolumeClaim, Secret, Service, NetworkPolicy, PodDisruptionBudget, StatefulSet, CronJob, Job);

impl Cached for StoredCluster {
    type Watched = Self;

    fn cluster(&self) -> &str {
        self.metadata.name.as_deref().unwrap_or_default()
    }
}

impl Cached for PodFacts {
    type Watched = Pod;

    fn cluster(&self) -> &str {
        &self.cluster
    }
}

impl Lookup for PodFacts {
    type DynamicType = ();

    fn kind(_: &()) -> Cow<'_, str> {
        Pod::kind(&())
    }

    fn group(_: &()) -> Cow<'_, str> {
        Pod::group(&())
    }

    fn version(_: &()) -> Cow<'_, str> {
        Pod::version(&())
    }

    fn plural(_: &()) -> Cow<'_, str> {
        Pod::plural(&())
    }

    fn name(&self) -> Option<Cow<'_, str>> {
        Some(self.name.as_str().into())
    }

    fn namespace(&self) -> Option<Cow<'_, str>> {
        Some(self.namespace.as_str().into())
    }

    /// Not kept, or every write to a pod would count as a change to its facts.
    fn resource_version(&self) -> Option<Cow<'_, str>> {
        None
    }

    fn uid(&self) -> Option<Cow<'_, str>> {
        Some(self.uid.as_str().into())
    }
}

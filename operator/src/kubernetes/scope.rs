//! Watches one namespace, or all, and keeps a pair of tasks running for each `KvCluster` there.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use k8s_openapi::api::core::v1::Pod;
use kube::{Api, Client, Resource, ResourceExt, runtime::watcher::Config};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, watch},
    time::timeout,
};
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;
use understudy_cluster::controller::Report;

use super::{
    Context,
    api::{Namespaced, Requests, without_managed_fields},
    cache::{Cache, Key},
    failover, reconcile,
    resource::StoredCluster,
};
use crate::{
    cluster::{CLUSTER_LABEL, MANAGED_BY_LABEL, MANAGER},
    metrics::{ClusterMetrics, ResourceMetrics},
};

/// A cluster whose tasks could not be started is tried again after this.
const SUPERVISE_EVERY: Duration = Duration::from_secs(10);

/// What a cluster's two tasks share.
pub struct Shared {
    pub context: Context,
    pub key: Key,
    pub cache: Arc<Cache>,
    pub requests: Requests,
    pub metrics: ClusterMetrics,
    pub resource_metrics: ResourceMetrics,
    pub uid: String,
    /// Any of its objects changed.
    pub changed: watch::Sender<()>,
    pub report: watch::Sender<Report>,
}

impl Shared {
    pub fn owns(&self, live: &impl Resource) -> bool {
        live.owner_references().iter().any(|owner| owner.uid == self.uid)
    }

    /// `None` once it is deleted, even if another of the same name has been made.
    pub fn resource(&self) -> Option<StoredCluster> {
        let (namespace, name) = &self.key;
        self.cache.clusters.get(namespace, name).filter(|it| it.metadata.uid.as_ref() == Some(&self.uid))
    }
}

struct Worker {
    shared: Arc<Shared>,
    tasks: [AbortOnDropHandle<()>; 2],
}

type Workers = Mutex<BTreeMap<Key, Worker>>;

pub async fn run(context: &Context, namespace: Option<&str>) {
    let (cache, workers, clusters_changed) = (Arc::new(Cache::default()), Workers::default(), Notify::new());
    let client = &context.client;
    let ours = || Config::default().labels(&format!("{MANAGED_BY_LABEL}={MANAGER},{CLUSTER_LABEL}"));
    let wake =
        |key: &Key| workers.lock().get(key).into_iter().for_each(|worker| worker.shared.changed.send_replace(()));

    let clusters = cache.clusters.follow(
        scoped::<StoredCluster>(client, namespace),
        Config::default(),
        |object| (object.name_any(), without_managed_fields(object)),
        |key| {
            clusters_changed.notify_one();
            wake(key);
        },
    );
    let pods = cache.pods.follow(scoped::<Pod>(client, namespace), ours(), |pod| (cluster_of(&pod), pod.into()), wake);
    let others = async {
        tokio::join!(
            cache.claims.follow(scoped(client, namespace), ours(), by_label, wake),
            cache.secrets.follow(scoped(client, namespace), ours(), by_label, wake),
            cache.services.follow(scoped(client, namespace), ours(), by_label, wake),
            cache.policies.follow(scoped(client, namespace), ours(), by_label, wake),
            cache.budgets.follow(scoped(client, namespace), ours(), by_label, wake),
            cache.stateful_sets.follow(scoped(client, namespace), ours(), by_label, wake),
            cache.cron_jobs.follow(scoped(client, namespace), ours(), by_label, wake),
            cache.jobs.follow(scoped(client, namespace), ours(), by_label, wake),
        )
    };
    let supervise = async {
        // A pod that is only not listed yet must not be taken for a deleted one.
        cache.until_listed().await;
        loop {
            match_workers(context, &cache, &workers).await;
            timeout(SUPERVISE_EVERY, clusters_changed.notified()).await.ok();
        }
    };
    tokio::join!(clusters, pods, others, supervise);
}

fn scoped<K: Namespaced>(client: &Client, namespace: Option<&str>) -> Api<K> {
    namespace.map_or_else(|| Api::all(client.clone()), |namespace| Api::namespaced(client.clone(), namespace))
}

fn by_label<K: Resource>(object: K) -> (String, K) {
    (cluster_of(&object), without_managed_fields(object))
}

fn cluster_of(object: &impl ResourceExt) -> String {
    object.labels().get(CLUSTER_LABEL).cloned().unwrap_or_default()
}

/// There is no finalizer and no clean-up: Kubernetes collects what a deleted cluster owned.
async fn match_workers(context: &Context, cache: &Arc<Cache>, workers: &Workers) {
    let living = cache.clusters.pick(|it| it.uid().filter(|_| it.metadata.deletion_timestamp.is_none()));
    let ended: Vec<_> =
        workers.lock().extract_if(.., |key, worker| living.get(key) != Some(&worker.shared.uid)).collect();
    // A successor of the same name can register its metrics only once these tasks are gone.
    for task in ended.into_iter().flat_map(|(_, worker)| worker.tasks) {
        task.abort();
        task.await.ok();
    }
    let mut workers = workers.lock();
    for (key, uid) in living {
        if workers.contains_key(&key) {
            continue;
        }
        match start_worker(context, cache, &key, uid) {
            Ok(worker) => drop(workers.insert(key, worker)),
            Err(error) => tracing::error!(%error, namespace = key.0, cluster = key.1, "cannot run the cluster"),
        }
    }
}

fn start_worker(context: &Context, cache: &Arc<Cache>, key: &Key, uid: String) -> anyhow::Result<Worker> {
    let (namespace, name) = key;
    let shared = Arc::new(Shared {
        context: context.clone(),
        key: key.clone(),
        cache: cache.clone(),
        requests: Requests::new(context.client.clone(), namespace, name, &uid),
        metrics: context.metrics.for_cluster(namespace, name)?,
        resource_metrics: context.metrics.for_resource(namespace, name)?,
        uid,
        changed: watch::Sender::default(),
        report: watch::Sender::default(),
    });
    let span = tracing::error_span!("kvcluster", namespace, cluster = name);
    let tasks = [
        tokio::spawn(reconcile::run(shared.clone()).instrument(span.clone())),
        tokio::spawn(failover::run(shared.clone()).instrument(span)),
    ];
    Ok(Worker { shared, tasks: tasks.map(AbortOnDropHandle::new) })
}

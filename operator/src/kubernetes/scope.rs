//! Watches one namespace, or all, and keeps a pair of tasks running for each `KvCluster` there.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::future::join_all;
use k8s_openapi::api::core::v1::Pod;
use kube::{
    Api, ResourceExt,
    api::{ApiResource, DynamicObject},
    runtime::watcher::Config,
};
use parking_lot::Mutex;
use serde_json::Value;
use tokio::{
    sync::{Notify, watch},
    time::timeout,
};
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;
use understudy_cluster::controller::Report;

use super::{
    Context,
    api::{self, Requests},
    cache::{Cache, Key},
    failover, reconcile,
};
use crate::{
    build::Kind,
    cluster::{CLUSTER_LABEL, MANAGED_BY_LABEL, MANAGER},
    crd::KvCluster,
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
    pub fn owns(&self, live: &Value) -> bool {
        let mut owners = live["metadata"]["ownerReferences"].as_array().into_iter().flatten();
        owners.any(|owner| owner["uid"] == self.uid.as_str())
    }
}

struct Worker {
    shared: Arc<Shared>,
    tasks: [AbortOnDropHandle<()>; 2],
}

type Workers = Mutex<BTreeMap<Key, Worker>>;

pub async fn run(context: &Context, namespace: Option<&str>) {
    let (cache, workers, clusters_changed) = (Arc::new(Cache::default()), Workers::default(), Notify::new());
    let client = || context.client.clone();
    let api = |resource: ApiResource| api::scoped(&context.client, namespace, &resource);
    let ours = || Config::default().labels(&format!("{MANAGED_BY_LABEL}={MANAGER},{CLUSTER_LABEL}"));
    let wake =
        |key: &Key| workers.lock().get(key).into_iter().for_each(|worker| worker.shared.changed.send_replace(()));
    let by_label = |object: DynamicObject| (cluster_of(&object), api::to_json(object));

    // As plain JSON, so that one resource which cannot be parsed does not fail the watch of all.
    let clusters = cache.clusters.follow(
        api(ApiResource::erase::<KvCluster>(&())),
        Config::default(),
        |object| (object.name_any(), api::to_json(object)),
        |key| {
            clusters_changed.notify_one();
            wake(key);
        },
    );
    let pods = cache.pods.follow(
        namespace.map_or_else(|| Api::<Pod>::all(client()), |namespace| Api::namespaced(client(), namespace)),
        ours(),
        |pod| (cluster_of(&pod), pod.into()),
        wake,
    );
    let tables = Kind::ALL.map(|kind| (cache.owned(kind), api::owned_resource(kind)));
    let tables = tables.into_iter().chain([(&cache.claims, api::claims())]);
    let others = join_all(tables.map(|(table, resource)| table.follow(api(resource), ours(), by_label, wake)));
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

fn cluster_of(object: &impl ResourceExt) -> String {
    object.labels().get(CLUSTER_LABEL).cloned().unwrap_or_default()
}

/// There is no finalizer and no clean-up: Kubernetes collects what a deleted cluster owned.
async fn match_workers(context: &Context, cache: &Arc<Cache>, workers: &Workers) {
    let living = cache.clusters.pick(|cluster: &Value| {
        let metadata = &cluster["metadata"];
        metadata["uid"].as_str().filter(|_| metadata["deletionTimestamp"].is_null()).map(str::to_owned)
    });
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

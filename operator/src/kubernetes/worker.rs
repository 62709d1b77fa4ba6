//! Keeps a failover task and a reconciler for each `KvCluster`, for as long as it exists.

use std::{collections::BTreeMap, sync::Arc};

use kube::{Resource, ResourceExt};
use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;
use understudy_cluster::controller::Report;

use super::{
    Context, api::Requests, cache::Cache, controller::ReconcilerHandle, failover, resource::StoredCluster, table::Key,
};
use crate::metrics::{ClusterMetrics, ResourceMetrics};

/// What a cluster's reconciles and its failover task share.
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
    reconciler: ReconcilerHandle,
    tasks: [AbortOnDropHandle<()>; 2],
}

pub struct Workers {
    context: Context,
    cache: Arc<Cache>,
    /// Takes the clusters that need a reconcile.
    triggers: mpsc::Sender<Key>,
    running: Mutex<BTreeMap<Key, Worker>>,
}

impl Workers {
    pub fn new(context: Context, cache: Arc<Cache>, triggers: mpsc::Sender<Key>) -> Self {
        Self { context, cache, triggers, running: Mutex::default() }
    }

    pub fn wake(&self, key: &Key) {
        if let Some(worker) = self.running.lock().get(key) {
            worker.shared.changed.send_replace(());
        }
    }

    pub fn reconciler(&self, key: &Key) -> Option<ReconcilerHandle> {
        self.running.lock().get(key).map(|worker| worker.reconciler.clone())
    }

    /// Starts and stops workers to match the cache. There is no finalizer: Kubernetes collects what a cluster owned.
    pub async fn update(&self) {
        let living = self.cache.clusters.store().state_filter(|it| it.metadata.deletion_timestamp.is_none());
        let living: BTreeMap<Key, String> = living.iter().filter_map(|it| Some((it.key(), it.uid()?))).collect();
        // A task ends by itself only in a panic, and the cluster then gets a new worker.
        let must_go = |key: &Key, worker: &mut Worker| {
            living.get(key) != Some(&worker.shared.uid) || worker.tasks.iter().any(|task| task.is_finished())
        };
        let ended: Vec<_> = self.running.lock().extract_if(.., must_go).collect();
        // A successor of the same name can register its metrics only once nothing holds the old `Shared`.
        for (_, worker) in ended {
            worker.reconciler.stop().await;
            for task in worker.tasks {
                task.abort();
                task.await.ok();
            }
        }
        let mut running = self.running.lock();
        for (key, uid) in living {
            if running.contains_key(&key) {
                continue;
            }
            match self.start(&key, uid) {
                Ok(worker) => drop(running.insert(key, worker)),
                Err(error) => tracing::error!(%error, namespace = key.0, cluster = key.1, "cannot run the cluster"),
            }
        }
    }

    fn start(&self, key: &Key, uid: String) -> anyhow::Result<Worker> {
        let (context, (namespace, name)) = (&self.context, key);
        let shared = Arc::new(Shared {
            context: context.clone(),
            key: key.clone(),
            cache: self.cache.clone(),
            requests: Requests::new(context.client.clone(), namespace, name, &uid),
            metrics: context.metrics.for_cluster(namespace, name)?,
            resource_metrics: context.metrics.for_resource(namespace, name)?,
            uid,
            changed: watch::Sender::default(),
            report: watch::Sender::default(),
        });
        let span = tracing::error_span!("kvcluster", namespace, cluster = name);
        let tasks = [
            tokio::spawn(failover::run(shared.clone()).instrument(span.clone())),
            tokio::spawn(trigger_reconciles(shared.clone(), self.triggers.clone())),
        ];
        let reconciler = ReconcilerHandle::new(shared.clone(), span);
        Ok(Worker { shared, reconciler, tasks: tasks.map(AbortOnDropHandle::new) })
    }
}

/// Asks for a reconcile at the start, and after each change to the cluster's objects or to the planner's report.
/// Without the Lease nothing reads `triggers`, so this needs a task of its own, which may block.
async fn trigger_reconciles(shared: Arc<Shared>, triggers: mpsc::Sender<Key>) {
    let (mut changed, mut reports) = (shared.changed.subscribe(), shared.report.subscribe());
    while triggers.send(shared.key.clone()).await.is_ok() {
        tokio::select! {
            _ = changed.changed() => {}
            _ = reports.changed() => {}
        }
    }
}

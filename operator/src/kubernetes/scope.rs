//! Runs the watches, the workers and the controller for one namespace, or for all.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::{Notify, mpsc},
    time::timeout,
};

use super::{Context, cache::Cache, controller, table::Key, worker::Workers};

/// A cluster whose tasks could not be started is tried again after this.
const SUPERVISE_EVERY: Duration = Duration::from_secs(10);
const TRIGGERS_QUEUED: usize = 64;

/// Returns only if one of its parts has failed.
pub async fn run(context: &Context, namespace: Option<&str>) {
    let (cache, clusters_changed) = (Arc::new(Cache::default()), Notify::new());
    let (triggers, triggered) = mpsc::channel(TRIGGERS_QUEUED);
    let workers = Arc::new(Workers::new(context.clone(), cache.clone(), triggers));
    let resource_changed = |key: &Key| {
        clusters_changed.notify_one();
        workers.wake(key);
    };
    let supervise = async {
        loop {
            workers.update().await;
            timeout(SUPERVISE_EVERY, clusters_changed.notified()).await.ok();
        }
    };
    let act = async {
        // A pod that is only not listed yet must not be taken for a deleted one.
        cache.until_listed().await;
        tokio::select! {
            () = supervise => {}
            () = controller::run(context.is_leader.clone(), cache.clusters.store(), &workers, triggered) => {}
        }
    };
    tokio::select! {
        _ = cache.follow(&context.client, namespace, resource_changed, |key| workers.wake(key)) => {}
        () = act => {}
    }
}

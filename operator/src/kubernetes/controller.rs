//! Schedules reconciles with `kube`'s `Controller`, while this replica holds the Lease.
//!
//! The `Controller` runs each reconcile in a task of its own, one at a time for a cluster and with no limit across
//! clusters. Dropping it aborts them.

use std::{convert::Infallible, future::ready, sync::Arc, time::Duration};

use futures::{StreamExt, stream};
use kube::runtime::{
    Controller,
    controller::Action,
    reflector::{ObjectRef, Store},
};
use tokio::{
    sync::{Mutex, mpsc, watch},
    time::sleep,
};
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, Span};

use super::{
    reconcile::Reconciler,
    resource::StoredCluster,
    table::Key,
    worker::{Shared, Workers},
};

/// Before each reconcile, so that the watches show the writes of the one before. The `Controller`'s own debounce starts
/// again with each trigger, so a cluster that keeps changing would never be reconciled.
const PAUSE: Duration = Duration::from_millis(100);

pub async fn run(
    mut is_leader: watch::Receiver<bool>,
    clusters: &Store<StoredCluster>,
    workers: &Arc<Workers>,
    triggers: mpsc::Receiver<Key>,
) {
    // Each term's `Controller` must own its stream of triggers, and the next one needs the same receiver.
    let triggers = Arc::new(parking_lot::Mutex::new(triggers));
    let mut term = 0;
    while is_leader.wait_for(|leads| *leads).await.is_ok() {
        term += 1;
        let (triggers, store) = (triggers.clone(), clusters.clone());
        let triggered =
            stream::poll_fn(move |cx| triggers.lock().poll_recv(cx)).filter_map(move |(namespace, name)| {
                ready(store.get(&ObjectRef::new(&name).within(&namespace)).as_deref().cloned().map(Ok))
            });
        let reconciles =
            Controller::for_stream(triggered, clusters.clone()).reconcile_all_on(stream::once(ready(()))).run(
                move |resource, workers| reconcile(resource, workers, term),
                |_, never, _| match *never {},
                workers.clone(),
            );
        tokio::select! {
            // Its only error is a trigger for a cluster that has since been deleted.
            () = reconciles.for_each(|_| ready(())) => return,
            () = async { is_leader.wait_for(|leads| !leads).await.map(drop).unwrap_or_default() } => {}
        }
    }
}

/// A failure is no error here, since the `Reconciler` keeps its cluster's backoff and returns the next delay.
async fn reconcile(resource: Arc<StoredCluster>, workers: Arc<Workers>, term: u64) -> Result<Action, Infallible> {
    // A worker that is yet to start triggers a reconcile when it does.
    let Some(reconciler) = workers.reconciler(&resource.key()) else { return Ok(Action::await_change()) };
    Ok(reconciler.run(term).await.map_or_else(Action::await_change, Action::requeue))
}

/// Keeps a cluster's `Reconciler` between reconciles.
#[derive(Clone)]
pub struct ReconcilerHandle {
    /// With the term of the Lease in which it last ran. `None` once it is stopped.
    state: Arc<Mutex<Option<(u64, Reconciler)>>>,
    stopped: CancellationToken,
    span: Span,
}

impl ReconcilerHandle {
    pub fn new(shared: Arc<Shared>, span: Span) -> Self {
        let state = Arc::new(Mutex::new(Some((0, Reconciler::new(shared)))));
        Self { state, stopped: CancellationToken::new(), span }
    }

    /// Returns the delay until the next reconcile, or `None` if the cluster has gone.
    async fn run(&self, term: u64) -> Option<Duration> {
        let pass = async {
            sleep(PAUSE).await;
            let mut state = self.state.lock().await;
            let (last_term, reconciler) = state.as_mut()?;
            if std::mem::replace(last_term, term) != term {
                // Another replica may have led in between, so what this one remembers writing is out of date.
                reconciler.reset();
            }
            reconciler.run().await
        };
        self.stopped.run_until_cancelled(pass.instrument(self.span.clone())).await.flatten()
    }

    /// Cancels a reconcile that is under way, which would go on making the objects of a deleted cluster.
    pub async fn stop(&self) {
        self.stopped.cancel();
        *self.state.lock().await = None;
    }
}

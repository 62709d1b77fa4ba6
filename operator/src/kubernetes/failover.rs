//! The failover path: pod watch, planner, role labels. Nothing on it polls, or waits for a reconcile.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use futures::future::join_all;
use serde_json::json;
use tokio::{
    sync::{mpsc, watch},
    time::{sleep, timeout},
};
use understudy_cluster::{
    controller::{Controller, Inputs, Report, send_if_changed},
    planner::{Event, EventKind, Spec},
    zookeeper,
};

use super::scope::Shared;
use crate::{
    cluster::{Cluster, ROLE_LABEL},
    plan::{
        faults::{EXIT_MEMORY, Faults},
        roles, storage,
    },
};

const SESSION_TIMEOUT: Duration = Duration::from_secs(6);
const LABEL_TIMEOUT: Duration = Duration::from_secs(5);
const LABEL_RETRY: Duration = Duration::from_millis(500);
const EVENTS_QUEUED: usize = 64;

/// What the reconcile tells this path.
#[derive(Clone, PartialEq)]
pub struct Target {
    zookeeper: zookeeper::Config,
    spec: Spec,
    volume_bytes: u64,
    /// From the status, for an operator that started while ZooKeeper is down.
    last_roles: BTreeMap<String, String>,
}

impl Target {
    pub fn new(cluster: &Cluster, secret: String) -> Self {
        let (hosts, root) = (cluster.zookeeper_hosts(), cluster.zookeeper_root());
        Self {
            zookeeper: zookeeper::Config { hosts, root, secret: Some(secret), session_timeout: SESSION_TIMEOUT },
            spec: cluster.planner_spec(),
            volume_bytes: cluster.spec.storage.size.get(),
            last_roles: cluster.status.members.iter().map(|it| (it.name.clone(), it.role.clone())).collect(),
        }
    }
}

pub async fn run(shared: Arc<Shared>) {
    let (events, story) = mpsc::channel(EVENTS_QUEUED);
    tokio::join!(run_controllers(&shared, events), label_roles(&shared), tell_story(&shared, story));
}

async fn run_controllers(shared: &Shared, events: mpsc::Sender<Event>) {
    let mut targets = shared.target.subscribe();
    loop {
        let Ok(Some(target)) = targets.wait_for(Option::is_some).await.map(|target| target.clone()) else { return };
        let mut faults = Faults::default();
        let (inputs, receiver) = watch::channel(observe(shared, &target, &mut faults));
        let (reports, latest) = watch::channel(Report::default());
        let zookeeper = target.zookeeper.clone();
        tokio::select! {
            () = Controller { zookeeper, inputs: receiver, reports, events: events.clone() }.run() => {}
            () = feed(shared, &target.zookeeper, faults, inputs) => {}
            () = publish(shared, latest) => {}
        }
        shared.report.send_replace(Report::default());
        shared.metrics.observe(&Report::default());
    }
}

fn observe(shared: &Shared, target: &Target, faults: &mut Faults) -> Inputs {
    let pods = shared.cache.pods.of(&shared.key);
    let report = shared.report.borrow();
    let roster = target.spec.roster.iter().flat_map(|roster| roster.active.iter().chain(&roster.standby));
    let listed = report.layout.iter().flat_map(|layout| layout.members.keys());
    Inputs { spec: target.spec.clone(), pod_faults: faults.observe(roster.chain(listed), &pods, Instant::now()) }
}

/// Ends when the cluster stops, or needs a session with other settings.
async fn feed(shared: &Shared, session: &zookeeper::Config, mut faults: Faults, inputs: watch::Sender<Inputs>) {
    let (mut targets, mut pods) = (shared.target.subscribe(), shared.pods_changed.subscribe());
    loop {
        let Some(target) = targets.borrow_and_update().clone().filter(|it| it.zookeeper == *session) else { return };
        send_if_changed(&inputs, observe(shared, &target, &mut faults));
        tokio::select! {
            _ = targets.changed() => {}
            _ = pods.changed() => {}
            () = sleep(EXIT_MEMORY), if faults.is_fading() => {}
        }
    }
}

async fn publish(shared: &Shared, mut latest: watch::Receiver<Report>) {
    let mut targets = shared.target.subscribe();
    loop {
        let mut report = latest.borrow_and_update().clone();
        if let Some(target) = &*targets.borrow_and_update() {
            report.undersized_standbys = storage::undersized_standbys(&report, target.volume_bytes);
        }
        shared.metrics.observe(&report);
        if send_if_changed(&shared.report, report) {
            shared.changed.notify_one();
        }
        tokio::select! {
            _ = latest.changed() => {}
            _ = targets.changed() => {}
        }
    }
}

async fn label_roles(shared: &Shared) {
    let (mut reports, mut pods) = (shared.report.subscribe(), shared.pods_changed.subscribe());
    let mut targets = shared.target.subscribe();
    loop {
        let last_roles = targets.borrow_and_update().as_ref().map(|target| target.last_roles.clone());
        let changes = roles::changes(
            &reports.borrow_and_update(),
            &last_roles.unwrap_or_default(),
            shared.cache.pods.of(&shared.key),
        );
        let patches = changes.iter().map(|(pod, role)| async move {
            let change = json!({"metadata": {"labels": {ROLE_LABEL: role}}});
            timeout(LABEL_TIMEOUT, shared.requests.amend("Pod", &pod.name, &pod.uid, change)).await?
        });
        if let Some(error) = join_all(patches).await.into_iter().find_map(Result::err) {
            tracing::warn!(%error, "cannot label a pod with its role; retrying");
            sleep(LABEL_RETRY).await;
            continue;
        }
        tokio::select! {
            _ = reports.changed() => {}
            _ = pods.changed() => {}
            _ = targets.changed() => {}
        }
    }
}

async fn tell_story(shared: &Shared, mut events: mpsc::Receiver<Event>) {
    while let Some(Event { kind, message }) = events.recv().await {
        let is_warning =
            matches!(kind, EventKind::FailoverStarted | EventKind::ChangeAbandoned | EventKind::LossAccepted);
        shared.requests.tell(is_warning, &format!("{kind:?}"), &message).await;
    }
}

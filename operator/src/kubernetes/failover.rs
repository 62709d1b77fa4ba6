//! The failover path: pod watch, planner, labels. It runs in every replica, and waits for no reconcile.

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
    controller::{BACKUP_DELAY, Controller, Report, send_if_changed},
    planner::{Event, EventKind, Inputs, Spec},
    process::unix_millis,
    zookeeper,
};

use super::{api, worker::Shared};
use crate::{
    cluster::{Component, ROLE_LABEL, SERVING_LABEL},
    plan::{
        faults::{EXIT_MEMORY, Faults},
        labels::{self, Labels},
        pods::PodFacts,
        secrets, storage,
    },
};

const SESSION_TIMEOUT: Duration = Duration::from_secs(6);
const LABEL_TIMEOUT: Duration = Duration::from_secs(5);
const LABEL_RETRY: Duration = Duration::from_millis(500);
/// Each loop looks at the cache this often even if nothing woke it.
const RECHECK_EVERY: Duration = Duration::from_secs(5);
const EVENTS_QUEUED: usize = 64;

/// What this path needs of the resource and its Secrets.
#[derive(Clone, PartialEq)]
struct Target {
    zookeeper: zookeeper::Config,
    spec: Spec,
    volume_bytes: u64,
    /// From the status, for an operator that started while ZooKeeper is down.
    last_roles: BTreeMap<String, String>,
}

/// `None` until the cluster's Secrets exist, and while it is stopped: the controller ends before the pods do, so that
/// stopping a cluster is no failover.
type Targets = watch::Sender<Option<Target>>;

pub async fn run(shared: Arc<Shared>) {
    let (targets, (events, queued_events)) = (Targets::default(), mpsc::channel(EVENTS_QUEUED));
    tokio::join!(
        follow_resource(&shared, &targets),
        run_controllers(&shared, &targets, events),
        label_pods(&shared, &targets),
        record_events(&shared, queued_events),
    );
}

async fn follow_resource(shared: &Shared, targets: &Targets) {
    let mut changed = shared.changed.subscribe();
    loop {
        // Failovers go on by the last spec and secret while those cannot be read.
        if let Some(target) = read_target(shared) {
            send_if_changed(targets, target);
        }
        timeout(RECHECK_EVERY, changed.changed()).await.ok();
    }
}

fn read_target(shared: &Shared) -> Option<Option<Target>> {
    let (namespace, resource) = (&shared.key.0, shared.resource()?);
    let cluster = shared.requests.cluster(None, resource.spec().ok()?, resource.status());
    if cluster.spec.stopped {
        return Some(None);
    }
    // The Secret of an earlier cluster of this name may still be there, and its password would lock the members out.
    let own = |part| shared.cache.secrets.get(namespace, &cluster.part(part)).filter(|it| shared.owns(it));
    let secret = Some(["ca", "peer"].into_iter().find_map(|part| secrets::zookeeper_secret(&own(part)?))?);
    let (hosts, root) = (cluster.zookeeper_hosts(), cluster.zookeeper_root());
    Some(Some(Target {
        zookeeper: zookeeper::Config { hosts, root, secret, session_timeout: SESSION_TIMEOUT },
        spec: cluster.planner_spec(),
        volume_bytes: cluster.spec.storage.size.get(),
        last_roles: cluster.status.members.iter().map(|it| (it.name.clone(), it.role.clone())).collect(),
    }))
}

async fn run_controllers(shared: &Shared, targets: &Targets, events: mpsc::Sender<Event>) {
    loop {
        let Ok(Some(target)) = targets.subscribe().wait_for(Option::is_some).await.map(|it| it.clone()) else { return };
        let mut faults = Faults::default();
        let (inputs, receiver) = watch::channel(observe(shared, &target, &mut faults));
        let (reports, latest) = watch::channel(Report::default());
        let (zookeeper, events) = (Arc::new(target.zookeeper.clone()), events.clone());
        tokio::select! {
            () = Controller { zookeeper, inputs: receiver, reports, events, clock: unix_millis }.run() => {}
            () = feed(shared, targets, &target.zookeeper, faults, inputs) => {}
            () = publish(shared, targets, latest) => {}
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
    let mut pod_faults = faults.observe(roster.chain(listed), &pods, Instant::now());
    let is_backup = !*shared.context.is_leader.borrow();
    if is_backup {
        // Only the leader knows that the API server is in reach, and that the pods are still as last seen.
        pod_faults.clear();
    }
    let members = pods.iter().filter(|pod| pod.is(Component::Store));
    let locations = members.filter_map(|pod| Some((pod.name.parse().ok()?, pod.location()))).collect();
    Inputs { spec: target.spec.clone(), pod_faults, locations, is_backup }
}

/// Ends when the cluster stops, or needs a session with other settings.
async fn feed(
    shared: &Shared,
    targets: &Targets,
    session: &zookeeper::Config,
    mut faults: Faults,
    inputs: watch::Sender<Inputs>,
) {
    let (mut targets, mut changed) = (targets.subscribe(), shared.changed.subscribe());
    let mut is_leader = shared.context.is_leader.clone();
    loop {
        let Some(target) = targets.borrow_and_update().clone().filter(|it| it.zookeeper == *session) else { return };
        send_if_changed(&inputs, observe(shared, &target, &mut faults));
        tokio::select! {
            _ = targets.changed() => {}
            _ = changed.changed() => {}
            Ok(()) = is_leader.changed() => {}
            () = sleep(if faults.is_fading() { EXIT_MEMORY } else { RECHECK_EVERY }) => {}
        }
    }
}

async fn publish(shared: &Shared, targets: &Targets, mut latest: watch::Receiver<Report>) {
    let mut targets = targets.subscribe();
    loop {
        let mut report = latest.borrow_and_update().clone();
        if let Some(target) = &*targets.borrow_and_update() {
            report.undersized_standbys = storage::undersized_standbys(&report, target.volume_bytes);
        }
        shared.metrics.observe(&report);
        send_if_changed(&shared.report, report);
        tokio::select! {
            _ = latest.changed() => {}
            _ = targets.changed() => {}
        }
    }
}

async fn label_pods(shared: &Shared, targets: &Targets) {
    let (mut reports, mut changed) = (shared.report.subscribe(), shared.changed.subscribe());
    let mut targets = targets.subscribe();
    loop {
        let mut find_changes = || {
            let last_roles = targets.borrow_and_update().as_ref().map(|target| target.last_roles.clone());
            let pods = shared.cache.pods.of(&shared.key);
            labels::changes(&reports.borrow_and_update(), &last_roles.unwrap_or_default(), pods)
        };
        let mut changes = find_changes();
        let is_backup = !*shared.context.is_leader.borrow();
        if is_backup && !changes.is_empty() {
            // Two replicas hear of a change at different moments, and would undo each other's labels meanwhile.
            sleep(BACKUP_DELAY).await;
            let still_due = find_changes();
            changes.retain(|(pod, labels)| still_due.iter().any(|due| (&due.0.uid, &due.1) == (&pod.uid, labels)));
            if changes.len() < still_due.len() {
                changed.mark_changed();
            }
        }
        if let Err(error) = write_labels(shared, &changes).await {
            tracing::warn!(%error, "cannot label a pod with its role; retrying");
            sleep(LABEL_RETRY).await;
            continue;
        }
        tokio::select! {
            _ = reports.changed() => {}
            _ = changed.changed() => {}
            _ = targets.changed() => {}
            () = sleep(RECHECK_EVERY) => {}
        }
    }
}

async fn write_labels(shared: &Shared, changes: &[(PodFacts, Labels)]) -> anyhow::Result<()> {
    let patches = changes.iter().map(|(pod, Labels { role, serving })| async move {
        let change = json!({"metadata": {"labels": {ROLE_LABEL: role, SERVING_LABEL: serving.to_string()}}});
        timeout(LABEL_TIMEOUT, shared.requests.merge_patch(&api::pods(), &pod.name, &pod.uid, change)).await?
    });
    join_all(patches).await.into_iter().collect()
}

async fn record_events(shared: &Shared, mut events: mpsc::Receiver<Event>) {
    while let Some(Event { kind, message }) = events.recv().await {
        let is_warning =
            matches!(kind, EventKind::FailoverStarted | EventKind::ChangeAbandoned | EventKind::LossAccepted);
        shared.requests.record_event(is_warning, &format!("{kind:?}"), &message).await;
    }
}

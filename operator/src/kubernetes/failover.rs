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
    Layout, MemberId, Role,
    controller::{Controller, Inputs, Report},
    planner::{Event, EventKind, Spec},
    zookeeper,
};

use super::scope::Shared;
use crate::{
    cluster::{Cluster, Component, ROLE_LABEL},
    plan::{
        faults::{EXIT_MEMORY, Faults},
        pods::PodFacts,
        storage,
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
        let seen = observe(shared, &target, &mut faults);
        inputs.send_if_modified(|last| std::mem::replace(last, seen.clone()) != seen);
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
        if shared.report.send_if_modified(|last| std::mem::replace(last, report.clone()) != report) {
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
        let changes = role_changes(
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

/// Promotions come first. A terminating pod keeps its label: kube-proxy falls back on it while no other is ready.
fn role_changes(
    report: &Report,
    last_roles: &BTreeMap<String, String>,
    pods: Vec<PodFacts>,
) -> Vec<(PodFacts, String)> {
    let members = pods.into_iter().filter(|pod| pod.is(Component::Store) && !pod.terminating);
    let mut changes: Vec<_> = members
        .filter_map(|pod| {
            let role = match &report.layout {
                Some(layout) => role_for_clients(report, layout, &pod.name.parse().ok()?, &pod).as_str().to_owned(),
                // A label may be newer than the status.
                None => pod.role.as_ref().or(last_roles.get(&pod.name))?.clone(),
            };
            (pod.role.as_ref() != Some(&role)).then_some((pod, role))
        })
        .collect();
    changes.sort_by_key(|(_, role)| role != Role::Active.as_str());
    changes
}

/// A promoted member refuses clients until it has heard of its promotion, which takes seconds if ZooKeeper is electing
/// a leader, as it may be in a drain. If that leaves the Service with nobody, the demoted members stay in it meanwhile.
fn role_for_clients(report: &Report, layout: &Layout, id: &MemberId, pod: &PodFacts) -> Role {
    let had_a_slot = |id: &MemberId| layout.current.slot_of(id).is_some();
    let knows =
        |id: &MemberId| had_a_slot(id) || report.members.get(id).is_some_and(|it| it.mode == Some(Role::Active));
    let takes_clients = match layout.role_of(id) {
        Role::Active => knows(id) || pod.role.as_deref() == Some(Role::Active.as_str()),
        Role::Standby => had_a_slot(id) && !layout.target().members().any(knows),
    };
    if takes_clients { Role::Active } else { Role::Standby }
}

async fn tell_story(shared: &Shared, mut events: mpsc::Receiver<Event>) {
    while let Some(Event { kind, message }) = events.recv().await {
        let is_warning =
            matches!(kind, EventKind::FailoverStarted | EventKind::ChangeAbandoned | EventKind::LossAccepted);
        shared.requests.tell(is_warning, &format!("{kind:?}"), &message).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::examples::{ready_pod, report};

    fn labelled(name: &str, role: &str) -> PodFacts {
        PodFacts { role: Some(role.into()), ..ready_pod(name) }
    }

    fn told(changes: Vec<(PodFacts, String)>) -> Vec<String> {
        changes.into_iter().map(|(pod, role)| format!("{} {role}", pod.name)).collect()
    }

    #[test]
    fn the_promoted_pod_is_labelled_first_and_a_terminating_one_not_at_all() {
        let report = report(&Cluster::example(json!({})), &["demo-2", "demo-standby-0"], &["demo-0", "demo-1"]);
        let pods = vec![
            labelled("demo-0", "active"),
            PodFacts { terminating: true, ..labelled("demo-1", "active") },
            labelled("demo-2", "active"),
            labelled("demo-standby-0", "standby"),
        ];
        assert_eq!(told(role_changes(&report, &BTreeMap::new(), pods)), ["demo-standby-0 active", "demo-0 standby"]);
    }

    #[test]
    fn a_promoted_pod_joins_the_service_only_once_its_node_knows() {
        let cluster = Cluster::example(json!({}));
        let mut changing = report(&cluster, &["demo-0"], &["demo-standby-0"]);
        let promoted = report(&cluster, &["demo-standby-0"], &["demo-0"]);
        changing.layout.as_mut().unwrap().next = promoted.layout.map(|layout| layout.current);
        let pods = || vec![labelled("demo-0", "active"), labelled("demo-standby-0", "standby")];
        assert_eq!(told(role_changes(&changing, &BTreeMap::new(), pods())), [""; 0]);

        changing.members = promoted.members;
        assert_eq!(
            told(role_changes(&changing, &BTreeMap::new(), pods())),
            ["demo-standby-0 active", "demo-0 standby"]
        );
    }

    #[test]
    fn without_a_layout_only_new_pods_get_their_last_role() {
        let last = ["demo-0", "demo-1"].map(|name| (name.to_owned(), "active".to_owned())).into();
        let pods = vec![labelled("demo-0", "standby"), ready_pod("demo-1"), ready_pod("demo-2")];
        assert_eq!(told(role_changes(&Report::default(), &last, pods)), ["demo-1 active"]);
    }
}

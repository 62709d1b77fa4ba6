//! What the operator needs to know of a pod. Only this is cached, which keeps its memory small.

use k8s_openapi::{
    api::core::v1::{ContainerStateTerminated, ContainerStatus, Pod, PodStatus},
    apimachinery::pkg::apis::meta::v1::Time,
};
use kube::ResourceExt;
use understudy_cluster::failure_domain::Location;

use crate::cluster::{
    COMPONENT_LABEL, Component, NO_ZONE, ROLE_LABEL, SECRETS_ANNOTATION, SERVING_LABEL, SET_LABEL, ZONE_ANNOTATION,
    ZONE_LABEL,
};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct PodFacts {
    pub name: String,
    pub uid: String,
    /// `None` for a pod that has our labels but was made by someone else.
    pub component: Option<Component>,
    /// The name of its StatefulSet.
    pub set: Option<String>,
    pub revision: Option<String>,
    pub role: Option<String>,
    /// `None` without the label, or with a value that is neither `true` nor `false`.
    pub serving: Option<bool>,
    pub node: Option<String>,
    pub address: Option<String>,
    /// Its node's zone, which recent versions of Kubernetes copy to the pod.
    pub zone_label: Option<String>,
    pub zone_annotation: Option<String>,
    pub secrets_annotation: Option<String>,
    pub terminating: bool,
    pub running: bool,
    pub ready: bool,
    /// How often its container has ended.
    pub exits: i32,
    pub ended: Option<Ending>,
    /// Why it is not running, if Kubernetes knows of something wrong.
    pub problem: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Ending {
    pub succeeded: bool,
    pub at: Time,
    pub message: String,
}

impl PodFacts {
    pub fn is_ready(&self) -> bool {
        self.ready && !self.terminating
    }

    pub fn location(&self) -> Location {
        let zone = self.zone_annotation.as_ref().or(self.zone_label.as_ref());
        Location {
            zone: zone.filter(|zone| !["", NO_ZONE].contains(&zone.as_str())).cloned(),
            machine: self.node.clone(),
        }
    }

    pub fn is(&self, component: Component) -> bool {
        self.component == Some(component)
    }
}

impl From<Pod> for PodFacts {
    fn from(mut pod: Pod) -> Self {
        let status = pod.status.take().unwrap_or_default();
        let label = |name: &str| pod.labels().get(name).cloned();
        // Sidecars that were injected are no concern of ours.
        let mut containers = status.container_statuses.iter().flatten();
        let container = containers.find(|it| ["kv-node", "zookeeper", "kvctl"].contains(&it.name.as_str()));
        let state = container.and_then(|container| container.state.as_ref());
        let running = state.is_some_and(|state| state.running.is_some());
        let mut conditions = status.conditions.iter().flatten();
        let set = label(SET_LABEL);
        let is_ours =
            pod.owner_references().iter().any(|owner| owner.kind == "Job" || Some(&owner.name) == set.as_ref());
        let component = label(COMPONENT_LABEL).filter(|_| is_ours);
        Self {
            name: pod.name_any(),
            uid: pod.uid().unwrap_or_default(),
            component: Component::ALL.into_iter().find(|it| Some(it.as_str()) == component.as_deref()),
            set,
            revision: label("controller-revision-hash"),
            role: label(ROLE_LABEL),
            serving: label(SERVING_LABEL).and_then(|value| value.parse().ok()),
            node: pod.spec.as_ref().and_then(|spec| spec.node_name.clone()),
            address: status.pod_ip.clone(),
            zone_label: label(ZONE_LABEL),
            zone_annotation: pod.annotations().get(ZONE_ANNOTATION).cloned(),
            secrets_annotation: pod.annotations().get(SECRETS_ANNOTATION).cloned(),
            terminating: pod.metadata.deletion_timestamp.is_some(),
            running,
            ready: conditions.any(|condition| condition.type_ == "Ready" && condition.status == "True"),
            exits: container.map_or(0, |it| it.restart_count + i32::from(!running && last_exit(it).is_some())),
            ended: state.and_then(|state| state.terminated.as_ref()).and_then(|exit| {
                let message = exit.message.clone().unwrap_or_else(|| describe(exit));
                Some(Ending { succeeded: exit.exit_code == 0, at: exit.finished_at.clone()?, message })
            }),
            problem: problem(&status, container).filter(|_| !running),
        }
    }
}

fn last_exit(container: &ContainerStatus) -> Option<&ContainerStateTerminated> {
    [&container.state, &container.last_state].into_iter().find_map(|state| state.as_ref()?.terminated.as_ref())
}

fn describe(exit: &ContainerStateTerminated) -> String {
    let last_line = exit.message.as_deref().and_then(|log| log.lines().rfind(|line| !line.trim().is_empty()));
    format!("exited with code {}: {}", exit.exit_code, last_line.or(exit.reason.as_deref()).unwrap_or("no message"))
}

fn problem(status: &PodStatus, container: Option<&ContainerStatus>) -> Option<String> {
    let Some(container) = container else {
        let mut conditions = status.conditions.iter().flatten();
        let unscheduled = conditions.find(|it| it.type_ == "PodScheduled" && it.status == "False")?;
        return Some(format!("cannot be scheduled: {}", unscheduled.message.as_deref().unwrap_or_default()));
    };
    let waiting = container.state.as_ref().and_then(|state| state.waiting.as_ref());
    let (reason, message) = waiting.map_or((None, None), |it| (it.reason.as_deref(), it.message.as_deref()));
    match reason {
        Some("ContainerCreating" | "PodInitializing") => None,
        // The kubelet alternates between these two, and status should not.
        Some("ErrImagePull" | "ImagePullBackOff") => Some(format!("cannot pull the image {}", container.image)),
        Some("CrashLoopBackOff") | None => last_exit(container).filter(|exit| exit.exit_code != 0).map(describe),
        Some(reason) => Some(format!("cannot start ({reason}): {}", message.unwrap_or_default())),
    }
}

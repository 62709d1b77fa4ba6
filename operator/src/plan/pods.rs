//! What the operator needs to know of a pod. Only this is cached, which keeps its memory small.

use k8s_openapi::{
    api::core::v1::{ContainerStateTerminated, ContainerStatus, Pod, PodStatus},
    apimachinery::pkg::apis::meta::v1::Time,
};
use kube::ResourceExt;
use understudy_cluster::failure_domain::Location;

use super::remedies;
use crate::cluster::{
    CLUSTER_LABEL, COMPONENT_LABEL, Component, NO_ZONE, ROLE_LABEL, SECRETS_ANNOTATION, SERVING_LABEL, SET_LABEL,
    ZONE_ANNOTATION, ZONE_LABEL,
};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct PodFacts {
    pub namespace: String,
    pub name: String,
    pub uid: String,
    /// The name of the `KvCluster` in its labels.
    pub cluster: String,
    /// `None` for a pod that has our labels but was made by someone else.
    pub component: Option<Component>,
    /// The name of its StatefulSet.
    pub set: Option<String>,
    pub job_uid: Option<String>,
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
    /// All its containers have ended for good.
    pub finished: bool,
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

    /// On a node, and waiting for its volumes, its network or its image.
    pub fn is_being_created(&self) -> bool {
        let has_begun = self.running || self.exits > 0 || self.finished;
        self.node.is_some() && !has_begun && !self.terminating && self.problem.is_none()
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
        let job_uid = pod.owner_references().iter().find(|owner| owner.kind == "Job").map(|job| job.uid.clone());
        // By its name and not its owner, of which it has none while its StatefulSet is made again.
        let name = pod.name_any();
        let ordinal = set.as_ref().and_then(|set| name.strip_prefix(set)?.strip_prefix('-')?.parse::<u32>().ok());
        let component = label(COMPONENT_LABEL).filter(|_| job_uid.is_some() || ordinal.is_some());
        let component = Component::ALL.into_iter().find(|it| Some(it.as_str()) == component.as_deref());
        let describe = |exit: &ContainerStateTerminated| describe(exit, component);
        Self {
            namespace: pod.namespace().unwrap_or_default(),
            name,
            uid: pod.uid().unwrap_or_default(),
            cluster: label(CLUSTER_LABEL).unwrap_or_default(),
            component,
            set,
            job_uid,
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
            finished: matches!(status.phase.as_deref(), Some("Succeeded" | "Failed")),
            exits: container.map_or(0, |it| it.restart_count + i32::from(!running && last_exit(it).is_some())),
            ended: state.and_then(|state| state.terminated.as_ref()).and_then(|exit| {
                let message =
                    exit.message.clone().filter(|_| !is_out_of_memory(exit)).unwrap_or_else(|| describe(exit));
                Some(Ending { succeeded: exit.exit_code == 0, at: exit.finished_at.clone()?, message })
            }),
            problem: problem(&status, container, describe).filter(|_| !running),
        }
    }
}

fn last_exit(container: &ContainerStatus) -> Option<&ContainerStateTerminated> {
    [&container.state, &container.last_state].into_iter().find_map(|state| state.as_ref()?.terminated.as_ref())
}

fn is_out_of_memory(exit: &ContainerStateTerminated) -> bool {
    exit.reason.as_deref() == Some("OOMKilled")
}

fn describe(exit: &ContainerStateTerminated, component: Option<Component>) -> String {
    if let Some(component) = component.filter(|_| is_out_of_memory(exit)) {
        return format!("was OOMKilled; raise the memory in {}", remedies::resources_field(component));
    }
    let last_line = exit.message.as_deref().and_then(|log| log.lines().rfind(|line| !line.trim().is_empty()));
    let line = last_line.or(exit.reason.as_deref()).unwrap_or("no message");
    let logged: serde_json::Value = serde_json::from_str(line).unwrap_or_default();
    // A member says this itself.
    let remedy = match component == Some(Component::Zookeeper) && line.contains("Permission denied") {
        true => "; its volume seems to ignore fsGroup, as minikube's do off its first node: use another storage class",
        false => "",
    };
    format!("exited with code {}: {}{remedy}", exit.exit_code, logged["message"].as_str().unwrap_or(line))
}

fn problem(
    status: &PodStatus,
    container: Option<&ContainerStatus>,
    describe: impl Fn(&ContainerStateTerminated) -> String,
) -> Option<String> {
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

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn crashed(set: &str, component: &str, container: &str, exit: Value) -> Option<String> {
        let waiting = json!({"waiting": {"reason": "CrashLoopBackOff"}});
        let status = json!({"name": container, "state": waiting, "lastState": {"terminated": exit}});
        let metadata = json!({"name": format!("{set}-0"), "labels": {SET_LABEL: set, COMPONENT_LABEL: component}});
        let pod = json!({"metadata": metadata, "status": {"containerStatuses": [status]}});
        PodFacts::from(serde_json::from_value::<Pod>(pod).unwrap()).problem
    }

    #[test]
    fn a_crash_is_told_by_its_cause_and_not_by_whatever_was_logged_last() {
        let log = "{\"message\":\"started\"}\n{\"level\":\"ERROR\",\"message\":\"cannot write\"}\n";
        let member =
            |reason| crashed("demo", "store", "kv-node", json!({"exitCode": 1, "reason": reason, "message": log}));
        assert_eq!(member("Error").unwrap(), "exited with code 1: cannot write");
        assert_eq!(member("OOMKilled").unwrap(), "was OOMKilled; raise the memory in resources");
        let denied = json!({"exitCode": 1, "message": "mkdir: cannot create directory '/data/a': Permission denied"});
        assert!(crashed("demo-zookeeper", "zookeeper", "zookeeper", denied).unwrap().contains("fsGroup"));
    }
}

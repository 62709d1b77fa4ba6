//! What all pods of a cluster share: the `restricted` security level, placement and metadata.

use k8s_openapi::{
    DeepMerge,
    api::core::v1::{
        Affinity, Capabilities, Container, PodAffinityTerm, PodAntiAffinity, PodSecurityContext, PodSpec,
        PodTemplateSpec, SeccompProfile, SecurityContext, TopologySpreadConstraint, WeightedPodAffinityTerm,
    },
    apimachinery::pkg::apis::meta::v1::ObjectMeta,
};

use super::{
    container::Environment,
    metadata::{labels, matching, selector, set_selector},
};
use crate::{
    cluster::{Cluster, Component, ROLE_LABEL, SERVING_LABEL, Set, ZONE_LABEL},
    crd,
};

/// The user of Understudy's image.
pub(super) const STORE_UID: u32 = 65532;

/// A pod template with one container.
pub(super) fn template(
    cluster: &Cluster,
    component: Component,
    pod: &crd::Pod,
    uid: u32,
    container: Container,
    environment: Environment,
) -> PodTemplateSpec {
    let mut all_labels = pod.labels.clone();
    all_labels.retain(|name, _| ![ROLE_LABEL, SERVING_LABEL].contains(&name.as_str()));
    all_labels.extend(labels(cluster, component));
    let container = Container {
        env: Some(environment.variables),
        volume_mounts: Some(environment.mounts),
        image_pull_policy: Some(format!("{:?}", cluster.spec.image_pull_policy)),
        // This is how the cause of a crash reaches the cluster's status.
        termination_message_policy: Some("FallbackToLogsOnError".into()),
        security_context: Some(SecurityContext {
            allow_privilege_escalation: Some(false),
            read_only_root_filesystem: Some(true),
            capabilities: Some(Capabilities { drop: Some(vec!["ALL".into()]), add: None }),
            ..Default::default()
        }),
        ..container
    };
    let node_affinity = pod.affinity.as_ref().and_then(|affinity| affinity.node_affinity.clone());
    let spec = PodSpec {
        automount_service_account_token: Some(false),
        // A Service named `understudy` would otherwise set variables that the programs read as flags.
        enable_service_links: Some(false),
        security_context: Some(security_context(pod, uid)),
        image_pull_secrets: Some(cluster.spec.image_pull_secrets.clone()),
        node_selector: Some(pod.node_selector.clone()),
        tolerations: Some(pod.tolerations.clone()),
        priority_class_name: pod.priority_class_name.clone(),
        affinity: Some(Affinity { node_affinity, ..Default::default() }),
        containers: vec![container],
        volumes: Some(environment.volumes),
        ..Default::default()
    };
    let annotations = Some(pod.annotations.clone());
    let metadata = ObjectMeta { labels: Some(all_labels), annotations, ..Default::default() };
    PodTemplateSpec { metadata: Some(metadata), spec: Some(spec) }
}

fn security_context(pod: &crd::Pod, uid: u32) -> PodSecurityContext {
    let mut context = PodSecurityContext {
        run_as_non_root: Some(true),
        seccomp_profile: Some(SeccompProfile { type_: "RuntimeDefault".into(), localhost_profile: None }),
        fs_group_change_policy: Some("OnRootMismatch".into()),
        ..Default::default()
    };
    let id = Some(uid.into());
    let default_user = PodSecurityContext { run_as_user: id, run_as_group: id, fs_group: id, ..Default::default() };
    context.merge_from(pod.security_context.clone().unwrap_or(default_user));
    context
}

/// Adds a StatefulSet's selector labels, and spreads its pods over nodes and zones. Spreading is only preferred, or a
/// cluster could not run on a single node.
pub(super) fn in_set(cluster: &Cluster, set: Set, mut template: PodTemplateSpec) -> PodTemplateSpec {
    let pod = cluster.pod(set);
    // The first set's members start out active, so they avoid only each other. Standbys avoid all members.
    let others = if set == Set::Standby { selector(cluster, set.component()) } else { set_selector(cluster, set) };
    let others = Some(matching(others));
    let mut affinity = pod.affinity.clone().unwrap_or_default();
    affinity.pod_anti_affinity.get_or_insert_with(|| {
        // Not a spread constraint: the scheduler ignores all of those on a node that lacks the zone label.
        let pod_affinity_term = PodAffinityTerm {
            topology_key: "kubernetes.io/hostname".into(),
            label_selector: others.clone(),
            ..Default::default()
        };
        let terms = vec![WeightedPodAffinityTerm { weight: 100, pod_affinity_term }];
        PodAntiAffinity { preferred_during_scheduling_ignored_during_execution: Some(terms), ..Default::default() }
    });
    let zones = TopologySpreadConstraint {
        max_skew: 1,
        topology_key: ZONE_LABEL.into(),
        when_unsatisfiable: "ScheduleAnyway".into(),
        label_selector: others,
        ..Default::default()
    };
    let spec = template.spec.get_or_insert_default();
    spec.affinity = Some(affinity);
    spec.topology_spread_constraints = Some(pod.topology_spread_constraints.clone().unwrap_or_else(|| vec![zones]));
    template.metadata.get_or_insert_default().labels.get_or_insert_default().extend(set_selector(cluster, set));
    template
}

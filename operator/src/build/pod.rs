//! What all pods of a cluster share: the `restricted` security level, placement and metadata.

use serde_json::{Value, json};

use super::{labels, merged, selector, set_selector};
use crate::{
    cluster::{Cluster, Component, ROLE_LABEL, SERVING_LABEL, Set, ZONE_LABEL},
    crd,
};

/// The user of Understudy's image.
pub(super) const STORE_UID: u32 = 65532;

/// A pod template with one container, to which the caller adds what is its own.
pub(super) fn template(cluster: &Cluster, component: Component, pod: &crd::Pod, uid: u32, container: Value) -> Value {
    let mut extra_labels = pod.labels.clone();
    extra_labels.retain(|name, _| ![ROLE_LABEL, SERVING_LABEL].contains(&name.as_str()));
    let user = match &pod.security_context {
        Some(context) => json!(context),
        None => json!({"runAsUser": uid, "runAsGroup": uid, "fsGroup": uid}),
    };
    let restricted = json!({
        "runAsNonRoot": true,
        "seccompProfile": {"type": "RuntimeDefault"},
        "fsGroupChangePolicy": "OnRootMismatch",
    });
    let container_defaults = json!({
        "imagePullPolicy": cluster.spec.image_pull_policy,
        // This is how the cause of a crash reaches the cluster's status.
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "securityContext": {
            "allowPrivilegeEscalation": false,
            "readOnlyRootFilesystem": true,
            "capabilities": {"drop": ["ALL"]},
        },
    });
    json!({
        "metadata": {"labels": merged(json!(extra_labels), labels(cluster, component)), "annotations": pod.annotations},
        "spec": {
            "automountServiceAccountToken": false,
            // A Service named `understudy` would otherwise set variables that the programs read as flags.
            "enableServiceLinks": false,
            "securityContext": merged(restricted, user),
            "imagePullSecrets": cluster.spec.image_pull_secrets,
            "nodeSelector": pod.node_selector,
            "tolerations": pod.tolerations,
            "priorityClassName": pod.priority_class_name,
            "affinity": {"nodeAffinity": pod.affinity.as_ref().map(|affinity| &affinity.node_affinity)},
            "containers": [merged(container_defaults, container)],
        },
    })
}

/// What makes a template a StatefulSet's. Spreading is only preferred, so that one node can hold everything.
pub(super) fn spread(cluster: &Cluster, set: Set, pod: &crd::Pod) -> Value {
    // The founding members hold the data, so they spread among themselves; standbys then fill the gaps.
    let others = if set == Set::Standby { selector(cluster, set.component()) } else { set_selector(cluster, set) };
    let others = json!({"matchLabels": others});
    let mut affinity = json!(pod.affinity.clone().unwrap_or_default());
    if affinity["podAntiAffinity"].is_null() {
        // Not a spread constraint: the scheduler ignores all of those on a node that lacks the zone label.
        let term = json!({"topologyKey": "kubernetes.io/hostname", "labelSelector": others});
        affinity["podAntiAffinity"] =
            json!({"preferredDuringSchedulingIgnoredDuringExecution": [{"weight": 100, "podAffinityTerm": term}]});
    }
    let zones = json!([
        {"maxSkew": 1, "topologyKey": ZONE_LABEL, "whenUnsatisfiable": "ScheduleAnyway", "labelSelector": others},
    ]);
    json!({
        "metadata": {"labels": set_selector(cluster, set)},
        "spec": {"affinity": affinity, "topologySpreadConstraints": merged(zones, json!(pod.topology_spread_constraints))},
    })
}

/// Keeps the kubelet from expanding `$(NAME)` in a user's text.
pub(super) fn verbatim(text: &str) -> String {
    text.replace('$', "$$")
}

/// The volumes and variables of one container, which grow together.
#[derive(Default)]
pub(super) struct Wiring {
    pub volumes: Vec<Value>,
    pub mounts: Vec<Value>,
    pub env: Vec<Value>,
}

impl Wiring {
    pub fn set(&mut self, name: &str, value: impl ToString) {
        self.env.push(json!({"name": name, "value": value.to_string()}));
    }

    pub fn set_from_field(&mut self, name: &str, field: &str) {
        self.env.push(json!({"name": name, "valueFrom": {"fieldRef": {"fieldPath": field}}}));
    }

    pub fn mount(&mut self, name: &str, path: &str, source: Value) {
        self.volumes.push(merged(source, json!({"name": name})));
        self.mounts.push(json!({"name": name, "mountPath": path}));
    }

    /// Mounts only `keys` if any are given, and returns the folder.
    pub fn mount_secret(&mut self, name: &str, secret: &str, keys: &[&str]) -> String {
        let items: Vec<_> = keys.iter().map(|key| json!({"key": key, "path": key})).collect();
        let folder = format!("/etc/understudy/{name}");
        self.mount(name, &folder, json!({"secret": {"secretName": secret, "items": items}}));
        folder
    }

    pub fn mount_claim_template(&mut self) {
        self.mounts.push(json!({"name": "data", "mountPath": "/data"}));
    }
}

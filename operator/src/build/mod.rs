//! Describes the objects that a cluster owns, as the JSON of a server-side apply. Nothing here needs a client.

pub mod backup;
pub mod budgets;
#[cfg(test)]
mod golden;
pub mod network;
mod pod;
mod store;
mod zookeeper;

use kube::Resource;
use serde_json::{Value, json};

use crate::{
    cluster::{
        CLUSTER_LABEL, COMPONENT_LABEL, Cluster, Component, MANAGED_BY_LABEL, MANAGER, SERVING_LABEL, SET_LABEL, Set,
    },
    crd::KvCluster,
};

/// The kinds of object that the operator owns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Secret,
    Service,
    NetworkPolicy,
    PodDisruptionBudget,
    StatefulSet,
    CronJob,
    Job,
}

impl Kind {
    pub const ALL: [Kind; 7] = [
        Kind::Secret,
        Kind::Service,
        Kind::NetworkPolicy,
        Kind::PodDisruptionBudget,
        Kind::StatefulSet,
        Kind::CronJob,
        Kind::Job,
    ];

    pub fn api_version(self) -> &'static str {
        match self {
            Kind::Secret | Kind::Service => "v1",
            Kind::NetworkPolicy => "networking.k8s.io/v1",
            Kind::PodDisruptionBudget => "policy/v1",
            Kind::StatefulSet => "apps/v1",
            Kind::CronJob | Kind::Job => "batch/v1",
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Object {
    pub kind: Kind,
    pub name: String,
    pub body: Value,
}

impl Object {
    pub fn new(cluster: &Cluster, kind: Kind, name: String, component: Component, fields: Value) -> Self {
        let mut owner = reference(&cluster.name, &cluster.uid);
        owner["controller"] = true.into();
        let identity = json!({
            "apiVersion": kind.api_version(),
            "kind": format!("{kind:?}"),
            "metadata": {"name": name, "labels": labels(cluster, component), "ownerReferences": [owner]},
        });
        Self { kind, name, body: merged(json!({}), merged(fields, identity)) }
    }
}

/// Names a `KvCluster`. As an owner it has no `blockOwnerDeletion`, so that nothing of ours can hold up a deletion.
pub fn reference(name: &str, uid: &str) -> Value {
    json!({"apiVersion": KvCluster::api_version(&()), "kind": KvCluster::kind(&()), "name": name, "uid": uid})
}

/// Which operator's pod template a set of members has. A change of the template restarts every member, which an upgrade
/// of the operator must not, so a set keeps its version until its pods are to be replaced anyway.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TemplateVersion {
    /// That of 0.1.0.
    V1,
    /// Pods start out in the Service, take IPv6 connections, and request the memory that they use.
    V2,
}

impl TemplateVersion {
    pub const LATEST: Self = Self::V2;

    /// `live` is null if there is no such StatefulSet yet.
    pub fn of(set: Set, live: &Value) -> Self {
        let is_v1 = live["spec"]["template"]["metadata"]["labels"][SERVING_LABEL].is_null();
        if set != Set::Zookeeper && !live.is_null() && is_v1 { Self::V1 } else { Self::LATEST }
    }
}

/// `claim_template` is that of the live StatefulSet, if there is one: it cannot change, so claims grow one by one.
pub fn stateful_set(
    cluster: &Cluster,
    set: Set,
    version: TemplateVersion,
    replicas: u32,
    claim_template: Option<&Value>,
) -> Object {
    let template =
        if set == Set::Zookeeper { zookeeper::template(cluster) } else { store::template(cluster, set, version) };
    let spec = json!({
        "replicas": replicas,
        "serviceName": cluster.headless_name(set),
        "podManagementPolicy": "Parallel",
        // The operator chooses the order and the moment.
        "updateStrategy": {"type": "OnDelete"},
        "selector": {"matchLabels": set_selector(cluster, set)},
        "template": template,
        "volumeClaimTemplates": [claim_template.cloned().unwrap_or_else(|| new_claim_template(cluster, set))],
    });
    Object::new(cluster, Kind::StatefulSet, cluster.set_name(set), set.component(), json!({"spec": spec}))
}

fn new_claim_template(cluster: &Cluster, set: Set) -> Value {
    let (size, class) = cluster.volume(set.component());
    let template = json!({
        "metadata": {"name": "data", "labels": labels(cluster, set.component())},
        "spec": {"accessModes": ["ReadWriteOnce"], "storageClassName": class, "resources": {"requests": {"storage": size}}},
    });
    merged(json!({}), template)
}

fn selector(cluster: &Cluster, component: Component) -> Value {
    json!({CLUSTER_LABEL: cluster.name, COMPONENT_LABEL: component.as_str()})
}

fn set_selector(cluster: &Cluster, set: Set) -> Value {
    json!({CLUSTER_LABEL: cluster.name, SET_LABEL: cluster.set_name(set)})
}

fn labels(cluster: &Cluster, component: Component) -> Value {
    let common = json!({
        "app.kubernetes.io/name": "understudy",
        "app.kubernetes.io/instance": cluster.name,
        MANAGED_BY_LABEL: MANAGER,
    });
    merged(common, selector(cluster, component))
}

/// Lays `over` on `base`, object by object. A null in `over` stands for a field that is not set, and is left out.
fn merged(base: Value, over: Value) -> Value {
    match (base, over) {
        (base, Value::Null) => base,
        (base, Value::Object(over)) => {
            let mut fields = if let Value::Object(fields) = base { fields } else { Default::default() };
            for (name, value) in over.into_iter().filter(|(_, value)| !value.is_null()) {
                let below = fields.remove(&name).unwrap_or_default();
                fields.insert(name, merged(below, value));
            }
            Value::Object(fields)
        }
        (_, Value::Array(items)) => items.into_iter().map(|item| merged(Value::Null, item)).collect(),
        (_, scalar) => scalar,
    }
}

#[cfg(test)]
mod tests {
    use k8s_openapi::api::{apps::v1::StatefulSet, core::v1::PodTemplateSpec};

    use super::*;
    use crate::cluster::ROLE_LABEL;

    fn template(spec: Value, set: Set) -> PodTemplateSpec {
        let object = stateful_set(&Cluster::example(spec), set, TemplateVersion::LATEST, 1, None);
        serde_json::from_value::<StatefulSet>(object.body).unwrap().spec.unwrap().template
    }

    #[test]
    fn what_only_the_controller_reads_restarts_no_pod() {
        let changed = json!({
            "replicas": 7,
            "replicationFactor": 5,
            "standby": {"replicas": 2, "prefetch": false},
            "failover": {"rejoin": "Active", "rebalance": false},
            "storage": {"size": "9Gi", "retention": "Delete"},
            "service": {"type": "NodePort"},
            "tls": {"certificateLifetime": "1h"},
            "backup": {"schedule": "@daily", "destination": "s3://b/p"},
        });
        for set in [Set::Active, Set::Standby, Set::Zookeeper] {
            assert_eq!(template(changed.clone(), set), template(json!({}), set), "{set:?}");
        }
    }

    #[test]
    fn extra_labels_cannot_replace_those_that_select_and_route() {
        let labels = json!({"team": "a", CLUSTER_LABEL: "other", ROLE_LABEL: "active", SERVING_LABEL: "false"});
        let labels = template(json!({"pod": {"labels": labels}}), Set::Standby).metadata.unwrap().labels.unwrap();
        assert_eq!((labels["team"].as_str(), labels[CLUSTER_LABEL].as_str()), ("a", "demo"));
        assert!(!labels.contains_key(ROLE_LABEL) && labels[SERVING_LABEL] == "true", "{labels:?}");
    }

    #[test]
    fn the_version_of_a_live_template_is_recognised() {
        let cluster = Cluster::example(json!({"pod": {"labels": {SERVING_LABEL: "true"}}}));
        for version in [TemplateVersion::V1, TemplateVersion::V2] {
            let live = stateful_set(&cluster, Set::Active, version, 1, None).body;
            assert_eq!(TemplateVersion::of(Set::Active, &live), version);
        }
        assert_eq!(TemplateVersion::of(Set::Active, &Value::Null), TemplateVersion::LATEST);
    }

    #[test]
    fn an_empty_security_context_leaves_the_user_to_the_platform() {
        for set in [Set::Active, Set::Zookeeper] {
            let pod = template(json!({"pod": {"securityContext": {}}}), set).spec.unwrap();
            let context = pod.security_context.unwrap();
            assert_eq!((context.run_as_user, context.fs_group, context.run_as_non_root), (None, None, Some(true)));
        }
    }

    #[test]
    fn a_node_affinity_keeps_the_default_spread() {
        let affinity = json!({"nodeAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": []}});
        let pod = template(json!({"pod": {"affinity": affinity}}), Set::Active).spec.unwrap();
        let affinity = pod.affinity.unwrap();
        assert!(affinity.node_affinity.is_some() && affinity.pod_anti_affinity.is_some(), "{affinity:?}");
    }
}

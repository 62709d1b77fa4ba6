//! Describes the objects that a cluster owns, for a server-side apply. Nothing here needs a client.

pub mod backup;
pub mod budgets;
mod container;
#[cfg(test)]
mod golden;
pub mod metadata;
pub mod network;
mod pod;
mod store;
mod zookeeper;

use std::collections::BTreeMap;

use k8s_openapi::{
    api::{
        apps::v1::{StatefulSet, StatefulSetSpec, StatefulSetUpdateStrategy},
        core::v1::{PersistentVolumeClaim, PersistentVolumeClaimSpec, VolumeResourceRequirements},
    },
    apimachinery::pkg::apis::meta::v1::ObjectMeta,
};
use serde::Serialize;
use serde_json::{Value, json};

use self::metadata::{labels, matching, owned, set_selector};
use crate::cluster::{Cluster, INSECURE_VARIABLE, Set, TOKEN_DIR_VARIABLE};

/// Which operator's pod template a set of members has. A change of the template restarts every member, which an upgrade
/// of the operator must not, so a set keeps its version until its pods are to be replaced anyway.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TemplateVersion {
    /// That of 0.2.0.
    V2,
    /// Members without tokens are told that this is meant. With tokens it is the same as `V2`.
    V3,
}

impl TemplateVersion {
    pub const LATEST: Self = Self::V3;

    /// The version to apply over `live`.
    pub fn of(cluster: &Cluster, set: Set, live: &StatefulSet) -> Self {
        let template = live.spec.as_ref().map(|spec| &spec.template);
        let container = template.and_then(|template| template.spec.as_ref()?.containers.first());
        let mut variables = container.and_then(|container| container.env.as_ref()).into_iter().flatten();
        let may_listen = variables.any(|it| [TOKEN_DIR_VARIABLE, INSECURE_VARIABLE].contains(&it.name.as_str()));
        // A new image replaces the pods anyway, and without tokens it would not start from an earlier template.
        let needs_latest =
            !cluster.spec.auth.enabled && container.is_some_and(|it| it.image != Some(cluster.image.clone()));
        if set == Set::Zookeeper || needs_latest || may_listen { Self::LATEST } else { Self::V2 }
    }
}

/// `claim_template` is that of the live StatefulSet, if there is one: it cannot change, so claims grow one by one.
pub fn stateful_set(
    cluster: &Cluster,
    set: Set,
    version: TemplateVersion,
    replicas: u32,
    claim_template: Option<&PersistentVolumeClaim>,
) -> StatefulSet {
    let template =
        if set == Set::Zookeeper { zookeeper::template(cluster) } else { store::template(cluster, set, version) };
    let spec = StatefulSetSpec {
        replicas: Some(replicas.try_into().unwrap_or(i32::MAX)),
        service_name: Some(cluster.headless_name(set)),
        pod_management_policy: Some("Parallel".into()),
        // A rolling update would restart pods by ordinal, without waiting for members to catch up.
        update_strategy: Some(StatefulSetUpdateStrategy { type_: Some("OnDelete".into()), ..Default::default() }),
        selector: matching(set_selector(cluster, set)),
        template,
        volume_claim_templates: Some(vec![claim_template.cloned().unwrap_or_else(|| new_claim_template(cluster, set))]),
        ..Default::default()
    };
    StatefulSet { metadata: owned(cluster, cluster.set_name(set), set.component()), spec: Some(spec), status: None }
}

fn new_claim_template(cluster: &Cluster, set: Set) -> PersistentVolumeClaim {
    let (size, class) = cluster.volume(set.component());
    let requests = Some(container::quantities(&[("storage", &size.to_string())]));
    let spec = PersistentVolumeClaimSpec {
        access_modes: Some(vec!["ReadWriteOnce".into()]),
        storage_class_name: class.map(Into::into),
        resources: Some(VolumeResourceRequirements { requests, ..Default::default() }),
        ..Default::default()
    };
    let labels = Some(labels(cluster, set.component()));
    let metadata = ObjectMeta { name: Some("data".into()), labels, ..Default::default() };
    PersistentVolumeClaim { metadata, spec: Some(spec), status: None }
}

/// The body of the server-side apply of `object`.
pub fn apply_body(object: &impl Serialize) -> Value {
    let mut body = json!(object);
    // `k8s-openapi` writes these two fields into a StatefulSet's claim template, where they are the API server's to
    // fill in. A template with a status was read from the server, and goes back as it came.
    let template = body.pointer_mut("/spec/volumeClaimTemplates/0").and_then(Value::as_object_mut);
    if let Some(template) = template.filter(|template| !template.contains_key("status")) {
        template.remove("apiVersion");
        template.remove("kind");
    }
    body
}

fn map<const N: usize>(pairs: [(&str, &str); N]) -> BTreeMap<String, String> {
    pairs.into_iter().map(|(name, value)| (name.into(), value.into())).collect()
}

#[cfg(test)]
mod tests {
    use k8s_openapi::api::core::v1::PodTemplateSpec;

    use super::*;
    use crate::cluster::{CLUSTER_LABEL, ROLE_LABEL, SERVING_LABEL};

    fn template(spec: Value, set: Set) -> PodTemplateSpec {
        let object = stateful_set(&Cluster::example(spec), set, TemplateVersion::LATEST, 1, None);
        object.spec.unwrap().template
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
        let cluster = Cluster::example(json!({"auth": {"enabled": false}}));
        let upgraded = Cluster { image: "understudy:next".into(), ..cluster.clone() };
        for version in [TemplateVersion::V2, TemplateVersion::V3] {
            let live = stateful_set(&cluster, Set::Active, version, 1, None);
            assert_eq!(TemplateVersion::of(&cluster, Set::Active, &live), version);
            assert_eq!(TemplateVersion::of(&upgraded, Set::Active, &live), TemplateVersion::LATEST);
        }
    }

    #[test]
    fn members_are_at_quorum_and_guarded_unless_the_spec_says_otherwise() {
        let variables = |spec| {
            let env = template(spec, Set::Active).spec.unwrap().containers.remove(0).env.unwrap();
            ["UNDERSTUDY_CONSISTENCY", INSECURE_VARIABLE]
                .map(|name| env.iter().find(|it| it.name == name)?.value.clone())
        };
        assert_eq!(variables(json!({})), [Some("quorum".into()), None]);
        let chosen = json!({"consistency": "one", "auth": {"enabled": false}});
        assert_eq!(variables(chosen), [Some("one".into()), Some("true".into())]);
    }

    #[test]
    fn a_live_claim_template_is_applied_as_it_was_read() {
        let stored = json!({
            "apiVersion": "v1",
            "kind": "PersistentVolumeClaim",
            "metadata": {"name": "data"},
            "spec": {"resources": {"requests": {"storage": "1181116006400m"}}, "volumeMode": "Filesystem"},
            "status": {"phase": "Pending"},
        });
        let live = serde_json::from_value(stored.clone()).unwrap();
        let object = stateful_set(&Cluster::example(json!({})), Set::Active, TemplateVersion::LATEST, 1, Some(&live));
        assert_eq!(apply_body(&object)["spec"]["volumeClaimTemplates"], json!([stored]));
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

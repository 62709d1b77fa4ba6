//! The labels, selectors and owner references that tie objects to their cluster.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{LabelSelector, ObjectMeta, OwnerReference};
use kube::Resource;

use super::map;
use crate::{
    cluster::{CLUSTER_LABEL, COMPONENT_LABEL, Cluster, Component, MANAGED_BY_LABEL, MANAGER, SET_LABEL, Set},
    crd::KvCluster,
};

/// The metadata of an object that `cluster` controls.
pub fn owned(cluster: &Cluster, name: String, component: Component) -> ObjectMeta {
    ObjectMeta {
        name: Some(name),
        labels: Some(labels(cluster, component)),
        owner_references: Some(vec![OwnerReference { controller: Some(true), ..owner(cluster) }]),
        ..Default::default()
    }
}

/// It has no `blockOwnerDeletion`, with which an owned object could hold up the deletion of the `KvCluster`.
pub fn owner(cluster: &Cluster) -> OwnerReference {
    OwnerReference {
        api_version: KvCluster::api_version(&()).into(),
        kind: KvCluster::kind(&()).into(),
        name: cluster.name.clone(),
        uid: cluster.uid.clone(),
        ..Default::default()
    }
}

pub(super) fn labels(cluster: &Cluster, component: Component) -> BTreeMap<String, String> {
    let mut labels = map([
        ("app.kubernetes.io/name", "understudy"),
        ("app.kubernetes.io/instance", &cluster.name),
        (MANAGED_BY_LABEL, MANAGER),
    ]);
    labels.extend(selector(cluster, component));
    labels
}

pub(super) fn selector(cluster: &Cluster, component: Component) -> BTreeMap<String, String> {
    map([(CLUSTER_LABEL, &cluster.name), (COMPONENT_LABEL, component.as_str())])
}

pub(super) fn set_selector(cluster: &Cluster, set: Set) -> BTreeMap<String, String> {
    map([(CLUSTER_LABEL, &cluster.name), (SET_LABEL, &cluster.set_name(set))])
}

pub(super) fn matching(labels: BTreeMap<String, String>) -> LabelSelector {
    LabelSelector { match_labels: Some(labels), match_expressions: None }
}

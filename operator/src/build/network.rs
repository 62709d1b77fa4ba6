//! Services and network policies.

use serde_json::{Value, json};

use super::{
    Kind, Object, merged, selector,
    zookeeper::{ELECTION_PORT, QUORUM_PORT},
};
use crate::cluster::{
    CLIENT_PORT, CLUSTER_LABEL, COMPONENT_LABEL, Cluster, Component, PEER_PORT, ROLE_LABEL, SERVING_LABEL, Set,
    ZOOKEEPER_PORT,
};

/// Version 0.1.0 selected pods by their role. Its Service goes on doing so until `by_serving_label`.
pub fn services(cluster: &Cluster, by_serving_label: bool) -> Vec<Object> {
    let reached = if by_serving_label { json!({SERVING_LABEL: "true"}) } else { json!({ROLE_LABEL: "active"}) };
    let service = &cluster.spec.service;
    let client_port = json!({"name": cluster.scheme(), "port": CLIENT_PORT, "targetPort": CLIENT_PORT});
    let front = json!({
        "metadata": {"labels": service.labels, "annotations": service.annotations},
        "spec": {
            "type": service.r#type,
            "selector": merged(selector(cluster, Component::Store), reached),
            "ports": [client_port],
        },
    });
    let mut services = vec![
        Object::new(cluster, Kind::Service, cluster.name.clone(), Component::Store, front),
        headless(cluster, Set::Active, json!([client_port, {"name": "peer", "port": PEER_PORT}])),
    ];
    if cluster.runs_zookeeper() {
        // A service mesh passes only the ports that are listed, and would guess at their protocol.
        let ports = [("client", ZOOKEEPER_PORT), ("quorum", QUORUM_PORT), ("election", ELECTION_PORT)];
        let ports = ports.map(|(name, port)| json!({"name": name, "port": port, "appProtocol": "tcp"}));
        services.push(headless(cluster, Set::Zookeeper, json!(ports)));
    }
    services
}

/// Pods must find each other in order to become ready.
fn headless(cluster: &Cluster, set: Set, ports: Value) -> Object {
    let selector = selector(cluster, set.component());
    let spec = json!({"clusterIP": "None", "publishNotReadyAddresses": true, "selector": selector, "ports": ports});
    Object::new(cluster, Kind::Service, cluster.headless_name(set), set.component(), json!({"spec": spec}))
}

pub fn policies(cluster: &Cluster, operator_namespace: &str) -> Vec<Object> {
    let settings = &cluster.spec.network_policy;
    if !settings.enabled {
        return Vec::new();
    }
    let pods = |component| json!({"podSelector": {"matchLabels": selector(cluster, component)}});
    let policy = |set: Set, ingress: Value| {
        let spec = merged(pods(set.component()), json!({"policyTypes": ["Ingress"], "ingress": ingress}));
        Object::new(cluster, Kind::NetworkPolicy, cluster.set_name(set), set.component(), json!({"spec": spec}))
    };
    let own_pods = json!({"podSelector": {"matchLabels": {CLUSTER_LABEL: cluster.name}}});
    let store = json!([
        {"ports": [{"port": CLIENT_PORT}], "from": settings.clients},
        {"ports": [{"port": CLIENT_PORT}], "from": [own_pods]},
        {"ports": [{"port": PEER_PORT}], "from": [pods(Component::Store)]},
    ]);
    let operator = json!({
        "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": operator_namespace}},
        "podSelector": {"matchLabels": {"app.kubernetes.io/name": "understudy", COMPONENT_LABEL: "operator"}},
    });
    let zookeeper = json!([
        {"ports": [{"port": ZOOKEEPER_PORT}], "from": [pods(Component::Store), operator]},
        {"ports": [{"port": QUORUM_PORT}, {"port": ELECTION_PORT}], "from": [pods(Component::Zookeeper)]},
    ]);
    let mut policies = vec![policy(Set::Active, store)];
    policies.extend(cluster.runs_zookeeper().then(|| policy(Set::Zookeeper, zookeeper)));
    policies
}

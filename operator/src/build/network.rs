//! Services and network policies.

use k8s_openapi::{
    api::{
        core::v1::{Service, ServicePort, ServiceSpec},
        networking::v1::{
            NetworkPolicy, NetworkPolicyIngressRule, NetworkPolicyPeer, NetworkPolicyPort, NetworkPolicySpec,
        },
    },
    apimachinery::pkg::util::intstr::IntOrString,
};

use super::{
    map,
    metadata::{matching, owned, selector},
    zookeeper::{ELECTION_PORT, QUORUM_PORT},
};
use crate::cluster::{
    CLIENT_PORT, CLUSTER_LABEL, COMPONENT_LABEL, Cluster, Component, PEER_PORT, SERVING_LABEL, Set, ZOOKEEPER_PORT,
};

pub fn services(cluster: &Cluster) -> Vec<Service> {
    let settings = &cluster.spec.service;
    let mut pods = selector(cluster, Component::Store);
    pods.extend(map([(SERVING_LABEL, "true")]));
    let target_port = Some(IntOrString::Int(CLIENT_PORT.into()));
    let client_port = ServicePort { target_port, ..port(cluster.scheme(), CLIENT_PORT) };
    let mut metadata = owned(cluster, cluster.name.clone(), Component::Store);
    metadata.labels = Some(settings.labels.clone().into_iter().chain(metadata.labels.unwrap_or_default()).collect());
    metadata.annotations = Some(settings.annotations.clone());
    let spec = ServiceSpec {
        type_: Some(format!("{:?}", settings.r#type)),
        selector: Some(pods),
        ports: Some(vec![client_port.clone()]),
        ..Default::default()
    };
    let mut services = vec![
        Service { metadata, spec: Some(spec), status: None },
        headless(cluster, Set::Active, vec![client_port, port("peer", PEER_PORT)]),
    ];
    if cluster.runs_zookeeper() {
        // A service mesh passes only the ports that are listed, and would guess at their protocol.
        let ports = [("client", ZOOKEEPER_PORT), ("quorum", QUORUM_PORT), ("election", ELECTION_PORT)];
        let ports = ports.map(|(name, number)| ServicePort { app_protocol: Some("tcp".into()), ..port(name, number) });
        services.push(headless(cluster, Set::Zookeeper, ports.into()));
    }
    services
}

fn port(name: &str, number: u16) -> ServicePort {
    ServicePort { name: Some(name.into()), port: number.into(), ..Default::default() }
}

fn headless(cluster: &Cluster, set: Set, ports: Vec<ServicePort>) -> Service {
    let spec = ServiceSpec {
        cluster_ip: Some("None".into()),
        // Pods must find each other in order to become ready.
        publish_not_ready_addresses: Some(true),
        selector: Some(selector(cluster, set.component())),
        ports: Some(ports),
        ..Default::default()
    };
    Service { metadata: owned(cluster, cluster.headless_name(set), set.component()), spec: Some(spec), status: None }
}

pub fn policies(cluster: &Cluster, operator_namespace: &str) -> Vec<NetworkPolicy> {
    let settings = &cluster.spec.network_policy;
    if !settings.enabled {
        return Vec::new();
    }
    let labelled = |labels| NetworkPolicyPeer { pod_selector: Some(matching(labels)), ..Default::default() };
    let pods = |component| labelled(selector(cluster, component));
    let policy = |set: Set, ingress| {
        let spec = NetworkPolicySpec {
            pod_selector: Some(matching(selector(cluster, set.component()))),
            policy_types: Some(vec!["Ingress".into()]),
            ingress: Some(ingress),
            egress: None,
        };
        NetworkPolicy { metadata: owned(cluster, cluster.set_name(set), set.component()), spec: Some(spec) }
    };
    let store = vec![
        allow(&[CLIENT_PORT], settings.clients.clone()),
        allow(&[CLIENT_PORT], vec![labelled(map([(CLUSTER_LABEL, &cluster.name)]))]),
        allow(&[PEER_PORT], vec![pods(Component::Store)]),
    ];
    let operator = NetworkPolicyPeer {
        namespace_selector: Some(matching(map([("kubernetes.io/metadata.name", operator_namespace)]))),
        ..labelled(map([("app.kubernetes.io/name", "understudy"), (COMPONENT_LABEL, "operator")]))
    };
    let zookeeper = vec![
        allow(&[ZOOKEEPER_PORT], vec![pods(Component::Store), operator]),
        allow(&[QUORUM_PORT, ELECTION_PORT], vec![pods(Component::Zookeeper)]),
    ];
    let mut policies = vec![policy(Set::Active, store)];
    policies.extend(cluster.runs_zookeeper().then(|| policy(Set::Zookeeper, zookeeper)));
    policies
}

fn allow(ports: &[u16], from: Vec<NetworkPolicyPeer>) -> NetworkPolicyIngressRule {
    let port = |&number: &u16| NetworkPolicyPort { port: Some(IntOrString::Int(number.into())), ..Default::default() };
    NetworkPolicyIngressRule { ports: Some(ports.iter().map(port).collect()), from: Some(from) }
}

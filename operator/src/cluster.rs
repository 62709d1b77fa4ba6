//! One `KvCluster` as the rest of the operator sees it, and the names of its parts.

use std::collections::BTreeSet;

use understudy_cluster::{
    MemberId,
    planner::{self, Roster},
};

use crate::crd::{Consistency, KvClusterSpec, KvClusterStatus, Pod, Rejoin, Size};

pub const CLUSTER_LABEL: &str = "understudy.dev/cluster";
pub const ROLE_LABEL: &str = "understudy.dev/role";
/// `true` on the pods that the Service reaches.
pub const SERVING_LABEL: &str = "understudy.dev/serving";
pub const SET_LABEL: &str = "understudy.dev/set";
pub const COMPONENT_LABEL: &str = "app.kubernetes.io/component";
pub const MANAGED_BY_LABEL: &str = "app.kubernetes.io/managed-by";
pub const MANAGER: &str = "kv-operator";
pub const ZONE_LABEL: &str = "topology.kubernetes.io/zone";
pub const ZONE_ANNOTATION: &str = "understudy.dev/zone";
pub const NO_ZONE: &str = "-";
pub const TOKEN_DIR_VARIABLE: &str = "UNDERSTUDY_TOKEN_DIR";
/// Without tokens, a member refuses to start unless it has this.
pub const INSECURE_VARIABLE: &str = "UNDERSTUDY_INSECURE";
/// Any change to a pod makes the kubelet refresh its Secrets at once, instead of within a minute or two.
pub const SECRETS_ANNOTATION: &str = "understudy.dev/secrets";
/// On a Job: a digest of the settings that it was made from.
pub const TEMPLATE_ANNOTATION: &str = "understudy.dev/template";
/// On a StatefulSet. Any change makes its controller try again at once, which otherwise backs off for up to 16 minutes.
pub const RETRY_ANNOTATION: &str = "understudy.dev/retried-at";
/// In the Secrets `<name>-ca` and `<name>-peer`.
pub const ZOOKEEPER_SECRET_KEY: &str = "zookeeper-secret";

pub const CLIENT_PORT: u16 = 8080;
pub const PEER_PORT: u16 = 8081;
pub const ZOOKEEPER_PORT: u16 = 2181;

#[derive(Clone, Debug)]
pub struct Cluster {
    pub namespace: String,
    pub name: String,
    pub uid: String,
    pub generation: Option<i64>,
    pub spec: KvClusterSpec,
    /// As last written.
    pub status: KvClusterStatus,
    pub image: String,
}

/// A cluster's three StatefulSets. Which of the first two made a member says nothing about its role.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Set {
    Active,
    Standby,
    Zookeeper,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Component {
    Store,
    Zookeeper,
    Backup,
    Restore,
}

impl Set {
    pub const STORE: [Set; 2] = [Set::Active, Set::Standby];

    pub fn component(self) -> Component {
        if self == Set::Zookeeper { Component::Zookeeper } else { Component::Store }
    }
}

impl Component {
    pub const ALL: [Component; 4] = [Component::Store, Component::Zookeeper, Component::Backup, Component::Restore];

    pub fn as_str(self) -> &'static str {
        match self {
            Component::Store => "store",
            Component::Zookeeper => "zookeeper",
            Component::Backup => "backup",
            Component::Restore => "restore",
        }
    }
}

impl Cluster {
    pub fn part(&self, suffix: &str) -> String {
        format!("{}-{suffix}", self.name)
    }

    pub fn set_name(&self, set: Set) -> String {
        match set {
            Set::Active => self.name.clone(),
            Set::Standby => self.part("standby"),
            Set::Zookeeper => self.part("zookeeper"),
        }
    }

    /// The headless Service that gives a set's pods their names.
    pub fn headless_name(&self, set: Set) -> String {
        self.part(if set == Set::Zookeeper { "zookeeper" } else { "members" })
    }

    pub fn pod_host(&self, set: Set, pod: &str) -> String {
        format!("{pod}.{}.{}.svc", self.headless_name(set), self.namespace)
    }

    pub fn pod_names(&self, set: Set, count: u32) -> impl Iterator<Item = String> + use<> {
        let set = self.set_name(set);
        (0..count).map(move |ordinal| format!("{set}-{ordinal}"))
    }

    pub fn ordinal(&self, set: Set, pod: &str) -> Option<u32> {
        pod.strip_prefix(&self.set_name(set))?.strip_prefix('-')?.parse().ok()
    }

    /// The pods that the spec asks of a set while the cluster runs.
    pub fn wanted(&self, set: Set) -> u32 {
        match set {
            Set::Active => self.spec.replicas,
            Set::Standby => self.spec.standby.replicas,
            Set::Zookeeper if self.runs_zookeeper() => self.spec.zookeeper.replicas,
            Set::Zookeeper => 0,
        }
    }

    /// Whether the quorums outlast a pod that is told to stop.
    pub fn can_spare_a_pod(&self, set: Set) -> bool {
        let KvClusterSpec { replicas, replication_factor, standby, zookeeper, .. } = &self.spec;
        match set {
            Set::Zookeeper => zookeeper.replicas >= 3,
            // With fewer than three copies a quorum is all of them, so a standby must already hold the data to step in.
            Set::Active | Set::Standby => {
                *replication_factor.min(replicas) >= 3 || (standby.replicas > 0 && standby.prefetch)
            }
        }
    }

    pub fn runs_zookeeper(&self) -> bool {
        self.spec.zookeeper.external.is_none()
    }

    pub fn sets(&self) -> impl Iterator<Item = Set> + use<> {
        self.runs_zookeeper().then_some(Set::Zookeeper).into_iter().chain(Set::STORE)
    }

    pub fn zookeeper_servers(&self) -> impl Iterator<Item = String> {
        self.pod_names(Set::Zookeeper, self.wanted(Set::Zookeeper)).map(|pod| self.pod_host(Set::Zookeeper, &pod))
    }

    pub fn zookeeper_hosts(&self) -> String {
        self.spec.zookeeper.external.clone().unwrap_or_else(|| {
            self.zookeeper_servers().map(|host| format!("{host}:{ZOOKEEPER_PORT}")).collect::<Vec<_>>().join(",")
        })
    }

    pub fn zookeeper_root(&self) -> String {
        understudy_cluster::znode::path::kubernetes_root(&self.namespace, &self.name, &self.uid)
    }

    pub fn token_secret(&self) -> Option<String> {
        let auth = &self.spec.auth;
        auth.enabled.then(|| auth.secret_name.clone().unwrap_or_else(|| self.part("auth")))
    }

    pub fn tls_secret(&self) -> Option<String> {
        let tls = &self.spec.tls;
        tls.enabled.then(|| tls.secret_name.clone().unwrap_or_else(|| self.part("tls")))
    }

    /// The settings of a set's pods.
    pub fn pod(&self, set: Set) -> &Pod {
        self.spec.zookeeper.pod.as_ref().filter(|_| set == Set::Zookeeper).unwrap_or(&self.spec.pod)
    }

    /// The size and the class that a component's claims should have.
    pub fn volume(&self, component: Component) -> (&Size, Option<&str>) {
        let (store, zookeeper) = (&self.spec.storage, &self.spec.zookeeper.storage);
        let class = store.storage_class_name.as_deref();
        match component {
            Component::Zookeeper => (&zookeeper.size, zookeeper.storage_class_name.as_deref().or(class)),
            _ => (&store.size, class),
        }
    }

    pub fn scheme(&self) -> &'static str {
        if self.spec.tls.enabled { "https" } else { "http" }
    }

    /// The CRD has no default for it, since the API server would store that in each resource, beyond any later change.
    pub fn consistency(&self) -> Consistency {
        self.spec.consistency.unwrap_or(Consistency::Quorum)
    }

    pub fn awaits_restore(&self) -> bool {
        self.spec.restore_from.is_some() && self.status.restored.is_none() && self.status.restore_skipped.is_none()
    }

    /// Ordinals decide who stays.
    pub fn planner_spec(&self) -> planner::Spec {
        let members = |set| -> BTreeSet<MemberId> {
            self.pod_names(set, self.wanted(set)).filter_map(|name| name.parse().ok()).collect()
        };
        planner::Spec {
            replicas: self.spec.replicas as usize,
            replication_factor: self.spec.replication_factor as usize,
            prefetch: self.spec.standby.prefetch,
            rejoin: match self.spec.failover.rejoin {
                Rejoin::Standby => planner::Rejoin::Standby,
                Rejoin::Active => planner::Rejoin::Active,
            },
            rebalance: self.spec.failover.rebalance,
            heartbeat_timeout: self.spec.failover.heartbeat_timeout.get(),
            restoring: self.awaits_restore(),
            roster: Some(Roster { active: members(Set::Active), standby: members(Set::Standby) }),
        }
    }

    #[cfg(test)]
    pub fn example(spec: serde_json::Value) -> Self {
        Self {
            namespace: "shop".into(),
            name: "demo".into(),
            uid: "uid-1".into(),
            generation: Some(1),
            spec: serde_json::from_value(spec).unwrap(),
            status: KvClusterStatus::default(),
            image: "understudy:test".into(),
        }
    }
}

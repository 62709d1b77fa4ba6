//! What a user can ask for.

use std::collections::BTreeMap;

use k8s_openapi::api::{
    core::v1::{
        Affinity, LocalObjectReference, PodSecurityContext, ResourceRequirements, Toleration, TopologySpreadConstraint,
    },
    networking::v1::NetworkPolicyPeer,
};
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{KvClusterStatus, Size, Span};

/// Declares a part of the spec in which every field has a default, written beside the field.
macro_rules! section {
    ($(#[$meta:meta])* $name:ident { $($(#[$field_meta:meta])* $field:ident: $type:ty = $default:expr,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
        #[serde(rename_all = "camelCase", default)]
        pub struct $name {
            $($(#[$field_meta])* pub $field: $type,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($field: $default,)* }
            }
        }
    };
}

macro_rules! choice {
    ($(#[$meta:meta])* $name:ident: $($variant:ident),+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
        $(#[$meta])*
        pub enum $name { $($variant),+ }
    };
}

choice!(#[serde(rename_all = "lowercase")] Consistency: One, Quorum, All, Linearizable);
choice!(#[serde(rename_all = "lowercase")] LogLevel: Error, Warn, Info, Debug, Trace);
choice!(Rejoin: Standby, Active);
choice!(Retention: Retain, Delete);
choice!(PullPolicy: IfNotPresent, Always, Never);
choice!(ServiceType: ClusterIP, NodePort, LoadBalancer);

section! {
    /// The cluster that is wanted. Every field has a default.
    #[derive(CustomResource)]
    #[kube(group = "understudy.dev", version = "v1alpha1", kind = "KvCluster", shortname = "kvc", namespaced)]
    #[kube(status = "KvClusterStatus", doc = "A replicated key-value store, with its standbys and its ZooKeeper.")]
    KvClusterSpec {
        /// Active members. `kubectl scale` sets it, and data moves while the cluster serves.
        replicas: u32 = 3,
        /// How many active members hold each key; capped at `replicas`.
        replication_factor: u32 = 3,
        /// The level of a request that names none. Without it, `quorum`.
        consistency: Option<Consistency> = None,
        /// Members that wait to replace an active one.
        standby: Standby = Standby::default(),
        /// When a member is replaced, and what becomes of it.
        failover: Failover = Failover::default(),
        /// Each member's volume, log and snapshots.
        storage: Storage = Storage::default(),
        /// How writes travel between members.
        replication: Replication = Replication::default(),
        /// The ensemble that coordinates the members. It is not on the data path.
        zookeeper: Zookeeper = Zookeeper::default(),
        /// Bearer tokens for clients.
        auth: Auth = Auth::default(),
        /// TLS for clients. Members always use mutual TLS between themselves.
        tls: Tls = Tls::default(),
        /// The members' image. Without it they keep the operator's default from when the cluster was made.
        image: Option<String> = None,
        /// When to pull the images of this cluster's pods.
        image_pull_policy: PullPolicy = PullPolicy::IfNotPresent,
        /// Secrets for pulling the images of this cluster's pods.
        image_pull_secrets: Vec<LocalObjectReference> = Vec::new(),
        /// Each member's resources. Without it, a member requests 50m of CPU and 256Mi of memory. It fits itself into a memory limit of 64Mi or more.
        resources: Option<ResourceRequirements> = None,
        /// Each member's memory for cached data, as far as its memory limit has room.
        cache_size: Size = Size::literal("64Mi"),
        /// The least severe lines that members log.
        log_level: LogLevel = LogLevel::Info,
        /// Placement and metadata of the pods.
        pod: Pod = Pod::default(),
        /// The Service that reaches the active members.
        service: Service = Service::default(),
        /// Who may connect to the pods, where the network enforces it.
        network_policy: NetworkPolicy = NetworkPolicy::default(),
        /// The PodDisruptionBudgets of the members and of ZooKeeper.
        disruption_budgets: DisruptionBudgets = DisruptionBudgets::default(),
        /// How Prometheus finds the members.
        monitoring: Monitoring = Monitoring::default(),
        /// Scheduled backups.
        backup: Option<Backup> = None,
        /// A backup to load into a new cluster, which serves no keys until it is whole. It is not loaded over volumes that already hold a cluster.
        restore_from: Option<Restore> = None,
        /// Removes every pod and keeps the volumes.
        stopped: bool = false,
    }
}

section! {
    Standby {
        /// How many standbys to run.
        replicas: u32 = 1,
        /// Whether a standby mirrors all data. If not, it is an empty spare that copies when it is promoted.
        prefetch: bool = true,
        /// Whether a standby answers reads that are sent to it directly.
        reads: bool = false,
    }
}

section! {
    Failover {
        /// How long a member may be silent, cut off, or waiting for its disk before it is replaced, from 1s to 60s.
        heartbeat_timeout: Span = Span::literal("4s"),
        /// Whether a replaced member returns as the standby, or takes its slot back once it has caught up.
        rejoin: Rejoin = Rejoin::Standby,
        /// Whether to spread again after faults and drains: a better-placed standby takes a slot, and a crowded pod moves.
        rebalance: bool = true,
    }
}

section! {
    Storage {
        /// The size of each volume. It can grow if the storage class allows, and cannot shrink once the claims are bound.
        size: Size = Size::literal("1Gi"),
        /// The volumes' class; without it, the default class. It can change only while a claim is not bound.
        #[schemars(length(max = 253))]
        storage_class_name: Option<String> = None,
        /// What becomes of all volumes, ZooKeeper's too, when the KvCluster is deleted.
        retention: Retention = Retention::Retain,
        /// How often to sync the log. 0s syncs each batch before acknowledging it; more can lose that much to a power cut.
        sync_interval: Span = Span::literal("0s"),
        /// The least growth of the log that causes a snapshot. Without it, a sixteenth of the volume, up to 128Mi.
        snapshot_size: Option<Size> = None,
        /// The longest time between snapshots of a store that changes.
        snapshot_interval: Span = Span::literal("1h"),
        /// How much log to keep for a member that is behind, before it needs a state transfer.
        log_retention: Size = Size::literal("64Mi"),
    }
}

section! {
    Replication {
        /// How long to gather writes before sending them to a peer.
        batch_window: Span = Span::literal("0s"),
        /// The most bytes a second that a member spends on moving partitions.
        transfer_rate: Size = Size::literal("64Mi"),
        /// How often replicas compare their digests.
        repair_interval: Span = Span::literal("1m"),
    }
}

section! {
    Zookeeper {
        /// Servers in the ensemble: 1, 3, 5 or 7. It cannot change.
        replicas: u32 = 3,
        /// An ensemble that you run, as `host:2181,host:2181`, with an optional chroot such as `/app`. The other fields here are then unused.
        #[schemars(length(max = 2048))]
        external: Option<String> = None,
        /// An image with bash and `zkServer.sh` on its path.
        image: String = "docker.io/library/zookeeper:3.9".into(),
        /// Each server's volume.
        storage: ZookeeperStorage = ZookeeperStorage::default(),
        /// Each server's resources. Without it, a server requests 50m of CPU and 256Mi of memory.
        resources: Option<ResourceRequirements> = None,
        /// Placement and metadata of the servers' pods. Without it, `spec.pod` applies.
        pod: Option<Pod> = None,
    }
}

section! {
    ZookeeperStorage {
        /// The size of each volume. It can grow if the storage class allows.
        size: Size = Size::literal("1Gi"),
        /// The volumes' class; without it, that of the members. It can change only while a claim is not bound.
        #[schemars(length(max = 253))]
        storage_class_name: Option<String> = None,
    }
}

section! {
    Auth {
        /// Whether requests need a token. Probes and metrics never do.
        enabled: bool = true,
        /// Your own Secret with the keys `admin`, `write` and `read`. Without it, the operator makes `<name>-auth`.
        secret_name: Option<String> = None,
    }
}

section! {
    Tls {
        /// Whether the client port speaks HTTPS.
        enabled: bool = false,
        /// Your own Secret with `tls.crt`, `tls.key` and, for backups, `ca.crt`. Without it, the operator issues `<name>-tls`.
        secret_name: Option<String> = None,
        /// DNS names and addresses for the issued certificate, beyond the Service's own.
        extra_names: Vec<String> = Vec::new(),
        /// How long issued certificates last, the members' too. They are renewed after two thirds of it, with no restart.
        certificate_lifetime: Span = Span::literal("2160h"),
    }
}

section! {
    Pod {
        /// Extra labels.
        labels: BTreeMap<String, String> = BTreeMap::new(),
        /// Extra annotations.
        annotations: BTreeMap<String, String> = BTreeMap::new(),
        /// Labels that a node must have.
        node_selector: BTreeMap<String, String> = BTreeMap::new(),
        /// Taints that the pods tolerate.
        tolerations: Vec<Toleration> = Vec::new(),
        /// Affinity. Unless it has a `podAntiAffinity`, pods prefer different nodes.
        affinity: Option<Affinity> = None,
        /// Spread constraints. Without them, pods prefer different zones.
        topology_spread_constraints: Option<Vec<TopologySpreadConstraint>> = None,
        /// The pods' priority class.
        priority_class_name: Option<String> = None,
        /// Replaces the default user, group and `fsGroup`. Write `{}` where the platform assigns them, as OpenShift does.
        security_context: Option<PodSecurityContext> = None,
    }
}

section! {
    Service {
        /// The Service's type.
        r#type: ServiceType = ServiceType::ClusterIP,
        /// Extra labels.
        labels: BTreeMap<String, String> = BTreeMap::new(),
        /// Extra annotations.
        annotations: BTreeMap<String, String> = BTreeMap::new(),
    }
}

section! {
    NetworkPolicy {
        /// Whether to make policies that close the peer and ZooKeeper ports to other pods.
        enabled: bool = true,
        /// Who may reach the client port, which Prometheus also scrapes. Empty means anyone.
        clients: Vec<NetworkPolicyPeer> = Vec::new(),
    }
}

section! {
    DisruptionBudgets {
        /// Whether budgets keep evictions from costing a quorum. They block a drain if there is no member to spare.
        enabled: bool = true,
    }
}

section! {
    Monitoring {
        /// Whether members carry the `prometheus.io` annotations.
        scrape_annotations: bool = true,
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Backup {
    /// When to back up, in a CronJob's syntax, such as `0 3 * * *`.
    #[schemars(length(max = 128))]
    pub schedule: String,
    /// `s3://bucket/prefix`, or a folder in the volume that `claimName` names.
    #[schemars(length(max = 1024))]
    pub destination: String,
    /// How many of this cluster's backups to keep there.
    #[serde(default = "default_keep")]
    pub keep: u32,
    /// Compresses the backups with gzip.
    #[serde(default)]
    pub compress: bool,
    /// Pauses the schedule.
    #[serde(default)]
    pub suspend: bool,
    #[serde(flatten)]
    pub access: BackupAccess,
}

fn default_keep() -> u32 {
    7
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Restore {
    /// One backup, or a destination to take the newest from: `s3://bucket/prefix`, or a folder in `claimName`. It can change until a restore has succeeded, but not while one runs.
    #[schemars(length(max = 1024))]
    pub source: String,
    #[serde(flatten)]
    pub access: BackupAccess,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct BackupAccess {
    /// The PersistentVolumeClaim that holds the folder.
    #[schemars(length(max = 253))]
    pub claim_name: Option<String>,
    /// A Secret with variables for S3: `AWS_ACCESS_KEY_ID`, `AWS_SECRET_ACCESS_KEY`, `AWS_REGION`, `AWS_ENDPOINT_URL`.
    pub secret_name: Option<String>,
    /// The job's service account, for storage that trusts a web identity.
    pub service_account_name: Option<String>,
    /// The job's resources. Without it, it requests 50m of CPU and 64Mi of memory, and is limited to 512Mi.
    pub resources: Option<ResourceRequirements>,
}

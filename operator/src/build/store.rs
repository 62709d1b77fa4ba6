//! The pod of a member.

use k8s_openapi::{
    api::core::v1::{
        Container, DownwardAPIVolumeFile, DownwardAPIVolumeSource, HTTPGetAction, PodTemplateSpec, Probe, Volume,
    },
    apimachinery::pkg::util::intstr::IntOrString,
};
use serde_json::{Value, json};

use super::{
    TemplateVersion,
    container::{Environment, command, field, port, requests, verbatim},
    map,
    pod::{self, STORE_UID},
};
use crate::cluster::{
    CLIENT_PORT, Cluster, Component, INSECURE_VARIABLE, PEER_PORT, SERVING_LABEL, Set, TOKEN_DIR_VARIABLE,
    ZONE_ANNOTATION, ZOOKEEPER_SECRET_KEY,
};

/// kube-proxy pauses for a second between changes, so a member gets requests for that long after it is demoted.
const DRAIN_PERIOD: &str = "3s";

/// Nothing here depends on the number of members or the size of their volumes, so changing those restarts nobody.
pub(super) fn template(cluster: &Cluster, set: Set, version: TemplateVersion) -> PodTemplateSpec {
    let spec = &cluster.spec;
    let mut env = Environment::default();
    identify(cluster, set, &mut env);
    mount_downward_api(&mut env);
    // Listening on `[::]` instead would stop a member on a kernel without IPv6.
    env.set("UNDERSTUDY_DUAL_STACK", true);
    configure(cluster, &mut env);
    mount_credentials(cluster, &mut env);
    if version >= TemplateVersion::V3 && !spec.auth.enabled {
        env.set(INSECURE_VARIABLE, true);
    }
    let probe = |path: &str, period: i32, timeout: i32, failures: i32| Probe {
        http_get: Some(HTTPGetAction {
            path: Some(path.into()),
            port: IntOrString::Int(CLIENT_PORT.into()),
            scheme: Some(cluster.scheme().to_uppercase()),
            ..Default::default()
        }),
        period_seconds: Some(period),
        timeout_seconds: Some(timeout),
        failure_threshold: Some(failures),
        ..Default::default()
    };
    let container = Container {
        name: "kv-node".into(),
        image: Some(cluster.image.clone()),
        command: Some(command(&["kv-node"])),
        ports: Some(vec![port(cluster.scheme(), CLIENT_PORT), port("peer", PEER_PORT)]),
        resources: Some(spec.resources.clone().unwrap_or_else(|| requests("50m", "256Mi"))),
        // Rebuilding a large state from its snapshot can take hours.
        startup_probe: Some(probe("/healthz", 1, 3, 6 * 3600)),
        readiness_probe: Some(probe("/readyz", 1, 3, 2)),
        liveness_probe: Some(probe("/healthz", 10, 5, 6)),
        ..Default::default()
    };
    let mut template = pod::template(cluster, Component::Store, &spec.pod, STORE_UID, container, env);
    let metadata = template.metadata.get_or_insert_default();
    // Otherwise the Service would lose each pod that restarts while no operator runs. A standby forwards requests.
    metadata.labels.get_or_insert_default().insert(SERVING_LABEL.into(), "true".into());
    if spec.monitoring.scrape_annotations {
        let mut annotations = map([
            ("prometheus.io/scrape", "true"),
            ("prometheus.io/port", &CLIENT_PORT.to_string()),
            ("prometheus.io/path", "/metrics"),
            ("prometheus.io/scheme", cluster.scheme()),
        ]);
        annotations.extend(metadata.annotations.take().unwrap_or_default());
        metadata.annotations = Some(annotations);
    }
    pod::in_set(cluster, set, template)
}

fn identify(cluster: &Cluster, set: Set, env: &mut Environment) {
    env.set_from_field("UNDERSTUDY_ID", "metadata.name");
    env.set_from_field("UNDERSTUDY_ADVERTISE", "status.podIP");
    env.set_from_field("UNDERSTUDY_PEER_ADVERTISE", "status.podIP");
    env.set("UNDERSTUDY_PEER_FALLBACK", format!("{}:{PEER_PORT}", cluster.pod_host(set, "$(UNDERSTUDY_ID)")));
    env.set("UNDERSTUDY_LISTEN", format!("0.0.0.0:{CLIENT_PORT}"));
    env.set("UNDERSTUDY_PEER_LISTEN", format!("0.0.0.0:{PEER_PORT}"));
    env.set("UNDERSTUDY_CLUSTER", &cluster.name);
    env.set("UNDERSTUDY_ZOOKEEPER", verbatim(&cluster.zookeeper_hosts()));
    env.set("UNDERSTUDY_ZOOKEEPER_ROOT", cluster.zookeeper_root());
    env.set("UNDERSTUDY_STANDBY", set == Set::Standby);

    // Below the volume's root, which may hold a lost+found and belong to another user.
    env.mount_claim_template();
    env.set("UNDERSTUDY_DATA_DIR", "/data/store");
}

fn mount_downward_api(env: &mut Environment) {
    const FOLDER: &str = "/etc/understudy/pod";
    let files = [
        ("UNDERSTUDY_ZONE_FILE", "zone", format!("metadata.annotations['{ZONE_ANNOTATION}']")),
        ("UNDERSTUDY_IN_SERVICE_FILE", "serving", format!("metadata.labels['{SERVING_LABEL}']")),
    ];
    let items = files.iter().map(|(_, file, path)| DownwardAPIVolumeFile {
        path: (*file).into(),
        field_ref: Some(field(path)),
        ..Default::default()
    });
    let source = DownwardAPIVolumeSource { items: Some(items.collect()), default_mode: None };
    env.mount("pod", FOLDER, Volume { downward_api: Some(source), ..Default::default() });
    files.iter().for_each(|(variable, file, _)| env.set(variable, format!("{FOLDER}/{file}")));
}

fn configure(cluster: &Cluster, env: &mut Environment) {
    let spec = &cluster.spec;
    let word = |choice: Value| choice.as_str().unwrap_or_default().to_owned();
    env.set("UNDERSTUDY_CONSISTENCY", word(json!(cluster.consistency())));
    env.set("UNDERSTUDY_LOG_LEVEL", word(json!(spec.log_level)));
    env.set("UNDERSTUDY_HEARTBEAT_TIMEOUT", &spec.failover.heartbeat_timeout);
    env.set("UNDERSTUDY_DRAIN_PERIOD", DRAIN_PERIOD);
    env.set("UNDERSTUDY_STANDBY_READS", spec.standby.reads);
    env.set("UNDERSTUDY_CACHE_SIZE", spec.cache_size.get());
    env.set("UNDERSTUDY_SYNC_INTERVAL", &spec.storage.sync_interval);
    if let Some(size) = &spec.storage.snapshot_size {
        env.set("UNDERSTUDY_SNAPSHOT_SIZE", size.get());
    }
    env.set("UNDERSTUDY_SNAPSHOT_INTERVAL", &spec.storage.snapshot_interval);
    env.set("UNDERSTUDY_LOG_RETENTION", spec.storage.log_retention.get());
    env.set("UNDERSTUDY_BATCH_WINDOW", &spec.replication.batch_window);
    env.set("UNDERSTUDY_TRANSFER_RATE", spec.replication.transfer_rate.get());
    env.set("UNDERSTUDY_REPAIR_INTERVAL", &spec.replication.repair_interval);
}

fn mount_credentials(cluster: &Cluster, env: &mut Environment) {
    let peer = env.mount_secret("peer", &cluster.part("peer"), &[]);
    env.set("UNDERSTUDY_ZOOKEEPER_SECRET_FILE", format!("{peer}/{ZOOKEEPER_SECRET_KEY}"));
    env.set("UNDERSTUDY_PEER_TLS_DIR", peer);
    if let Some(secret) = cluster.token_secret() {
        let folder = env.mount_secret("tokens", &secret, &[]);
        env.set(TOKEN_DIR_VARIABLE, folder);
    }
    if let Some(secret) = cluster.tls_secret() {
        let folder = env.mount_secret("tls", &secret, &[]);
        env.set("UNDERSTUDY_TLS_DIR", folder);
    }
}

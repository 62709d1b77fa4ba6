//! The pod of a member.

use serde_json::{Value, json};

use super::{
    TemplateVersion, merged,
    pod::{self, STORE_UID, Wiring, verbatim},
};
use crate::cluster::{
    CLIENT_PORT, Cluster, Component, DUAL_STACK_VARIABLE, PEER_PORT, SERVING_LABEL, Set, ZONE_ANNOTATION,
    ZOOKEEPER_SECRET_KEY,
};

/// kube-proxy pauses for a second between changes, so a member gets requests for that long after it is demoted.
const DRAIN_PERIOD: &str = "3s";

/// Nothing here depends on the number of members or the size of their volumes, so changing those restarts nobody.
pub(super) fn template(cluster: &Cluster, set: Set, version: TemplateVersion) -> Value {
    let spec = &cluster.spec;
    let mut wiring = Wiring::default();
    identify(cluster, set, &mut wiring);
    mount_pod_facts(version, &mut wiring);
    if version >= TemplateVersion::V2 {
        // Listening on `[::]` instead would stop an older image on a kernel without IPv6.
        wiring.set(DUAL_STACK_VARIABLE, true);
    }
    configure(cluster, &mut wiring);
    mount_credentials(cluster, &mut wiring);
    let probe = |path: &str, period: u32, timeout: u32, failures: u32| {
        json!({
            "httpGet": {"path": path, "port": CLIENT_PORT, "scheme": cluster.scheme().to_uppercase()},
            "periodSeconds": period,
            "timeoutSeconds": timeout,
            "failureThreshold": failures,
        })
    };
    let memory = if version >= TemplateVersion::V2 { "256Mi" } else { "128Mi" };
    let default_resources = json!({"requests": {"cpu": "50m", "memory": memory}});
    let container = json!({
        "name": "kv-node",
        "image": cluster.image,
        "command": ["kv-node"],
        "env": wiring.env,
        "ports": [{"name": cluster.scheme(), "containerPort": CLIENT_PORT}, {"name": "peer", "containerPort": PEER_PORT}],
        "resources": spec.resources.as_ref().map_or(default_resources, |resources| json!(resources)),
        "volumeMounts": wiring.mounts,
        // Rebuilding a large state from its snapshot can take hours.
        "startupProbe": probe("/healthz", 1, 3, 6 * 3600),
        "readinessProbe": probe("/readyz", 1, 3, 2),
        "livenessProbe": probe("/healthz", 10, 5, 6),
    });
    let scrape = json!({
        "prometheus.io/scrape": "true",
        "prometheus.io/port": CLIENT_PORT.to_string(),
        "prometheus.io/path": "/metrics",
        "prometheus.io/scheme": cluster.scheme(),
    });
    let own = json!({
        "metadata": {
            // With no operator to label it, a new pod is better in the Service than out: as a standby it forwards.
            "labels": {SERVING_LABEL: (version >= TemplateVersion::V2).then_some("true")},
            "annotations": spec.monitoring.scrape_annotations.then_some(scrape),
        },
        "spec": {"volumes": wiring.volumes},
    });
    let template = pod::template(cluster, Component::Store, &spec.pod, STORE_UID, container);
    merged(merged(own, template), pod::spread(cluster, set, &spec.pod))
}

fn identify(cluster: &Cluster, set: Set, wiring: &mut Wiring) {
    wiring.set_from_field("UNDERSTUDY_ID", "metadata.name");
    wiring.set_from_field("UNDERSTUDY_ADVERTISE", "status.podIP");
    wiring.set_from_field("UNDERSTUDY_PEER_ADVERTISE", "status.podIP");
    wiring.set("UNDERSTUDY_PEER_FALLBACK", format!("{}:{PEER_PORT}", cluster.pod_host(set, "$(UNDERSTUDY_ID)")));
    wiring.set("UNDERSTUDY_LISTEN", format!("0.0.0.0:{CLIENT_PORT}"));
    wiring.set("UNDERSTUDY_PEER_LISTEN", format!("0.0.0.0:{PEER_PORT}"));
    wiring.set("UNDERSTUDY_CLUSTER", &cluster.name);
    wiring.set("UNDERSTUDY_ZOOKEEPER", verbatim(&cluster.zookeeper_hosts()));
    wiring.set("UNDERSTUDY_ZOOKEEPER_ROOT", cluster.zookeeper_root());
    wiring.set("UNDERSTUDY_STANDBY", set == Set::Standby);

    // Below the volume's root, which may hold a lost+found and belong to another user.
    wiring.mount_claim_template();
    wiring.set("UNDERSTUDY_DATA_DIR", "/data/store");
}

fn mount_pod_facts(version: TemplateVersion, wiring: &mut Wiring) {
    const FOLDER: &str = "/etc/understudy/pod";
    let mut files = vec![("UNDERSTUDY_ZONE_FILE", "zone", format!("metadata.annotations['{ZONE_ANNOTATION}']"))];
    if version >= TemplateVersion::V2 {
        files.push(("UNDERSTUDY_IN_SERVICE_FILE", "serving", format!("metadata.labels['{SERVING_LABEL}']")));
    }
    let items = files.iter().map(|(_, file, field)| json!({"path": file, "fieldRef": {"fieldPath": field}}));
    wiring.mount("pod", FOLDER, json!({"downwardAPI": {"items": Vec::from_iter(items)}}));
    files.iter().for_each(|(variable, file, _)| wiring.set(variable, format!("{FOLDER}/{file}")));
}

fn configure(cluster: &Cluster, wiring: &mut Wiring) {
    let spec = &cluster.spec;
    let word = |choice: Value| choice.as_str().unwrap_or_default().to_owned();
    wiring.set("UNDERSTUDY_CONSISTENCY", word(json!(spec.consistency)));
    wiring.set("UNDERSTUDY_LOG_LEVEL", word(json!(spec.log_level)));
    wiring.set("UNDERSTUDY_HEARTBEAT_TIMEOUT", &spec.failover.heartbeat_timeout);
    wiring.set("UNDERSTUDY_DRAIN_PERIOD", DRAIN_PERIOD);
    wiring.set("UNDERSTUDY_STANDBY_READS", spec.standby.reads);
    wiring.set("UNDERSTUDY_CACHE_SIZE", spec.cache_size.get());
    wiring.set("UNDERSTUDY_SYNC_INTERVAL", &spec.storage.sync_interval);
    if let Some(size) = &spec.storage.snapshot_size {
        wiring.set("UNDERSTUDY_SNAPSHOT_SIZE", size.get());
    }
    wiring.set("UNDERSTUDY_SNAPSHOT_INTERVAL", &spec.storage.snapshot_interval);
    wiring.set("UNDERSTUDY_LOG_RETENTION", spec.storage.log_retention.get());
    wiring.set("UNDERSTUDY_BATCH_WINDOW", &spec.replication.batch_window);
    wiring.set("UNDERSTUDY_TRANSFER_RATE", spec.replication.transfer_rate.get());
    wiring.set("UNDERSTUDY_REPAIR_INTERVAL", &spec.replication.repair_interval);
}

fn mount_credentials(cluster: &Cluster, wiring: &mut Wiring) {
    let peer = wiring.mount_secret("peer", &cluster.part("peer"), &[]);
    wiring.set("UNDERSTUDY_ZOOKEEPER_SECRET_FILE", format!("{peer}/{ZOOKEEPER_SECRET_KEY}"));
    wiring.set("UNDERSTUDY_PEER_TLS_DIR", peer);
    if let Some(secret) = cluster.token_secret() {
        let folder = wiring.mount_secret("tokens", &secret, &[]);
        wiring.set("UNDERSTUDY_TOKEN_DIR", folder);
    }
    if let Some(secret) = cluster.tls_secret() {
        let folder = wiring.mount_secret("tls", &secret, &[]);
        wiring.set("UNDERSTUDY_TLS_DIR", folder);
    }
}

//! Pins the JSON of every object. A changed pod template restarts users' pods when the operator is upgraded, and a
//! changed Job template runs their backups again.

use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use super::{TemplateVersion, apply_body, backup, budgets, network, stateful_set};
use crate::cluster::{CLUSTER_LABEL, COMPONENT_LABEL, Cluster, ROLE_LABEL, SERVING_LABEL, SET_LABEL};

fn objects(cluster: &Cluster) -> Value {
    let sets = cluster.sets().map(|set| stateful_set(cluster, set, TemplateVersion::V2, 3, None));
    let mut objects: Vec<_> = sets.map(|it| apply_body(&it)).collect();
    objects.extend(network::services(cluster).iter().map(apply_body));
    objects.extend(network::policies(cluster, "operators").iter().map(apply_body));
    objects.extend(budgets::budgets(cluster).iter().map(apply_body));
    objects.extend(backup::restore_job(cluster).map(|it| apply_body(&it)));
    if let Some(mut cron_job) = backup::cron_job(cluster) {
        objects.push(apply_body(&cron_job));
        cron_job.metadata.uid = Some("uid-2".into());
        objects.push(apply_body(&backup::job_from(&cron_job, "again")));
    }
    objects.into()
}

fn specs() -> Vec<(&'static str, Value)> {
    let resources = json!({"requests": {"cpu": "0.5"}, "limits": {"memory": "1.5Gi"}});
    let s3 = json!({"schedule": "@daily", "destination": "s3://b/$(p)", "secretName": "s3", "keep": 2});
    let term = json!({"topologyKey": "rack", "labelSelector": {}});
    let nodes = json!({"nodeSelectorTerms": [{"matchExpressions": [{"key": "a", "operator": "Exists"}]}]});
    let pod = json!({
        "labels": {"a": "b", CLUSTER_LABEL: "x", COMPONENT_LABEL: "x", SET_LABEL: "x", ROLE_LABEL: "x", SERVING_LABEL: "x"},
        "annotations": {"a": "b", "prometheus.io/port": "1"},
        "nodeSelector": {"pool": "db"},
        "tolerations": [{"operator": "Exists"}, {"key": "a", "tolerationSeconds": 5}],
        "priorityClassName": "high",
        "affinity": {
            "nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": nodes},
            "podAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [term]},
        },
        "topologySpreadConstraints": [{"maxSkew": 2, "topologyKey": "rack", "whenUnsatisfiable": "DoNotSchedule"}],
        "securityContext": {
            "runAsUser": 7,
            "runAsNonRoot": false,
            "fsGroupChangePolicy": "Always",
            "supplementalGroups": [1],
            "seccompProfile": {"type": "Localhost", "localhostProfile": "p"},
        },
    });
    let empty_pod = json!({"securityContext": {}, "affinity": {}, "topologySpreadConstraints": []});
    let anti_affinity =
        json!({"affinity": {"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [term]}}});
    vec![
        ("defaults", json!({})),
        ("tls", json!({"tls": {"enabled": true}, "backup": s3, "restoreFrom": {"source": "s3://b/p"}})),
        (
            "own secrets",
            json!({"tls": {"enabled": true, "secretName": "t"}, "auth": {"secretName": "a"}, "backup": s3}),
        ),
        (
            "all off",
            json!({
                "auth": {"enabled": false},
                "monitoring": {"scrapeAnnotations": false},
                "networkPolicy": {"enabled": false},
                "disruptionBudgets": {"enabled": false},
                "stopped": true,
                "backup": s3,
            }),
        ),
        ("external", json!({"zookeeper": {"external": "$(zk):2181/a"}, "replicas": 1, "standby": {"replicas": 0}})),
        (
            "claims",
            json!({
                "backup": {"schedule": "0 3 * * *", "destination": "/a", "claimName": "c", "resources": resources},
                "restoreFrom": {"source": "a/b", "claimName": "c", "serviceAccountName": "s", "resources": {}},
                "storage": {"size": "1.1Gi", "storageClassName": "fast", "snapshotSize": "1Mi"},
                "zookeeper": {"replicas": 1, "storage": {"size": "2G", "storageClassName": ""}},
            }),
        ),
        ("pod", json!({"pod": pod, "backup": s3, "resources": resources, "zookeeper": {"resources": resources}})),
        ("empty pod", json!({"pod": empty_pod, "backup": s3, "resources": {}, "zookeeper": {"pod": pod}})),
        ("anti-affinity", json!({"pod": anti_affinity, "backup": s3})),
        (
            "settings",
            json!({
                "consistency": "quorum",
                "logLevel": "debug",
                "imagePullPolicy": "Always",
                "imagePullSecrets": [{"name": "registry"}],
                "service": {"type": "LoadBalancer", "labels": {"a": "b", CLUSTER_LABEL: "x"}, "annotations": {"c": "d"}},
                "networkPolicy": {"clients": [{"podSelector": {}}, {"ipBlock": {"cidr": "10.0.0.0/8"}}]},
            }),
        ),
    ]
}

#[test]
fn the_objects_are_those_that_earlier_operators_applied() {
    let digests = specs().into_iter().map(|(name, mut spec)| {
        // Earlier CRDs stored this default in every resource.
        if spec["consistency"].is_null() {
            spec["consistency"] = "one".into();
        }
        let objects = objects(&Cluster::example(spec));
        // Compare this output with that of the last good commit to see what changed.
        println!("{name}: {objects:#}");
        format!("{:016x} {name}\n", xxh3_64(objects.to_string().as_bytes()))
    });
    assert_eq!(digests.collect::<String>(), include_str!("golden.txt"));
}

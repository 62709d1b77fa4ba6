//! The CronJob that backs a cluster up and the Job that restores it. Both run `kvctl`.

use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use super::{
    Kind, Object, labels, merged,
    pod::{self, STORE_UID, Wiring, verbatim},
};
use crate::{
    cluster::{CLIENT_PORT, Cluster, Component, TEMPLATE_ANNOTATION},
    crd::BackupAccess,
};

/// Where a claim with backups is mounted.
pub const VOLUME: &str = "/backups";
/// `kvctl`'s codes for a wrong setting, a missing backup and a damaged one, which no further attempt would mend.
const HOPELESS_EXIT_CODES: [u8; 3] = [2, 3, 7];

pub fn cron_job(cluster: &Cluster) -> Option<Object> {
    let backup = cluster.spec.backup.as_ref()?;
    let command = ["backup", "--keep", &backup.keep.to_string()];
    let job = job(cluster, Component::Backup, &command, &backup.destination, &backup.access);
    let spec = json!({
        "schedule": backup.schedule,
        // A backup of a cluster that is still empty or half restored would push a good one out.
        "suspend": backup.suspend || cluster.spec.stopped || cluster.awaits_restore(),
        "concurrencyPolicy": "Forbid",
        "successfulJobsHistoryLimit": 1,
        "failedJobsHistoryLimit": 1,
        "jobTemplate": merged(job, json!({"metadata": {"labels": labels(cluster, Component::Backup)}})),
    });
    Some(Object::new(cluster, Kind::CronJob, cluster.part("backup"), Component::Backup, json!({"spec": spec})))
}

pub fn restore_job(cluster: &Cluster) -> Option<Object> {
    let restore = cluster.spec.restore_from.as_ref()?;
    let job = job(cluster, Component::Restore, &["restore"], &restore.source, &restore.access);
    Some(Object::new(cluster, Kind::Job, cluster.part("restore"), Component::Restore, job))
}

/// A backup out of turn, made as `kubectl create job --from` makes one. It belongs to the live `cron_job`, which
/// therefore removes it in time.
pub fn job_from(cron_job: &Value, name: &str) -> Value {
    let metadata = &cron_job["metadata"];
    let owner = json!({"apiVersion": "batch/v1", "kind": "CronJob", "name": metadata["name"], "uid": metadata["uid"], "controller": true});
    let identity =
        json!({"apiVersion": "batch/v1", "kind": "Job", "metadata": {"name": name, "ownerReferences": [owner]}});
    merged(json!({}), merged(cron_job["spec"]["jobTemplate"].clone(), identity))
}

fn job(cluster: &Cluster, component: Component, command: &[&str], location: &str, access: &BackupAccess) -> Value {
    let mut wiring = connect(cluster);
    let mut location = verbatim(location);
    if let Some(claim) = &access.claim_name {
        wiring.mount("backups", VOLUME, json!({"persistentVolumeClaim": {"claimName": claim}}));
        location = format!("{VOLUME}/{}", location.trim_start_matches('/'));
    }
    let default_resources = json!({"requests": {"cpu": "50m", "memory": "64Mi"}, "limits": {"memory": "512Mi"}});
    let container = json!({
        "name": "kvctl",
        "image": cluster.image,
        "command": ([&["kvctl"], command, &["--result-file", "/dev/termination-log", "--", &location]].concat()),
        "env": wiring.env,
        "envFrom": access.secret_name.as_ref().map(|name| [json!({"secretRef": {"name": name}})]),
        "resources": access.resources.as_ref().map_or(default_resources, |resources| json!(resources)),
        "volumeMounts": wiring.mounts,
    });
    // Named even by default: the API server would fill a removed name in again from its old alias, `serviceAccount`.
    let account = access.service_account_name.as_deref().unwrap_or("default");
    let own = json!({
        "spec": {"restartPolicy": "Never", "serviceAccountName": account, "volumes": wiring.volumes},
    });
    let template = pod::template(cluster, component, &cluster.spec.pod, STORE_UID, container);
    let hopeless = json!({"action": "FailJob", "onExitCodes": {"operator": "In", "values": HOPELESS_EXIT_CODES}});
    let spec = json!({"backoffLimit": 3, "podFailurePolicy": {"rules": [hopeless]}, "template": merged(template, own)});
    let digest = format!("{:016x}", xxh3_64(spec.to_string().as_bytes()));
    json!({"metadata": {"annotations": {TEMPLATE_ANNOTATION: digest}}, "spec": spec})
}

fn connect(cluster: &Cluster) -> Wiring {
    let mut wiring = Wiring::default();
    let Cluster { name, namespace, .. } = cluster;
    wiring.set("KVCTL_ENDPOINT", format!("{}://{name}.{namespace}.svc:{CLIENT_PORT}", cluster.scheme()));
    if let Some(secret) = cluster.token_secret() {
        let folder = wiring.mount_secret("tokens", &secret, &["admin"]);
        wiring.set("KVCTL_TOKEN_FILE", format!("{folder}/admin"));
    }
    if let Some(secret) = cluster.tls_secret() {
        let folder = wiring.mount_secret("tls", &secret, &["ca.crt"]);
        wiring.set("KVCTL_CA_FILE", format!("{folder}/ca.crt"));
    }
    wiring
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_destination_reaches_kvctl_as_it_was_written() {
        let backup = json!({"schedule": "@daily", "destination": "s3://b/$(AWS_SECRET_ACCESS_KEY)"});
        let job = cron_job(&Cluster::example(json!({"backup": backup}))).unwrap().body;
        let command = job["spec"]["jobTemplate"]["spec"]["template"]["spec"]["containers"][0]["command"].clone();
        assert!(command.as_array().unwrap().ends_with(&[json!("--"), json!("s3://b/$$(AWS_SECRET_ACCESS_KEY)")]));
    }

    #[test]
    fn no_backup_runs_before_the_restore_has_ended() {
        let backup = json!({"schedule": "@daily", "destination": "s3://b/p"});
        let cluster = Cluster::example(json!({"backup": backup, "restoreFrom": {"source": "s3://b/p"}}));
        assert_eq!(cron_job(&cluster).unwrap().body["spec"]["suspend"], true);
    }
}

//! The CronJob that backs a cluster up and the Job that restores it. Both run `kvctl`.

use k8s_openapi::{
    api::{
        batch::v1::{
            CronJob, CronJobSpec, Job, JobSpec, JobTemplateSpec, PodFailurePolicy,
            PodFailurePolicyOnExitCodesRequirement, PodFailurePolicyRule,
        },
        core::v1::{
            Container, EnvFromSource, PersistentVolumeClaimVolumeSource, ResourceRequirements, SecretEnvSource, Volume,
        },
    },
    apimachinery::pkg::apis::meta::v1::{ObjectMeta, OwnerReference},
};
use kube::Resource;
use serde_json::json;
use xxhash_rust::xxh3::xxh3_64;

use super::{
    container::{Environment, command, quantities, requests, verbatim},
    map,
    metadata::{labels, owned},
    pod::{self, STORE_UID},
};
use crate::{
    cluster::{CLIENT_PORT, Cluster, Component, TEMPLATE_ANNOTATION},
    crd::BackupAccess,
};

/// Where a claim with backups is mounted.
pub const VOLUME: &str = "/backups";
/// `kvctl`'s codes for a wrong setting, a missing backup and a damaged one, which no further attempt would mend.
const PERMANENT_EXIT_CODES: [i32; 3] = [2, 3, 7];

pub fn cron_job(cluster: &Cluster) -> Option<CronJob> {
    let backup = cluster.spec.backup.as_ref()?;
    let keep = backup.keep.to_string();
    let arguments: Vec<_> =
        ["backup", "--keep", &keep].into_iter().chain(backup.compress.then_some("--compress")).collect();
    let job = job_spec(cluster, Component::Backup, &arguments, &backup.destination, &backup.access);
    let job_metadata = ObjectMeta { labels: Some(labels(cluster, Component::Backup)), ..Default::default() };
    let spec = CronJobSpec {
        schedule: backup.schedule.clone(),
        // A backup of a cluster that is still empty or half restored would push a good one out.
        suspend: Some(backup.suspend || cluster.spec.stopped || cluster.awaits_restore()),
        concurrency_policy: Some("Forbid".into()),
        successful_jobs_history_limit: Some(1),
        failed_jobs_history_limit: Some(1),
        job_template: JobTemplateSpec { metadata: Some(with_digest(job_metadata, &job)), spec: Some(job) },
        ..Default::default()
    };
    let metadata = owned(cluster, cluster.part("backup"), Component::Backup);
    Some(CronJob { metadata, spec: Some(spec), status: None })
}

pub fn restore_job(cluster: &Cluster) -> Option<Job> {
    let restore = cluster.spec.restore_from.as_ref()?;
    let spec = job_spec(cluster, Component::Restore, &["restore"], &restore.source, &restore.access);
    let metadata = with_digest(owned(cluster, cluster.part("restore"), Component::Restore), &spec);
    Some(Job { metadata, spec: Some(spec), status: None })
}

/// An unscheduled backup, made as `kubectl create job --from` makes one. The live `cron_job` owns it, or its history
/// limits would never remove it.
pub fn job_from(cron_job: &CronJob, name: &str) -> Job {
    let template = cron_job.spec.as_ref().map(|spec| spec.job_template.clone()).unwrap_or_default();
    let owner = cron_job.owner_ref(&()).map(|owner| vec![OwnerReference { controller: Some(true), ..owner }]);
    let metadata =
        ObjectMeta { name: Some(name.into()), owner_references: owner, ..template.metadata.unwrap_or_default() };
    Job { metadata, spec: template.spec, status: None }
}

fn job_spec(
    cluster: &Cluster,
    component: Component,
    arguments: &[&str],
    location: &str,
    access: &BackupAccess,
) -> JobSpec {
    let mut env = connect(cluster);
    let mut location = verbatim(location);
    if let Some(claim) = &access.claim_name {
        let source = PersistentVolumeClaimVolumeSource { claim_name: claim.clone(), read_only: None };
        env.mount("backups", VOLUME, Volume { persistent_volume_claim: Some(source), ..Default::default() });
        location = format!("{VOLUME}/{}", location.trim_start_matches('/'));
    }
    let limits = Some(quantities(&[("memory", "512Mi")]));
    let default_resources = ResourceRequirements { limits, ..requests("50m", "64Mi") };
    let credentials = access.secret_name.clone().map(|name| SecretEnvSource { name, optional: None });
    let words = [&["kvctl"], arguments, &["--result-file", "/dev/termination-log", "--", &location]].concat();
    let container = Container {
        name: "kvctl".into(),
        image: Some(cluster.image.clone()),
        command: Some(command(&words)),
        env_from: credentials.map(|secret| vec![EnvFromSource { secret_ref: Some(secret), ..Default::default() }]),
        resources: Some(access.resources.clone().unwrap_or(default_resources)),
        ..Default::default()
    };
    let mut template = pod::template(cluster, component, &cluster.spec.pod, STORE_UID, container, env);
    let pod = template.spec.get_or_insert_default();
    pod.restart_policy = Some("Never".into());
    // Named even by default: the API server would fill a removed name in again from its old alias, `serviceAccount`.
    pod.service_account_name = Some(access.service_account_name.as_deref().unwrap_or("default").into());
    let fail_at_once = PodFailurePolicyRule {
        action: "FailJob".into(),
        on_exit_codes: Some(PodFailurePolicyOnExitCodesRequirement {
            operator: "In".into(),
            values: PERMANENT_EXIT_CODES.into(),
            container_name: None,
        }),
        on_pod_conditions: None,
    };
    let pod_failure_policy = Some(PodFailurePolicy { rules: vec![fail_at_once] });
    JobSpec { backoff_limit: Some(3), pod_failure_policy, template, ..Default::default() }
}

/// Annotates a Job with a digest of its spec, by which a Job of an earlier spec is recognised and replaced.
fn with_digest(metadata: ObjectMeta, spec: &JobSpec) -> ObjectMeta {
    let digest = format!("{:016x}", xxh3_64(json!(spec).to_string().as_bytes()));
    ObjectMeta { annotations: Some(map([(TEMPLATE_ANNOTATION, &digest)])), ..metadata }
}

fn connect(cluster: &Cluster) -> Environment {
    let mut env = Environment::default();
    let Cluster { name, namespace, .. } = cluster;
    env.set("KVCTL_ENDPOINT", format!("{}://{name}.{namespace}.svc:{CLIENT_PORT}", cluster.scheme()));
    if let Some(secret) = cluster.token_secret() {
        let folder = env.mount_secret("tokens", &secret, &["admin"]);
        env.set("KVCTL_TOKEN_FILE", format!("{folder}/admin"));
    }
    if let Some(secret) = cluster.tls_secret() {
        let folder = env.mount_secret("tls", &secret, &["ca.crt"]);
        env.set("KVCTL_CA_FILE", format!("{folder}/ca.crt"));
    }
    env
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_destination_reaches_kvctl_as_it_was_written() {
        let backup = json!({"schedule": "@daily", "destination": "s3://b/$(AWS_SECRET_ACCESS_KEY)"});
        let job = json!(cron_job(&Cluster::example(json!({"backup": backup}))));
        let command = job["spec"]["jobTemplate"]["spec"]["template"]["spec"]["containers"][0]["command"].clone();
        assert!(command.as_array().unwrap().ends_with(&[json!("--"), json!("s3://b/$$(AWS_SECRET_ACCESS_KEY)")]));
    }

    #[test]
    fn backups_are_compressed_only_when_asked() {
        let compresses =
            |backup| json!(cron_job(&Cluster::example(json!({"backup": backup})))).to_string().contains("--compress");
        assert!(!compresses(json!({"schedule": "@daily", "destination": "s3://b/p"})));
        assert!(compresses(json!({"schedule": "@daily", "destination": "s3://b/p", "compress": true})));
    }

    #[test]
    fn no_backup_runs_before_the_restore_has_ended() {
        let backup = json!({"schedule": "@daily", "destination": "s3://b/p"});
        let cluster = Cluster::example(json!({"backup": backup, "restoreFrom": {"source": "s3://b/p"}}));
        assert_eq!(cron_job(&cluster).unwrap().spec.unwrap().suspend, Some(true));
    }
}

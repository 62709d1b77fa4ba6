//! Brings one cluster's objects to its spec: observe, plan, build, apply, report.

use std::{collections::HashMap, sync::Arc, time::Duration};

use anyhow::Context;
use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};
use k8s_openapi::{
    api::{apps::v1::StatefulSet, core::v1::Secret},
    jiff::Timestamp,
};
use kube::ResourceExt;
use tokio::time::timeout;
use understudy_cluster::process::unix_millis;

use super::{
    api,
    claims::{self, Claims},
    diagnosis::{self, Diagnosis},
    jobs::Jobs,
    objects::{NotOurs, Objects},
    pods,
    resource::StoredCluster,
    rollout::{Rollout, is_wholly_outdated, replicas_of},
    spread,
    worker::Shared,
};
use crate::{
    build::{self, TemplateVersion, budgets, network},
    cluster::{Cluster, Component, Set},
    crd::{Consistency, KvClusterStatus, Phase},
    plan::{
        jobs::drop_foreign_restores,
        problem::Problem,
        scale, secrets,
        spread::{domains_of_each, single_points_of_failure},
        status::{self, BACKUP_SUCCEEDED, Findings, Observed},
        storage::{self, Claim},
    },
};

const RECONCILE_TIMEOUT: Duration = Duration::from_secs(60);
/// A pass over a settled cluster reads only the cache.
const LONGEST_SLEEP: Duration = Duration::from_secs(30);
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(15);
/// ZooKeeper's modes have no watch.
const ROLLOUT_CHECK: Duration = Duration::from_secs(2);
const UNSET_LEVEL: &str = r#"{"spec":{"consistency":null}}"#;
const RESTORE_SKIPPED: &str = "restoreFrom was not loaded: the volumes already hold a cluster, which is served as it is. \
    To start from the backup instead, delete the KvCluster and its claims, and apply it again";

fn backoff() -> ExponentialBackoff {
    ExponentialBuilder::new().with_min_delay(FIRST_RETRY).with_max_delay(LONGEST_RETRY).without_max_times().build()
}

/// Someone else wrote first, which the next pass sees; or the namespace is going, and the cluster with it.
fn is_race(error: &anyhow::Error) -> bool {
    api::has_code(error, 409) || api::is_namespace_ending(error)
}

pub struct Reconciler {
    shared: Arc<Shared>,
    objects: Objects,
    claims: Claims,
    diagnosis: Diagnosis,
    jobs: Jobs,
    rollout: Rollout,
    retries: ExponentialBackoff,
    /// The status, which the watch may not show yet.
    written: Option<KvClusterStatus>,
    has_warned_of_level: bool,
}

impl Reconciler {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self {
            objects: Objects::new(shared.clone()),
            claims: Claims::default(),
            diagnosis: Diagnosis::new(shared.clone()),
            jobs: Jobs::new(shared.clone()),
            rollout: Rollout::default(),
            retries: backoff(),
            written: None,
            has_warned_of_level: false,
            shared,
        }
    }

    /// Forgets all earlier passes.
    pub fn reset(&mut self) {
        *self = Self::new(self.shared.clone());
    }

    /// Makes one pass. Returns the delay until the next, or `None` if the resource has gone.
    pub async fn run(&mut self) -> Option<Duration> {
        let resource = self.shared.resource()?;
        // The future holds whole Kubernetes objects. Unboxed, a debug build copies it in each caller's frame, which
        // takes most of a thread's stack.
        let pass = Box::pin(self.reconcile(resource));
        match timeout(RECONCILE_TIMEOUT, pass).await.map_err(Into::into).flatten() {
            Ok(wait) => {
                self.retries = backoff();
                Some(wait)
            }
            Err(error) => {
                if !is_race(&error) {
                    self.shared.resource_metrics.reconcile_errors.inc();
                    tracing::warn!(error = format!("{error:#}"), "the reconcile failed; retrying");
                }
                Some(self.retries.next().unwrap_or(LONGEST_RETRY))
            }
        }
    }

    /// Returns how long it may be until the next pass, if nothing changes.
    async fn reconcile(&mut self, resource: StoredCluster) -> anyhow::Result<Duration> {
        let shared = &self.shared.clone();
        let generation = resource.metadata.generation;
        let shown = resource.status();
        let mut before = self.written.clone().unwrap_or_else(|| shown.clone());
        before.default_image.get_or_insert_with(|| shared.context.default_image.clone());
        let cluster = match resource.spec() {
            Ok(spec) => shared.requests.cluster(generation, spec, before),
            Err(error) => {
                self.report(&shown, status::unreadable(&before, generation, error.to_string(), Timestamp::now()))
                    .await?;
                return Ok(LONGEST_SLEEP);
            }
        };
        self.warn_of_level(&cluster).await;
        let (report, mut pods) = (shared.report.borrow().clone(), shared.cache.pods.of(&shared.key));
        drop_foreign_restores(&mut pods, &shared.cache.jobs.of(&shared.key), &cluster.uid);
        let observed = Observed { cluster: &cluster, report: &report, pods: &pods };

        let vital = single_points_of_failure(&cluster, Component::Zookeeper, &report, &pods);
        shared.resource_metrics.zookeeper_at_risk.show(domains_of_each(Component::Zookeeper, &pods), &vital);

        let claims = claims::of(shared, &cluster);
        let [claims_bound, zookeeper_claims_bound] =
            [Component::Store, Component::Zookeeper].map(|it| Some(storage::are_all_bound(&cluster, &claims, it)));
        let mut findings = Findings { claims_bound, zookeeper_claims_bound, ..Findings::default() };
        let acted = self.act(&observed, &claims, &mut findings).await;
        match &acted {
            Ok(_) => {}
            Err(error) if is_race(error) => return acted,
            Err(error) => {
                let reason = if error.is::<NotOurs>() { Phase::NameConflict } else { Phase::ReconcileFailed };
                findings.error = Some(Problem::new(reason, format!("{error:#}")));
            }
        }
        self.report(&shown, observed.status(&findings, Timestamp::now())).await?;
        acted
    }

    /// Up to 0.2.0 the CRD stored `one` in every resource that named no level, which cannot be told from a choice.
    async fn warn_of_level(&mut self, cluster: &Cluster) {
        let is_one = cluster.consistency() == Consistency::One;
        if !std::mem::replace(&mut self.has_warned_of_level, is_one) && is_one {
            let Cluster { name, namespace, .. } = cluster;
            let message = format!(
                "spec.consistency is one, so a read can miss the latest write, and a lost volume can take writes with it. \
                 Unless you chose that, remove the field from your manifest, and move to the default, quorum, with: \
                 kubectl --namespace {namespace} patch kvcluster {name} --type merge --patch '{UNSET_LEVEL}'"
            );
            self.shared.requests.record_event(true, "WeakConsistency", &message).await;
        }
    }

    async fn act(
        &mut self,
        observed: &Observed<'_>,
        claims: &[Claim],
        findings: &mut Findings,
    ) -> anyhow::Result<Duration> {
        let Observed { cluster, pods, .. } = *observed;
        // First, so that failovers go on whatever fails below.
        let (secret_versions, renew_in) = self.apply_secrets(cluster).await?;
        pods::annotate(&self.shared, pods, &secret_versions).await?;

        let services = network::services(cluster);
        let policies = network::policies(cluster, self.shared.context.client.default_namespace());
        let budgets = budgets::budgets(cluster);
        self.objects.apply_all(&services).await?;
        self.objects.apply_all(&policies).await?;
        self.objects.apply_all(&budgets).await?;
        let sets = self.apply_stateful_sets(observed).await?;
        findings.rollout = self.rollout.advance(&self.shared, observed, &sets).await?;
        claims::replace_outdated(&self.shared, cluster, claims, &sets, pods).await?;
        let unbound = self.diagnosis.of_claims(&sets, claims).await;
        findings.obstacle = self.diagnosis.of_sets(observed, &sets, claims).await.or(unbound.clone());
        findings.storage = unbound.map(Problem::from);
        self.claims.reconcile(&self.shared, cluster, claims, findings).await?;
        let (backup, restore) = self.jobs.apply(observed, &mut self.objects, &mut self.diagnosis, findings).await?;
        // Secrets that the spec no longer needs stay, since pods that are yet to be replaced mount them.
        self.objects.delete_all_but(&policies).await?;
        self.objects.delete_all_but(&budgets).await?;
        self.objects.delete_all_but(backup.as_slice()).await?;
        self.objects.delete_all_but(restore.as_slice()).await?;

        let checks = [
            findings.rollout.as_ref().map(|_| ROLLOUT_CHECK),
            self.diagnosis.end_pass().then_some(diagnosis::LOOK_EVERY),
            self.rollout.spread.is_waiting().then_some(spread::LIST_NODES_EVERY),
            findings.storage.as_ref().map(|_| claims::ASK_AGAIN_AFTER),
        ];
        Ok(checks.into_iter().flatten().fold(renew_in.min(LONGEST_SLEEP), Duration::min))
    }

    /// Returns a text that changes with the Secrets, and when a certificate is next due.
    async fn apply_secrets(&mut self, cluster: &Cluster) -> anyhow::Result<(String, Duration)> {
        let mut live = HashMap::new();
        for name in secrets::names(cluster) {
            live.extend(self.objects.live::<Secret>(&name).await?.map(|secret| (name, secret)));
        }
        let planned = secrets::plan(cluster, |name| live.get(name).cloned(), unix_millis() / 1000)?;
        let mut versions = String::new();
        for secret in &planned.objects {
            let version = self.objects.apply(secret).await?.resource_version().unwrap_or_default();
            // Pods are annotated with a digest of this text, so another format would patch them all on an upgrade.
            versions += &format!("\"{version}\"");
        }
        Ok((versions, planned.renew_in))
    }

    async fn apply_stateful_sets(&mut self, observed: &Observed<'_>) -> anyhow::Result<Vec<(Set, StatefulSet)>> {
        let Observed { cluster, report, pods } = *observed;
        let mut sets = Vec::new();
        for set in cluster.sets() {
            let name = cluster.set_name(set);
            let mut live = self.objects.live::<StatefulSet>(&name).await?;
            if let Some(live) = live.take_if(|live| storage::makes_wrong_claims(cluster, set, live)) {
                // The claim template cannot be changed. The pods run on, and a later pass makes the set again.
                let uid = live.uid().unwrap_or_default();
                let deleted = self.shared.requests.delete_orphaning(&api::resource::<StatefulSet>(), &name, &uid).await;
                deleted.with_context(|| format!("deleting the StatefulSet {name}"))?;
                sets.push((set, live));
                continue;
            }
            let replicas = scale::replicas(cluster, set, live.as_ref().map_or(0, replicas_of), report, pods);
            let claim_template = live.as_ref().and_then(storage::claim_template);
            let object = |version| build::stateful_set(cluster, set, version, replicas, claim_template);
            let version = live.as_ref().map_or(TemplateVersion::LATEST, |live| TemplateVersion::of(cluster, set, live));
            let mut applied = self.objects.apply(&object(version)).await?;
            if version < TemplateVersion::LATEST && is_wholly_outdated(&applied, pods) {
                applied = self.objects.apply(&object(TemplateVersion::LATEST)).await?;
            }
            sets.push((set, applied));
        }
        Ok(sets)
    }

    async fn report(&mut self, shown: &KvClusterStatus, status: KvClusterStatus) -> anyhow::Result<()> {
        let (metrics, requests) = (&self.shared.resource_metrics, &self.shared.requests);
        metrics.stopped.set(matches!(status.phase, Phase::Stopped | Phase::Stopping).into());
        metrics.ready.set((status.phase == Phase::Ready).into());
        metrics.last_backup.set(status.last_backup.as_ref().map_or(0, |backup| backup.finished_at.0.as_second()));
        let mut conditions = status.conditions.iter();
        metrics.backup_failing.set(conditions.any(|it| it.type_ == BACKUP_SUCCEEDED && it.status == "False").into());

        let before = self.written.as_ref().unwrap_or(shown);
        if status != *shown || status != *before {
            requests.write_status(&status).await?;
        }
        if let Some(ready) = status.conditions.first().filter(|_| status.phase != before.phase) {
            tracing::info!(phase = %status.phase, "{}", ready.message);
            let is_warning = status.phase.is_warning();
            // The planner records its own events for the other phases.
            if is_warning || matches!(status.phase, Phase::Ready | Phase::Stopped | Phase::Restoring) {
                requests.record_event(is_warning, &status.phase.to_string(), &ready.message).await;
            }
        }
        if status.restore_skipped != before.restore_skipped {
            requests.record_event(true, "RestoreSkipped", RESTORE_SKIPPED).await;
        }
        self.written = Some(status);
        Ok(())
    }
}

//! Applies the backup's CronJob and the restore's Job, replaces Jobs of an earlier spec, and finds what holds them up.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Context;
use k8s_openapi::{
    api::batch::v1::{self as batch, CronJob},
    jiff::Timestamp,
};
use kube::{Resource, ResourceExt};
use xxhash_rust::xxh3::xxh3_64;

use super::{
    api,
    diagnosis::{self, Diagnosis},
    objects::Objects,
    worker::Shared,
};
use crate::{
    build::backup,
    cluster::{COMPONENT_LABEL, Component},
    crd::Phase,
    plan::{
        jobs::{Job, State},
        schedule,
        status::{Findings, JobFindings, Observed},
    },
};

const READ_EVENTS_EVERY: Duration = Duration::from_secs(25);

pub struct Jobs {
    shared: Arc<Shared>,
    /// A schedule and its longest interval, which takes a while to work out.
    interval: Option<(String, Option<Duration>)>,
    /// When the CronJob's events were read, and when and why it last failed to make a Job.
    refusal: Option<(Instant, Option<(Timestamp, String)>)>,
}

impl Jobs {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self { shared, interval: None, refusal: None }
    }

    /// Returns the objects that should exist.
    pub async fn apply(
        &mut self,
        observed: &Observed<'_>,
        objects: &mut Objects,
        diagnosis: &mut Diagnosis,
        findings: &mut Findings,
    ) -> anyhow::Result<(Option<CronJob>, Option<batch::Job>)> {
        let cluster = observed.cluster;
        let (backup, restore) = (backup::cron_job(cluster), backup::restore_job(cluster));
        let mut due = None;
        if let Some(backup) = &backup {
            let cron_job = objects.apply(backup).await?;
            due = self.next_due(observed, &cron_job);
            findings.backup = self.reconcile_backups(observed, &cron_job, diagnosis).await?;
        }
        self.shared.resource_metrics.backup_due.set(due.map_or(0, Timestamp::as_second));
        if let Some(restore) = restore.as_ref().filter(|_| cluster.awaits_restore()) {
            let live = objects.live::<batch::Job>(&restore.name_any()).await?;
            match live.as_ref().map(|live| Job::read(live, observed.pods)) {
                Some(job) if job.is_to_be_replaced(&restore.metadata) => self.delete(&job).await?,
                Some(job) => findings.restore = examine(&job, Component::Restore, diagnosis).await,
                // In these phases the cluster is ready in every other way.
                None if matches!(cluster.status.phase, Phase::Restoring | Phase::RestoreBlocked) => {
                    findings.restore.obstacle = refusal_in(objects.apply(restore).await.map(drop))?;
                }
                None => {}
            }
        }
        Ok((backup, restore))
    }

    async fn reconcile_backups(
        &mut self,
        observed: &Observed<'_>,
        cron_job: &CronJob,
        diagnosis: &mut Diagnosis,
    ) -> anyhow::Result<JobFindings> {
        let mut all = self.shared.cache.jobs.of(&self.shared.key);
        all.retain(|job| job.labels().get(COMPONENT_LABEL).is_some_and(|it| it == Component::Backup.as_str()));
        all.sort_by_key(created_at);
        let wanted = cron_job.spec.as_ref().and_then(|spec| spec.job_template.metadata.clone()).unwrap_or_default();
        let mut findings = JobFindings::default();
        for (index, job) in all.iter().map(|live| Job::read(live, observed.pods)).enumerate() {
            let is_latest = index + 1 == all.len();
            if job.is_to_be_replaced(&wanted) {
                if is_latest && !is_suspended(cron_job) {
                    findings.obstacle = findings.obstacle.or(refusal_in(self.repeat(&job, cron_job).await)?);
                }
                // It would block all later ones. One that has failed stays, and its pods tell why.
                if job.state == State::Unfinished {
                    self.delete(&job).await?;
                }
                continue;
            }
            let found = examine(&job, Component::Backup, diagnosis).await;
            findings.obstacle = findings.obstacle.or(found.obstacle);
            findings.gave_up = found.gave_up.filter(|_| is_latest);
        }
        let latest = all.last().and_then(created_at);
        let refusal = self.refusal(cron_job).await.filter(|(at, _)| Some(*at) > latest);
        findings.obstacle = findings.obstacle.or(refusal.map(|(_, cause)| format!("no Job can be made: {cause}")));
        Ok(findings)
    }

    /// Runs a backup in the place of `job`. The name follows from that one, so a second call makes no second Job.
    async fn repeat(&self, job: &Job<'_>, cron_job: &CronJob) -> anyhow::Result<()> {
        let name = format!("{}-backup-{:08x}", self.shared.key.1, xxh3_64(job.uid.as_bytes()) as u32);
        if self.shared.requests.get::<batch::Job>(&name).await?.is_none() {
            let applied = self.shared.requests.apply(&backup::job_from(cron_job, &name)).await;
            applied.with_context(|| format!("applying the Job {name}"))?;
            let message = format!("running {name} in the place of {}, which was made from an earlier spec", job.name);
            self.shared.requests.record_event(false, "ReplacingJob", &message).await;
        }
        Ok(())
    }

    async fn delete(&self, job: &Job<'_>) -> anyhow::Result<()> {
        let deleted = self.shared.requests.delete(&api::resource::<batch::Job>(), job.name, job.uid).await;
        deleted.with_context(|| format!("deleting the Job {}", job.name))
    }

    /// No object shows that a CronJob cannot make its Job, as under a quota on their number.
    async fn refusal(&mut self, cron_job: &CronJob) -> Option<(Timestamp, String)> {
        if self.refusal.as_ref().is_none_or(|(read_at, _)| read_at.elapsed() >= READ_EVENTS_EVERY) {
            let event = diagnosis::failure_to_create(&self.shared, cron_job).await.unwrap_or_else(|error| {
                tracing::warn!(%error, "cannot read the events of the backup's CronJob");
                None
            });
            self.refusal =
                Some((Instant::now(), event.and_then(|event| Some((event.last_timestamp?.0, event.message?)))));
        }
        self.refusal.as_ref()?.1.clone()
    }

    /// `None` while backups are suspended.
    fn next_due(&mut self, observed: &Observed, cron_job: &CronJob) -> Option<Timestamp> {
        let schedule = cron_job.spec.as_ref().map(|spec| spec.schedule.as_str()).filter(|_| !is_suspended(cron_job))?;
        if self.interval.as_ref().is_none_or(|(known, _)| known != schedule) {
            self.interval = Some((schedule.into(), schedule::longest_interval(schedule)));
        }
        let last_success = observed.cluster.status.last_backup.as_ref().map(|backup| backup.finished_at.0);
        let since = last_success.max(created_at(cron_job))?;
        since.checked_add(self.interval.as_ref()?.1?).ok()
    }
}

/// A Job that the API server refuses, as under a quota, is no failure of the cluster.
fn refusal_in(applied: anyhow::Result<()>) -> anyhow::Result<Option<String>> {
    match applied {
        Err(error) if api::is_not_admitted(&error) => Ok(Some(format!("no Job can be made: {error:#}"))),
        other => other.map(|()| None),
    }
}

async fn examine(job: &Job<'_>, component: Component, diagnosis: &mut Diagnosis) -> JobFindings {
    match &job.state {
        State::Unfinished => JobFindings { obstacle: diagnosis.of_job(job, component).await, gave_up: None },
        State::Failed(reason) => JobFindings { obstacle: None, gave_up: Some(reason.clone()) },
        State::Complete => JobFindings::default(),
    }
}

fn is_suspended(cron_job: &CronJob) -> bool {
    cron_job.spec.as_ref().is_some_and(|spec| spec.suspend == Some(true))
}

fn created_at(object: &impl Resource) -> Option<Timestamp> {
    object.creation_timestamp().map(|time| time.0)
}

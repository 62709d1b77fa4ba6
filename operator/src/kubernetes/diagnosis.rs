//! Finds out why a pod is not made or does not start, and why a claim gets no volume.
//!
//! The objects do not say. A refused pod is tried as a dry run, since the events that tell of refusals are rate-limited
//! and may be about an earlier spec. The rest is in events. Neither is watched, so both are asked only of what has
//! lasted a while, and at intervals.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use k8s_openapi::{
    api::{
        apps::v1::StatefulSet,
        core::v1::{Event, PersistentVolumeClaimVolumeSource, Pod, PodTemplateSpec, Volume},
    },
    apimachinery::pkg::apis::meta::v1::ObjectMeta,
    jiff::Timestamp,
};
use kube::{Resource, ResourceExt};
use serde_json::json;

use super::{api, claims, rollout::replicas_of, worker::Shared};
use crate::{
    cluster::{Component, RETRY_ANNOTATION, Set},
    crd::Phase,
    plan::{
        jobs::Job,
        pods::PodFacts,
        problem::Problem,
        remedies::{self, ClaimEvent},
        status::Observed,
        storage::Claim,
    },
};

/// Every pod and claim is missing or pending for a moment.
const GRACE_PERIOD: Duration = Duration::from_secs(10);
const ASK_EVERY: Duration = Duration::from_secs(10);
pub const LOOK_EVERY: Duration = Duration::from_secs(2);

pub struct Diagnosis {
    shared: Arc<Shared>,
    /// By the uid of what may be stuck.
    cases: HashMap<String, Case>,
}

struct Case {
    next_question: Instant,
    answer: Option<Problem>,
    is_open: bool,
}

impl Diagnosis {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self { shared, cases: HashMap::new() }
    }

    /// Forgets what this pass did not ask about, and returns whether anything is left.
    pub fn end_pass(&mut self) -> bool {
        self.cases.retain(|_, case| std::mem::take(&mut case.is_open));
        !self.cases.is_empty()
    }

    async fn ask(
        &mut self,
        uid: &str,
        question: impl Future<Output = anyhow::Result<Option<Problem>>>,
    ) -> Option<Problem> {
        let new = || Case { next_question: Instant::now() + GRACE_PERIOD, answer: None, is_open: true };
        let case = self.cases.entry(uid.into()).or_insert_with(new);
        case.is_open = true;
        if Instant::now() >= case.next_question {
            case.next_question = Instant::now() + ASK_EVERY;
            match question.await {
                Ok(answer) => case.answer = answer,
                Err(error) => tracing::warn!(%error, "cannot find out why something does not start"),
            }
        }
        case.answer.clone()
    }

    pub async fn of_claims(&mut self, sets: &[(Set, StatefulSet)], claims: &[Claim]) -> Option<Problem> {
        let is_needed =
            |claim: &Claim| sets.iter().any(|(set, live)| *set == claim.set && claim.ordinal < replicas_of(live));
        let (shared, mut found) = (&self.shared.clone(), None);
        for claim in claims.iter().filter(|claim| claim.pending && is_needed(claim)) {
            found = found.or(self.ask(&claim.uid, why_unbound(shared, claim)).await);
        }
        found
    }

    pub async fn of_sets(
        &mut self,
        observed: &Observed<'_>,
        sets: &[(Set, StatefulSet)],
        claims: &[Claim],
    ) -> Option<Problem> {
        let (shared, mut found) = (&self.shared.clone(), None);
        for (set, live) in sets {
            let mut wanted = observed.cluster.pod_names(*set, replicas_of(live)).zip(0..);
            if let Some((name, ordinal)) = wanted.find(|(name, _)| observed.pods.iter().all(|pod| pod.name != *name)) {
                let has_claim = claims.iter().any(|claim| (claim.set, claim.ordinal) == (*set, ordinal));
                found = found.or(self.ask(uid_of(live), why_missing(shared, *set, live, &name, has_claim)).await);
            }
        }
        for pod in observed.pods.iter().filter(|pod| pod.set.is_some() && pod.is_being_created()) {
            found = found.or(self.ask(&pod.uid, why_not_started(shared, pod)).await);
        }
        found
    }

    /// For one that is unfinished.
    pub async fn of_job(&mut self, job: &Job<'_>, component: Component) -> Option<String> {
        let shared = &self.shared.clone();
        let problem = match job.pods.first() {
            None => self.ask(job.uid, why_no_pod(shared, job, component)).await,
            Some(pod) if pod.is_being_created() => self.ask(&pod.uid, why_not_started(shared, pod)).await,
            Some(pod) if pod.ended.is_some() => {
                let remedy = "keep the sidecar out of it with pod.annotations, or make it a native sidecar";
                let message = format!("kvctl has ended, but another container keeps {} running; {remedy}", pod.name);
                self.ask(&format!("{}/ended", pod.uid), async { Ok(Some(Problem::new(Phase::PodFailing, message))) })
                    .await
            }
            // It has no probe, so only the loss of its machine makes it unready. The Job would wait for it for ever.
            Some(pod) if pod.running && !pod.ready => {
                let (node, name) = (pod.node.as_deref().unwrap_or_default(), job.name);
                let message =
                    format!("{} is not ready, so its machine {node} may be down; delete the Job {name}", pod.name);
                self.ask(&format!("{}/lost", pod.uid), async { Ok(Some(Problem::new(Phase::PodFailing, message))) })
                    .await
            }
            Some(_) => None,
        };
        problem.map(|problem| problem.message)
    }
}

fn uid_of(object: &impl Resource) -> &str {
    object.meta().uid.as_deref().unwrap_or_default()
}

fn is_warning(event: &Event) -> bool {
    event.type_.as_deref() == Some("Warning")
}

/// Without the events of a controller that has since got further: events outlive their causes by an hour.
fn unresolved(events: &[Event]) -> impl DoubleEndedIterator<Item = &Event> {
    let is_progress =
        |event: &Event| event.reason.as_deref().is_some_and(|it| it.starts_with("WaitFor") || it == "Pulling");
    let is_past = move |index: usize| {
        events[index + 1..].iter().any(|later| is_progress(later) && later.source == events[index].source)
    };
    (0..events.len()).filter(move |index| !is_past(*index)).map(|index| &events[index])
}

/// The latest event in which a controller says that it could not make an object.
pub async fn failure_to_create(shared: &Shared, owner: &impl Resource) -> anyhow::Result<Option<Event>> {
    let events = shared.requests.events(uid_of(owner)).await?;
    Ok(events.into_iter().rfind(|event| event.reason.as_deref() == Some("FailedCreate")))
}

async fn why_unbound(shared: &Shared, claim: &Claim) -> anyhow::Result<Option<Problem>> {
    let events = shared.requests.events(&claim.uid).await?;
    let event = unresolved(&events).max_by_key(|event| is_warning(event)).map(|event| ClaimEvent {
        is_warning: is_warning(event),
        reason: event.reason.as_deref().unwrap_or_default(),
        message: event.message.as_deref().unwrap_or_default(),
    });
    Ok(remedies::unbound(&claim.name, claim.set.component(), claim.class.as_deref(), event))
}

async fn why_missing(
    shared: &Shared,
    set: Set,
    live: &StatefulSet,
    name: &str,
    has_claim: bool,
) -> anyhow::Result<Option<Problem>> {
    let mut pod = pod_of(live.spec.as_ref().map(|spec| &spec.template), name);
    if let Some(volumes) = pod.spec.as_mut().and_then(|spec| spec.volumes.as_mut()) {
        let claim =
            PersistentVolumeClaimVolumeSource { claim_name: format!("{}{name}", claims::PREFIX), read_only: None };
        volumes.push(Volume { name: "data".into(), persistent_volume_claim: Some(claim), ..Default::default() });
    }
    let mut cause = shared.requests.refusal_of(&pod).await?;
    if cause.is_none() {
        let change = json!({"metadata": {"annotations": {RETRY_ANNOTATION: Timestamp::now().to_string()}}});
        shared.requests.merge_patch(&api::resource::<StatefulSet>(), &live.name_any(), uid_of(live), change).await?;
        if !has_claim {
            cause = failure_to_create(shared, live).await?.and_then(|event| event.message);
        }
    }
    Ok(cause.map(|cause| Problem::new(Phase::PodRefused, remedies::refused(name, set.component(), &cause))))
}

async fn why_no_pod(shared: &Shared, job: &Job<'_>, component: Component) -> anyhow::Result<Option<Problem>> {
    let pod = pod_of(job.live.spec.as_ref().map(|spec| &spec.template), job.name);
    let (cause, what) = (shared.requests.refusal_of(&pod).await?, format!("the pod of the Job {}", job.name));
    Ok(cause.map(|cause| Problem::new(Phase::PodRefused, remedies::refused(&what, component, &cause))))
}

async fn why_not_started(shared: &Shared, pod: &PodFacts) -> anyhow::Result<Option<Problem>> {
    let events = shared.requests.events(&pod.uid).await?;
    // The scheduler's complaints are over once the pod has a node.
    let latest =
        unresolved(&events).rfind(|event| is_warning(event) && event.reason.as_deref() != Some("FailedScheduling"));
    Ok(latest
        .and_then(|event| event.message.as_ref())
        .map(|cause| Problem::new(Phase::PodFailing, format!("{} cannot start: {cause}", pod.name))))
}

/// The pod that a StatefulSet or a Job would make.
fn pod_of(template: Option<&PodTemplateSpec>, name: &str) -> Pod {
    let PodTemplateSpec { metadata, spec } = template.cloned().unwrap_or_default();
    Pod { metadata: ObjectMeta { name: Some(name.into()), ..metadata.unwrap_or_default() }, spec, status: None }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_warning_stands_until_the_controller_that_gave_it_gets_further() {
        let event = |(source, reason)| {
            serde_json::from_value(json!({"source": {"component": source}, "reason": reason})).unwrap()
        };
        let events: [Event; 3] =
            [("binder", "ProvisioningFailed"), ("csi", "NoCapacity"), ("binder", "WaitForPodScheduled")].map(event);
        let reasons: Vec<_> = unresolved(&events).filter_map(|event| event.reason.as_deref()).collect();
        assert_eq!(reasons, ["NoCapacity", "WaitForPodScheduled"]);
    }
}

//! Gathers what `plan::rollout` needs, and deletes the pod that it picks. ZooKeeper rolls before the members.
//! When no pod is outdated, one that is crowded may be deleted under the same rules.

use std::time::Duration;

use anyhow::Context;
use futures::future::join_all;
use k8s_openapi::api::apps::v1::StatefulSet;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};
use understudy_cluster::Role;

use super::{api, spread::Spread, worker::Shared};
use crate::{
    cluster::{Component, SET_LABEL, Set, ZOOKEEPER_PORT},
    crd::Phase,
    plan::{
        is_current,
        pods::PodFacts,
        problem::Problem,
        rollout::{self, Candidate, Health, Step},
        status::Observed,
    },
};

const SRVR_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_SRVR_BYTES: u64 = 4096;

#[derive(Default)]
pub struct Rollout {
    /// Until the watch shows this pod going, what it shows of the others cannot be acted on.
    last_deleted_uid: Option<String>,
    pub spread: Spread,
}

impl Rollout {
    /// `sets` are the live StatefulSets. Returns why the rollout is not over, if it is not.
    pub async fn advance(
        &mut self,
        shared: &Shared,
        observed: &Observed<'_>,
        sets: &[(Set, StatefulSet)],
    ) -> anyhow::Result<Option<Problem>> {
        let rolling = |message: String| Ok(Some(Problem::new(Phase::RollingUpdate, message)));
        if sets.iter().any(|(_, set)| !is_observed(set)) {
            return Ok(Some(Problem::new(Phase::WaitingForPods, "waiting for the StatefulSets to take up the change")));
        }
        let mut pods = observed.pods.iter();
        if let Some(pod) = pods.find(|pod| Some(&pod.uid) == self.last_deleted_uid.as_ref() && !pod.terminating) {
            return rolling(format!("replacing {}", pod.name));
        }
        match next_step(observed, sets, &[]).await {
            Step::Done => self.move_a_crowded_pod(shared, observed, sets).await,
            Step::Wait(Some(name)) => rolling(format!("waiting for {name} before replacing the next pod")),
            Step::Wait(None) => rolling("waiting for the layout to settle before replacing the next pod".into()),
            Step::Replace(name) => {
                self.delete(shared, observed, &name).await?;
                tracing::info!(pod = name, "replacing an outdated pod");
                let message = format!("replacing {name}, which is outdated");
                shared.requests.record_event(false, "ReplacingPod", &message).await;
                rolling(format!("replacing {name}"))
            }
        }
    }

    async fn move_a_crowded_pod(
        &mut self,
        shared: &Shared,
        observed: &Observed<'_>,
        sets: &[(Set, StatefulSet)],
    ) -> anyhow::Result<Option<Problem>> {
        let is_whole = expected(observed, sets, |_| true, &[]).iter().all(|(_, pod)| pod.is_some_and(|pod| pod.ready));
        if !(is_whole && is_at_rest(observed)) {
            return Ok(None);
        }
        let crowded = self.spread.candidates(shared, observed).await?;
        let Step::Replace(name) = next_step(observed, sets, &crowded).await else { return Ok(None) };
        let pod = self.delete(shared, observed, &name).await?;
        self.spread.note_move(pod.is(Component::Zookeeper));
        let message =
            format!("moving {name} off {}, since another node is free", pod.node.as_deref().unwrap_or_default());
        tracing::info!(pod = name, "{message}");
        shared.requests.record_event(false, "MovingPod", &message).await;
        Ok(Some(Problem::new(Phase::Rebalancing, message)))
    }

    async fn delete<'a>(
        &mut self,
        shared: &Shared,
        observed: &Observed<'a>,
        name: &str,
    ) -> anyhow::Result<&'a PodFacts> {
        let pod = observed.pods.iter().find(|pod| pod.name == name).context("the pod to replace is gone")?;
        let deleted = shared.requests.delete(&api::pods(), name, &pod.uid).await;
        deleted.with_context(|| format!("deleting the pod {name}"))?;
        self.last_deleted_uid = Some(pod.uid.clone());
        Ok(pod)
    }
}

fn is_at_rest(observed: &Observed) -> bool {
    observed.report.idle && is_current(observed.report, observed.cluster)
}

/// The pods in `also_due` count as outdated.
async fn next_step(observed: &Observed<'_>, sets: &[(Set, StatefulSet)], also_due: &[String]) -> Step {
    let zookeeper = rollout::next(&servers(observed, sets, also_due).await, true);
    let at_rest = zookeeper == Step::Done && is_at_rest(observed);
    match (zookeeper, rollout::next(&members(observed, sets, also_due), at_rest)) {
        (Step::Replace(name), _) | (_, Step::Replace(name)) => Step::Replace(name),
        (Step::Done, step) | (step, _) => step,
    }
}

/// Each pod that the matching sets should have, not yet judged, with its facts unless it is missing or terminating.
fn expected<'a>(
    observed: &Observed<'a>,
    sets: &[(Set, StatefulSet)],
    matches: impl Fn(Set) -> bool,
    also_due: &[String],
) -> Vec<(Candidate, Option<&'a PodFacts>)> {
    let mut found = Vec::new();
    for (set, live) in sets.iter().filter(|(set, _)| matches(*set)) {
        for name in observed.cluster.pod_names(*set, replicas_of(live)) {
            let pod = observed.pods.iter().find(|pod| pod.name == name && pod.is(set.component()));
            let outdated = pod.is_some_and(|pod| is_outdated(pod, live) || also_due.contains(&name));
            let candidate = Candidate { name, outdated, health: Health::Unsure, goes_last: false };
            found.push((candidate, pod.filter(|pod| !pod.terminating)));
        }
    }
    found
}

/// Whether the set's status describes its present spec.
fn is_observed(stateful_set: &StatefulSet) -> bool {
    stateful_set.status.as_ref().and_then(|status| status.observed_generation) == stateful_set.metadata.generation
}

fn is_outdated(pod: &PodFacts, stateful_set: &StatefulSet) -> bool {
    pod.revision.as_deref() != stateful_set.status.as_ref().and_then(|status| status.update_revision.as_deref())
}

/// Whether a further change to the set's template would restart no pod that is not to be restarted already.
pub fn is_wholly_outdated(stateful_set: &StatefulSet, pods: &[PodFacts]) -> bool {
    let name = stateful_set.spec.as_ref().and_then(|spec| spec.selector.match_labels.as_ref()?.get(SET_LABEL));
    let own: Vec<_> = pods.iter().filter(|pod| pod.set.as_ref() == name).collect();
    is_observed(stateful_set)
        && own.len() >= replicas_of(stateful_set) as usize
        && own.iter().all(|pod| is_outdated(pod, stateful_set))
}

pub fn replicas_of(stateful_set: &StatefulSet) -> u32 {
    stateful_set.spec.as_ref().and_then(|spec| spec.replicas?.try_into().ok()).unwrap_or_default()
}

fn members(observed: &Observed, sets: &[(Set, StatefulSet)], also_due: &[String]) -> Vec<Candidate> {
    let report = observed.report;
    let judged = expected(observed, sets, |set| set != Set::Zookeeper, also_due).into_iter().map(|(candidate, pod)| {
        let Some(pod) = pod else { return candidate };
        let seen = pod.name.parse().ok().and_then(|id| report.members.get(&id)).filter(|_| report.connected);
        let health = Health::of(pod.ready, seen.is_some_and(|seen| seen.caught_up));
        Candidate { health, goes_last: seen.is_some_and(|seen| seen.role == Some(Role::Active)), ..candidate }
    });
    judged.collect()
}

async fn servers(observed: &Observed<'_>, sets: &[(Set, StatefulSet)], also_due: &[String]) -> Vec<Candidate> {
    let servers = expected(observed, sets, |set| set == Set::Zookeeper, also_due);
    if !servers.iter().any(|(candidate, _)| candidate.outdated) {
        return Vec::new();
    }
    let mut judged = Vec::new();
    for (candidate, pod) in servers {
        judged.push(async move {
            let Some(pod) = pod else { return candidate };
            let mode = timeout(SRVR_TIMEOUT, mode(pod)).await.ok().flatten();
            let goes_last = mode.as_deref() == Some("leader");
            Candidate { health: Health::of(pod.ready, mode.is_some()), goes_last, ..candidate }
        });
    }
    join_all(judged).await
}

/// A server has a mode only while it is part of a quorum.
async fn mode(pod: &PodFacts) -> Option<String> {
    let mut stream = TcpStream::connect((pod.address.as_deref()?, ZOOKEEPER_PORT)).await.ok()?;
    stream.write_all(b"srvr").await.ok()?;
    let mut answer = String::new();
    stream.take(MAX_SRVR_BYTES).read_to_string(&mut answer).await.ok()?;
    answer.lines().find_map(|line| line.strip_prefix("Mode: ")).map(str::to_owned)
}

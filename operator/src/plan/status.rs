//! A cluster's status. It holds no clock of its own, so a settled cluster's never changes.

use k8s_openapi::{
    apimachinery::pkg::apis::meta::v1::{Condition, Time},
    jiff::Timestamp,
};
use understudy_cluster::{
    Layout, MemberId, PartitionSet, Role, controller::Report, failure_domain, ids, planner::HoldKind,
};

use super::{
    backups, is_current,
    pods::PodFacts,
    problem::{Problem, Reason},
    spread,
};
use crate::{
    cluster::{CLUSTER_LABEL, Cluster, Component, ROLE_LABEL, Set},
    crd::{FailoverStatus, KvClusterStatus, MemberStatus, Phase},
};

pub const BACKUP_SUCCEEDED: &str = "BackupSucceeded";
const FAULT_TOLERANT: &str = "FaultTolerant";

/// What a reconcile found out by acting.
#[derive(Clone, Debug, Default)]
pub struct Findings {
    pub error: Option<Problem>,
    pub rollout: Option<Problem>,
    pub storage: Option<Problem<Reason>>,
    pub storage_size: Option<String>,
    pub claims_bound: Option<bool>,
    pub zookeeper_claims_bound: Option<bool>,
    /// What keeps a pod of a StatefulSet from being made or started, if the pod does not show that itself.
    pub obstacle: Option<Problem>,
    pub backup: JobFindings,
    pub restore: JobFindings,
}

#[derive(Clone, Debug, Default)]
pub struct JobFindings {
    /// What keeps a Job from starting or ending.
    pub obstacle: Option<String>,
    /// Why the latest Job was given up, in its controller's words.
    pub gave_up: Option<String>,
}

pub struct Observed<'a> {
    pub cluster: &'a Cluster,
    pub report: &'a Report,
    pub pods: &'a [PodFacts],
}

impl Observed<'_> {
    pub fn status(&self, findings: &Findings, now: Timestamp) -> KvClusterStatus {
        let Self { cluster, report, pods } = self;
        let before = &cluster.status;
        let backup = backups::outcome(pods, Component::Backup, before.last_backup.as_ref());
        let restore = backups::outcome(pods, Component::Restore, before.restored.as_ref());
        let members = self.members();
        let count = |role: Role, ready_only: bool| {
            members.iter().filter(|member| member.role == role.as_str() && (member.ready || !ready_only)).count() as u32
        };
        let not_ready = findings.error.clone().or_else(|| self.unsettled(findings, &members));
        // Only a new cluster's first layout waits for a backup. Any other comes from volumes that clients have used.
        let has_own_data = report.connected && report.layout.as_ref().is_some_and(|layout| !layout.restoring);
        let skips_restore = cluster.awaits_restore() && restore.last_success.is_none() && has_own_data;
        let restore_skipped = before.restore_skipped.or(skips_restore.then_some(true));
        let is_loading = cluster.awaits_restore() && restore.last_success.is_none() && restore_skipped.is_none();
        let has_begun = before.restore_incomplete.is_some() || report.members.values().any(|member| member.has_data);
        let restore_incomplete =
            (is_loading && has_begun && report.layout.as_ref().is_none_or(|it| it.restoring)).then_some(true);
        let not_ready = not_ready.or_else(|| self.restoring(&restore, findings).filter(|_| restore_skipped.is_none()));
        let mut checks = vec![
            ("Ready", not_ready.clone().map(Problem::from), "every member is up and has caught up"),
            ("Available", self.unavailable(&members), "every partition has an owner that serves"),
            ("StorageReady", findings.storage.clone(), "every claim asks for the size in the spec"),
            ("StandbyVolumeSufficient", self.undersized(), "no standby is short of space"),
        ];
        let JobFindings { obstacle, gave_up } = findings.backup.clone();
        let failed = backup.failure.or(gave_up).map(|message| Problem::new(Reason::BackupFailed, message));
        let failure = obstacle.map(|message| Problem::new(Reason::BackupBlocked, message)).or(failed);
        if cluster.spec.backup.is_some() && (backup.last_success.is_some() || failure.is_some()) {
            checks.push((BACKUP_SUCCEEDED, failure, "the latest backup succeeded"));
        }
        let layout = report.layout.as_ref();
        checks.extend(self.fault_tolerance().map(|risk| (FAULT_TOLERANT, risk, "any one machine or zone can be lost")));
        KvClusterStatus {
            observed_generation: cluster.generation,
            phase: not_ready.map_or(Phase::Ready, |problem| problem.reason),
            conditions: checks.into_iter().map(|check| condition(before, cluster.generation, check, now)).collect(),
            replicas: count(Role::Active, false),
            ready_replicas: count(Role::Active, true),
            ready_standbys: count(Role::Standby, true),
            selector: format!("{CLUSTER_LABEL}={},{ROLE_LABEL}=active", cluster.name),
            members,
            layout_version: layout.map(|layout| layout.version.to_string()).or(before.layout_version.clone()),
            move_progress_percent: report.progress_percent,
            last_failover: layout.and_then(last_failover).or(before.last_failover.clone()),
            last_backup: backup.last_success,
            restored: restore.last_success,
            restore_incomplete,
            restore_skipped,
            default_image: before.default_image.clone(),
            storage_size: findings.storage_size.clone().or(before.storage_size.clone()),
            claims_bound: findings.claims_bound,
            zookeeper_claims_bound: findings.zookeeper_claims_bound,
        }
    }

    fn pod(&self, name: &str) -> Option<&PodFacts> {
        self.pods.iter().find(|pod| pod.name == name && pod.component.is_some())
    }

    /// Without a layout to read, the members are those last known: they keep their roles and go on serving.
    fn members(&self) -> Vec<MemberStatus> {
        let is_ready = |name: &str| self.pod(name).is_some_and(PodFacts::is_ready);
        let Some(layout) = &self.report.layout else {
            let known = self.cluster.status.members.iter();
            return known.map(|member| MemberStatus { ready: is_ready(&member.name), ..member.clone() }).collect();
        };
        let mut ids: Vec<_> = layout.members.keys().collect();
        ids.sort_by(|left, right| left.natural_cmp(right));
        let members = ids.into_iter().map(|id| {
            let seen = self.report.members.get(id);
            MemberStatus {
                name: id.to_string(),
                role: layout.role_of(id).as_str().into(),
                ready: is_ready(id.as_str()) && (!self.report.connected || seen.is_some_and(|it| it.down.is_none())),
                zone: seen.and_then(|seen| seen.zone.clone()),
            }
        });
        members.collect()
    }

    /// The most useful thing to tell of a cluster that is not as its spec asks: a cause comes before its effects.
    fn unsettled(&self, findings: &Findings, members: &[MemberStatus]) -> Option<Problem> {
        let Self { cluster, report, pods } = self;
        let mut servers = pods.iter().filter(|pod| pod.is(Component::Store) || pod.is(Component::Zookeeper));
        if cluster.spec.stopped {
            return Some(match servers.next() {
                Some(_) => Problem::new(Phase::Stopping, "waiting for the pods to end"),
                None => Problem::new(Phase::Stopped, "no pod runs; the volumes are kept"),
            });
        }
        let hold = report.hold.as_ref().filter(|_| report.connected);
        let held = hold.map(|hold| {
            let how = if hold.kind == HoldKind::DiskFull { " by raising storage.size" } else { "" };
            Problem::new(Phase::from(hold.kind), format!("{}{how}", hold.message))
        });
        if hold.is_some_and(|hold| matches!(hold.kind, HoldKind::TooFewOwners | HoldKind::DiskFull)) {
            return held;
        }
        if findings.obstacle.is_some() {
            return findings.obstacle.clone();
        }
        let failing = servers.filter(|pod| !pod.terminating).find_map(|pod| Some((pod, pod.problem.as_ref()?)));
        if let Some((pod, problem)) = failing {
            // Every new pod passes through this while its volume is provisioned, which is no cause for a warning.
            let reason = if problem.contains("unbound") && pod.node.is_none() {
                Phase::WaitingForVolumes
            } else {
                Phase::PodFailing
            };
            return Some(Problem::new(reason, format!("{} {problem}", pod.name)));
        }
        if !report.connected {
            let cause = report.zookeeper_error.as_deref().unwrap_or("connecting");
            let reason = if members.is_empty() { Phase::WaitingForZooKeeper } else { Phase::ZooKeeperUnavailable };
            return Some(Problem::new(reason, format!("no session with {} ({cause})", cluster.zookeeper_hosts())));
        }
        let is_at_rest = report.idle && is_current(report, cluster);
        let moving =
            (!is_at_rest).then(|| Problem::new(Phase::LayoutChanging, "the layout is not yet as the spec asks"));
        findings.rollout.clone().or(held).or(moving).or_else(|| self.unready_pods(members))
    }

    fn unready_pods(&self, members: &[MemberStatus]) -> Option<Problem> {
        let cluster = self.cluster;
        let expected: Vec<_> = cluster.sets().flat_map(|set| cluster.pod_names(set, cluster.wanted(set))).collect();
        let is_ready = |name: &str| {
            let Some(pod) = self.pod(name).filter(|pod| pod.is_ready()) else { return false };
            let serves = |member: &MemberStatus| {
                let is_active = member.role == Role::Active.as_str();
                member.ready && pod.role.as_ref() == Some(&member.role) && pod.serving == Some(is_active)
            };
            pod.is(Set::Zookeeper.component()) || members.iter().any(|member| member.name == name && serves(member))
        };
        let unready: Vec<_> = expected.iter().map(String::as_str).filter(|name| !is_ready(name)).collect();
        if !unready.is_empty() {
            return Some(Problem::new(
                Phase::WaitingForPods,
                format!("waiting for {} to be ready", unready.join(", ")),
            ));
        }
        let surplus = self.pods.iter().find(|pod| pod.is(Component::Store) && !expected.contains(&pod.name))?;
        Some(Problem::new(Phase::ScalingDown, format!("waiting for {} to end", surplus.name)))
    }

    fn restoring(&self, restore: &backups::Outcome, findings: &Findings) -> Option<Problem> {
        // A member serves keys only once it has the layout which says that the restore has ended.
        let is_spreading =
            self.cluster.status.phase == Phase::Restoring && self.report.members.values().any(|it| !it.caught_up);
        let is_in_layout = is_spreading || self.report.layout.as_ref().is_some_and(|layout| layout.restoring);
        let source = &self.cluster.spec.restore_from.as_ref()?.source;
        if restore.last_success.is_some() {
            return is_in_layout.then(|| Problem::new(Phase::Restoring, format!("loaded {source}")));
        }
        let cause = restore.failure.as_deref();
        Some(match (&findings.restore, cause) {
            (JobFindings { obstacle: Some(obstacle), .. }, _) => Problem::new(Phase::RestoreBlocked, obstacle),
            (JobFindings { gave_up: Some(reason), .. }, _) => {
                let advice =
                    format!("correct restoreFrom, or delete the Job {} to try again", self.cluster.part("restore"));
                Problem::new(Phase::RestoreFailed, format!("{advice}; it failed with: {}", cause.unwrap_or(reason)))
            }
            (_, Some(cause)) => Problem::new(Phase::Restoring, format!("trying {source} again after: {cause}")),
            (_, None) => Problem::new(Phase::Restoring, format!("loading {source}")),
        })
    }

    fn unavailable(&self, members: &[MemberStatus]) -> Option<Problem<Reason>> {
        let serving = || members.iter().filter(|member| member.ready && member.role == Role::Active.as_str());
        let Some(layout) = self.report.layout.as_ref().filter(|_| serving().next().is_some()) else {
            return serving()
                .next()
                .is_none()
                .then(|| Problem::new(Reason::NoActiveMember, "no active member is ready"));
        };
        let is_ready = |id: &&MemberId| members.iter().any(|member| member.ready && member.name == id.as_str());
        let served = layout.placements().flat_map(|it| it.members().filter(is_ready).map(|member| it.owned_by(member)));
        let unserved = (PartitionSet::ALL - PartitionSet::union(served)).len();
        (unserved > 0)
            .then(|| Problem::new(Reason::PartitionsUnserved, format!("{unserved} partitions have no ready owner")))
    }

    /// `None` while it is not known where the members run. Then what was last said stands, if anything was.
    fn fault_tolerance(&self) -> Option<Option<Problem<Reason>>> {
        let Self { cluster, report, pods } = self;
        if report.layout.is_none() {
            let before = cluster.status.conditions.iter().find(|it| it.type_ == FAULT_TOLERANT)?;
            return Some(
                (before.status != "True").then(|| Problem::new(Reason::Stored(before.reason.clone()), &before.message)),
            );
        }
        let quorums = [(Component::Store, "a quorum of the members"), (Component::Zookeeper, "ZooKeeper's quorum")];
        let risks = quorums.into_iter().filter_map(|(component, quorum)| {
            let domains = spread::single_points_of_failure(cluster, component, report, pods);
            (!domains.is_empty()).then(|| format!("losing {} would cost {quorum}", failure_domain::list(&domains)))
        });
        let message = Vec::from_iter(risks).join("; ");
        Some((!message.is_empty()).then(|| Problem::new(Reason::SinglePointOfFailure, message)))
    }

    fn undersized(&self) -> Option<Problem<Reason>> {
        let standbys = ids::list(&self.report.undersized_standbys);
        let advice = "raise storage.size, or set standby.prefetch: false";
        let message = format!("{standbys} must mirror all data, which is outgrowing the volume; {advice}");
        (!standbys.is_empty()).then(|| Problem::new(Reason::StandbyVolumeTooSmall, message))
    }
}

/// The status of a resource whose spec cannot be read. It is not Ready, and no other condition is known.
pub fn unreadable(before: &KvClusterStatus, generation: Option<i64>, cause: String, now: Timestamp) -> KvClusterStatus {
    let problem = Problem::new(Phase::InvalidSpec, cause);
    let phase = problem.reason.clone();
    let conditions = vec![condition(before, generation, ("Ready", Some(problem.into()), ""), now)];
    KvClusterStatus { observed_generation: generation, phase, conditions, ..before.clone() }
}

fn condition(
    before: &KvClusterStatus,
    observed_generation: Option<i64>,
    (kind, problem, message_if_true): (&str, Option<Problem<Reason>>, &str),
    now: Timestamp,
) -> Condition {
    let status = if problem.is_none() { "True" } else { "False" };
    let unchanged = before.conditions.iter().find(|condition| condition.type_ == kind && condition.status == status);
    let (reason, message) = match problem {
        Some(Problem { reason, message }) => (reason.to_string(), message),
        None => (kind.into(), message_if_true.into()),
    };
    let last_transition_time = unchanged.map_or_else(|| time(now.as_second()), |it| it.last_transition_time.clone());
    Condition { type_: kind.into(), status: status.into(), reason, message, observed_generation, last_transition_time }
}

/// Kubernetes keeps whole seconds, and a finer time would never equal the one read back.
fn time(second: i64) -> Time {
    Time(Timestamp::from_second(second).unwrap_or_default())
}

fn last_failover(layout: &Layout) -> Option<FailoverStatus> {
    layout.last_failover().map(|handover| FailoverStatus {
        from: handover.from.to_string(),
        to: handover.to.to_string(),
        reason: handover.reason.to_string(),
        started_at: time((handover.started_at / 1000) as i64),
        duration_milliseconds: handover.completed_at.map(|at| at.saturating_sub(handover.started_at)),
    })
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::plan::examples::{ready_pod, report};

    fn settled(mut spec: Value) -> (Cluster, Report, Vec<PodFacts>) {
        (spec["replicas"], spec["zookeeper"]) = (json!(1), json!({"external": "zk:2181"}));
        let cluster = Cluster::example(spec);
        let pod =
            |name, role: &str| PodFacts { role: Some(role.into()), serving: Some(role == "active"), ..ready_pod(name) };
        let report = report(&cluster, &["demo-standby-0"], &["demo-0"]);
        (cluster, report, vec![pod("demo-0", "standby"), pod("demo-standby-0", "active")])
    }

    fn status(cluster: &Cluster, report: &Report, pods: &[PodFacts]) -> KvClusterStatus {
        Observed { cluster, report, pods }.status(&Findings::default(), Timestamp::now())
    }

    #[test]
    fn a_settled_status_is_the_same_when_read_back_later() {
        let (mut cluster, report, pods) = settled(json!({}));
        cluster.status = serde_json::from_value(json!(status(&cluster, &report, &pods))).unwrap();
        assert_eq!(cluster.status.phase, Phase::Ready);
        let later = Observed { cluster: &cluster, report: &report, pods: &pods };
        assert_eq!(later.status(&Findings::default(), Timestamp::MAX), cluster.status);
    }

    #[test]
    fn a_cluster_is_not_ready_until_the_service_follows_the_roles() {
        let (cluster, report, mut pods) = settled(json!({}));
        pods[1].role = None;
        assert_eq!(status(&cluster, &report, &pods).phase, Phase::WaitingForPods);
    }

    #[test]
    fn a_cluster_on_one_machine_is_ready_and_is_told_of_the_machine() {
        let (mut cluster, mut report, pods) = settled(json!({}));
        report.layout.as_mut().unwrap().current.slots[0].machine = Some("node-1".into());
        cluster.status = status(&cluster, &report, &pods);
        assert_eq!(cluster.status.phase, Phase::Ready);
        for report in [report, Report::default()] {
            let last = status(&cluster, &report, &pods).conditions.pop().unwrap();
            assert_eq!((last.type_.as_str(), last.status.as_str()), ("FaultTolerant", "False"));
            assert_eq!(last.message, "losing the machine node-1 would cost a quorum of the members");
        }
    }

    #[test]
    fn a_report_for_an_older_spec_does_not_make_the_new_one_ready() {
        let (mut cluster, report, pods) = settled(json!({}));
        cluster.spec.replication_factor = 1;
        assert_eq!(status(&cluster, &report, &pods).phase, Phase::LayoutChanging);
    }

    #[test]
    fn roles_and_availability_outlast_an_operator_that_restarts_without_zookeeper() {
        let (mut cluster, report, pods) = settled(json!({}));
        cluster.status = status(&cluster, &report, &pods);
        let after = status(&cluster, &Report::default(), &pods);
        assert_eq!((&after.phase, &after.members), (&Phase::ZooKeeperUnavailable, &cluster.status.members));
        assert_eq!((after.conditions[1].type_.as_str(), after.conditions[1].status.as_str()), ("Available", "True"));
    }

    #[test]
    fn a_cluster_is_not_ready_before_its_restore() {
        let (cluster, mut report, pods) = settled(json!({"restoreFrom": {"source": "s3://b/p"}}));
        report.layout.as_mut().unwrap().restoring = true;
        let empty = status(&cluster, &report, &pods);
        assert_eq!((empty.phase, empty.restore_skipped, empty.restore_incomplete), (Phase::Restoring, None, None));
        report.members.values_mut().for_each(|member| member.has_data = true);
        assert_eq!(status(&cluster, &report, &pods).restore_incomplete, Some(true));
    }

    #[test]
    fn a_backup_is_not_loaded_over_volumes_that_hold_a_cluster() {
        let (mut cluster, report, pods) = settled(json!({"restoreFrom": {"source": "s3://b/p"}}));
        cluster.status = status(&cluster, &report, &pods);
        assert_eq!((&cluster.status.phase, cluster.status.restore_skipped), (&Phase::Ready, Some(true)));
        assert!(!cluster.awaits_restore());
    }
}

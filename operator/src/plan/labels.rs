//! The labels of each member's pod: its role, and whether the Service reaches it.

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
};

use understudy_cluster::{Layout, MemberId, Role, controller::Report, layout::Reason};

use super::pods::PodFacts;
use crate::cluster::Component;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Labels {
    pub role: String,
    pub serving: bool,
}

/// Promotions come first. A terminating pod keeps its labels: kube-proxy falls back on it while no other is ready.
pub fn changes(report: &Report, last_roles: &BTreeMap<String, String>, pods: Vec<PodFacts>) -> Vec<(PodFacts, Labels)> {
    let members = pods.into_iter().filter(|pod| pod.is(Component::Store) && !pod.terminating);
    let mut changes: Vec<_> = members
        .filter_map(|pod| Some((wanted(report, last_roles, &pod)?, pod)))
        .map(|(labels, pod)| (pod, labels))
        .collect();
    // A member that may have failed is better than none.
    if !changes.iter().any(|(pod, labels)| pod.ready && labels.serving) {
        changes
            .iter_mut()
            .for_each(|(pod, labels)| labels.serving |= pod.ready && labels.role == Role::Active.as_str());
    }
    changes.retain(|(pod, labels)| pod.role.as_ref() != Some(&labels.role) || pod.serving != Some(labels.serving));
    changes.sort_by_key(|(_, labels)| !labels.serving);
    changes
}

/// Several replicas of the operator write these, so one that is not sure leaves what it finds.
fn wanted(report: &Report, last_roles: &BTreeMap<String, String>, pod: &PodFacts) -> Option<Labels> {
    let id = pod.name.parse().ok()?;
    let layout = report.layout.as_ref();
    let role = layout.map(|layout| role_for_clients(report, layout, &id, pod).as_str().to_owned());
    let Some((layout, role)) = layout.zip(role.clone()).filter(|_| report.connected) else {
        let role = pod.role.clone().or(role).or_else(|| last_roles.get(&pod.name).cloned())?;
        let serving = role == Role::Active.as_str() && pod.serving != Some(false);
        return Some(Labels { role, serving });
    };
    let was_dropped = pod.role.as_ref() == Some(&role) && pod.serving == Some(false);
    // A pod that does not run is unready anyway, and only the leader knows why its member is down.
    let is_dropped = if pod.running { is_dropped(report, layout, &id, was_dropped) } else { was_dropped };
    let joins_too_soon = pod.serving == Some(false) && has_outdated_address(report, &id, pod);
    let serving = role == Role::Active.as_str() && !is_dropped && !joins_too_soon;
    Some(Labels { role, serving })
}

/// After a reboot a member can be back, at a new address, seconds before its kubelet says so. Until then the pod looks
/// ready at the old one, and the Service would send requests there.
fn has_outdated_address(report: &Report, id: &MemberId, pod: &PodFacts) -> bool {
    let actual = report.members.get(id).and_then(|it| it.peer_address.as_ref()?.parse::<SocketAddr>().ok());
    let listed = pod.address.as_ref().and_then(|address| address.parse::<IpAddr>().ok());
    actual.zip(listed).is_some_and(|(actual, listed)| actual.ip() != listed)
}

/// An active member that has failed leaves the Service even if no standby can replace it, since Kubernetes takes most
/// of a minute to notice a dead machine.
fn is_dropped(report: &Report, layout: &Layout, id: &MemberId, was_dropped: bool) -> bool {
    let is_up = |id| report.members.get(id).is_some_and(|member| member.down.is_none());
    let has_others = layout.target().members().any(|other| other != id && is_up(other));
    let member = report.members.get(id).filter(|member| member.is_certain);
    has_others && member.map_or(was_dropped, |member| member.down.is_some_and(Reason::is_unplanned))
}

/// A promoted member refuses clients until it has heard of its promotion, which takes seconds if ZooKeeper is electing
/// a leader, as it may be in a drain. If that leaves the Service with nobody, the demoted members stay in it meanwhile.
fn role_for_clients(report: &Report, layout: &Layout, id: &MemberId, pod: &PodFacts) -> Role {
    let had_a_slot = |id: &MemberId| layout.current.slot_of(id).is_some();
    let knows =
        |id: &MemberId| had_a_slot(id) || report.members.get(id).is_some_and(|it| it.mode == Some(Role::Active));
    let takes_clients = match layout.role_of(id) {
        Role::Active => knows(id) || pod.role.as_deref() == Some(Role::Active.as_str()),
        Role::Standby => had_a_slot(id) && !layout.target().members().any(knows),
    };
    if takes_clients { Role::Active } else { Role::Standby }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::{
        cluster::Cluster,
        plan::examples::{ready_pod, report},
    };

    fn labelled(name: &str, role: &str) -> PodFacts {
        PodFacts { role: Some(role.into()), serving: Some(role == "active"), ..ready_pod(name) }
    }

    fn told(changes: Vec<(PodFacts, Labels)>) -> Vec<String> {
        let remark = |labels: &Labels| if labels.serving == (labels.role == "active") { "" } else { ", not serving" };
        changes.into_iter().map(|(pod, labels)| format!("{} {}{}", pod.name, labels.role, remark(&labels))).collect()
    }

    fn set_health(report: &mut Report, name: &str, down: Option<Reason>, is_certain: bool) {
        let member = report.members.get_mut(&name.parse().unwrap()).unwrap();
        (member.down, member.is_certain) = (down, is_certain);
    }

    #[test]
    fn a_failed_member_with_no_standby_leaves_the_service_unless_it_is_the_last() {
        let mut report = report(&Cluster::example(json!({})), &["demo-0", "demo-1"], &[]);
        let pods = || vec![labelled("demo-0", "active"), labelled("demo-1", "active")];
        set_health(&mut report, "demo-0", Some(Reason::HeartbeatLost), true);
        assert_eq!(told(changes(&report, &BTreeMap::new(), pods())), ["demo-0 active, not serving"]);
        set_health(&mut report, "demo-1", Some(Reason::HeartbeatLost), true);
        assert_eq!(told(changes(&report, &BTreeMap::new(), pods())), [""; 0]);
    }

    #[test]
    fn a_replica_that_is_not_sure_of_a_member_leaves_its_labels() {
        let mut report = report(&Cluster::example(json!({})), &["demo-0", "demo-1"], &[]);
        let pods =
            || vec![PodFacts { serving: Some(false), ..labelled("demo-0", "active") }, labelled("demo-1", "active")];
        set_health(&mut report, "demo-0", None, false);
        assert_eq!(told(changes(&report, &BTreeMap::new(), pods())), [""; 0]);
        set_health(&mut report, "demo-0", None, true);
        assert_eq!(told(changes(&report, &BTreeMap::new(), pods())), ["demo-0 active"]);

        report.connected = false;
        assert_eq!(told(changes(&report, &BTreeMap::new(), pods())), [""; 0]);
        assert_eq!(told(changes(&report, &BTreeMap::new(), vec![labelled("demo-1", "standby")])), [""; 0]);
    }

    #[test]
    fn a_member_joins_the_service_only_once_its_pod_shows_its_new_address() {
        let mut report = report(&Cluster::example(json!({})), &["demo-0", "demo-1"], &[]);
        for (old, new, peer) in [("10.0.0.1", "10.0.0.2", "10.0.0.2:8081"), ("fd00::1", "fd00::2", "[fd00::2]:8081")] {
            report.members.get_mut(&"demo-0".parse().unwrap()).unwrap().peer_address = Some(peer.into());
            let changes_at = |role, address: &str| {
                let pod = PodFacts { serving: Some(false), address: Some(address.into()), ..labelled("demo-0", role) };
                told(changes(&report, &BTreeMap::new(), vec![pod, labelled("demo-1", "active")]))
            };
            assert_eq!(changes_at("active", old), [""; 0]);
            assert_eq!(changes_at("standby", old), ["demo-0 active, not serving"]);
            assert_eq!(changes_at("active", new), ["demo-0 active"]);
        }
    }

    #[test]
    fn dropped_members_return_to_a_service_that_would_be_empty() {
        let report = Report { connected: false, ..report(&Cluster::example(json!({})), &["demo-0", "demo-1"], &[]) };
        let dropped = PodFacts { serving: Some(false), ..labelled("demo-0", "active") };
        let pods = vec![dropped, PodFacts { ready: false, ..labelled("demo-1", "active") }];
        assert_eq!(told(changes(&report, &BTreeMap::new(), pods)), ["demo-0 active"]);
    }

    #[test]
    fn the_leader_and_a_backup_agree_on_a_pod_that_has_yet_to_start() {
        let mut report = report(&Cluster::example(json!({})), &["demo-0", "demo-1"], &[]);
        for reason in [Reason::PodDeleted, Reason::HeartbeatLost] {
            set_health(&mut report, "demo-0", Some(reason), true);
            let pods = vec![
                PodFacts { running: false, ready: false, ..labelled("demo-0", "active") },
                labelled("demo-1", "active"),
            ];
            assert_eq!(told(changes(&report, &BTreeMap::new(), pods)), [""; 0]);
        }
    }

    #[test]
    fn a_new_pod_of_a_standby_leaves_the_service_and_one_of_the_first_version_joins_it() {
        let report = report(&Cluster::example(json!({})), &["demo-0"], &["demo-1"]);
        let pods = vec![
            PodFacts { serving: None, ..labelled("demo-0", "active") },
            PodFacts { serving: Some(true), ..ready_pod("demo-1") },
        ];
        assert_eq!(told(changes(&report, &BTreeMap::new(), pods)), ["demo-0 active", "demo-1 standby"]);
    }

    #[test]
    fn the_promoted_pod_is_labelled_first_and_a_terminating_one_not_at_all() {
        let report = report(&Cluster::example(json!({})), &["demo-2", "demo-standby-0"], &["demo-0", "demo-1"]);
        let pods = vec![
            labelled("demo-0", "active"),
            PodFacts { terminating: true, ..labelled("demo-1", "active") },
            labelled("demo-2", "active"),
            labelled("demo-standby-0", "standby"),
        ];
        assert_eq!(told(changes(&report, &BTreeMap::new(), pods)), ["demo-standby-0 active", "demo-0 standby"]);
    }

    #[test]
    fn a_promoted_pod_joins_the_service_only_once_its_node_knows() {
        let cluster = Cluster::example(json!({}));
        let mut changing = report(&cluster, &["demo-0"], &["demo-standby-0"]);
        let promoted = report(&cluster, &["demo-standby-0"], &["demo-0"]);
        changing.layout.as_mut().unwrap().next = promoted.layout.map(|layout| layout.current);
        let pods = || vec![labelled("demo-0", "active"), labelled("demo-standby-0", "standby")];
        assert_eq!(told(changes(&changing, &BTreeMap::new(), pods())), [""; 0]);

        changing.members = promoted.members;
        assert_eq!(told(changes(&changing, &BTreeMap::new(), pods())), ["demo-standby-0 active", "demo-0 standby"]);
    }

    #[test]
    fn without_a_layout_only_new_pods_get_their_last_role() {
        let last = ["demo-0", "demo-1"].map(|name| (name.to_owned(), "active".to_owned())).into();
        let pods = vec![labelled("demo-0", "standby"), ready_pod("demo-1"), ready_pod("demo-2")];
        assert_eq!(told(changes(&Report::default(), &last, pods)), ["demo-1 active"]);
    }
}

//! The role label of each member's pod, which decides whom the Service reaches.

use std::collections::BTreeMap;

use understudy_cluster::{Layout, MemberId, Role, controller::Report};

use super::pods::PodFacts;
use crate::cluster::Component;

/// Promotions come first. A terminating pod keeps its label: kube-proxy falls back on it while no other is ready.
pub fn changes(report: &Report, last_roles: &BTreeMap<String, String>, pods: Vec<PodFacts>) -> Vec<(PodFacts, String)> {
    let members = pods.into_iter().filter(|pod| pod.is(Component::Store) && !pod.terminating);
    let mut changes: Vec<_> = members
        .filter_map(|pod| {
            let role = match &report.layout {
                Some(layout) => role_for_clients(report, layout, &pod.name.parse().ok()?, &pod).as_str().to_owned(),
                // A label may be newer than the status.
                None => pod.role.as_ref().or(last_roles.get(&pod.name))?.clone(),
            };
            (pod.role.as_ref() != Some(&role)).then_some((pod, role))
        })
        .collect();
    changes.sort_by_key(|(_, role)| role != Role::Active.as_str());
    changes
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
        PodFacts { role: Some(role.into()), ..ready_pod(name) }
    }

    fn told(changes: Vec<(PodFacts, String)>) -> Vec<String> {
        changes.into_iter().map(|(pod, role)| format!("{} {role}", pod.name)).collect()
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

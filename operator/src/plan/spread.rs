//! Which machines and zones a cluster cannot lose, and which pods could move to mend that.
//!
//! The scheduler spreads pods only as it places them. Those that a drain has pushed together stay so after the drained
//! node is back, until one of them is deleted.

use std::collections::BTreeSet;

use k8s_openapi::api::core::v1::{Node, Taint, Toleration};
use understudy_cluster::{
    controller::Report,
    failure_domain::{DomainKind, FailureDomain},
    layout::Reason,
};

use super::pods::PodFacts;
use crate::cluster::{Cluster, Component, Set};

/// The machines and zones whose loss would cost the quorum of the members, or of the ensemble that the operator runs.
pub fn single_points_of_failure(
    cluster: &Cluster,
    component: Component,
    report: &Report,
    pods: &[PodFacts],
) -> Vec<FailureDomain> {
    if component == Component::Store {
        return report.layout.as_ref().map(|layout| layout.target().single_points_of_failure()).unwrap_or_default();
    }
    let size = cluster.wanted(Set::Zookeeper) as usize;
    let held: Vec<_> = domains_of_each(component, pods).collect();
    let is_vital = |domain: &FailureDomain| 2 * held.iter().filter(|other| *other == domain).count() >= size;
    held.iter().cloned().collect::<BTreeSet<_>>().into_iter().filter(is_vital).collect()
}

/// The machine and the zone of each pod, with repeats.
pub fn domains_of_each(component: Component, pods: &[PodFacts]) -> impl Iterator<Item = FailureDomain> {
    pods.iter().filter(move |pod| pod.is(component)).flat_map(|pod| Vec::from_iter(pod.location().domains()))
}

/// The pods of `set` that share a machine, while there is one that the cluster cannot lose. The scheduler would put any
/// one of them on another, if there is a free one and the pod's volume can follow.
pub fn crowded<'a>(cluster: &Cluster, set: Set, report: &Report, pods: &'a [PodFacts]) -> Vec<&'a PodFacts> {
    let settings = cluster.pod(set);
    // With rules of the user's own there is no telling where the scheduler would put it.
    let has_own_rules = settings.affinity.is_some() || settings.topology_spread_constraints.is_some();
    if !cluster.spec.failover.rebalance || has_own_rules || !cluster.can_spare_a_pod(set) {
        return Vec::new();
    }
    let in_set = || pods.iter().filter(|pod| pod.set == Some(cluster.set_name(set)));
    let vital = single_points_of_failure(cluster, set.component(), report, pods);
    let vital: Vec<_> = vital.into_iter().filter(|it| it.kind == DomainKind::Machine).map(|it| Some(it.name)).collect();
    let sharing =
        in_set().filter(|pod| !vital.is_empty() && in_set().filter(|other| other.node == pod.node).count() > 1);
    // Deleting the pod of either party would undo an administrator's switchover.
    let was_switched = |pod: &&PodFacts| {
        let last =
            report.layout.as_ref().zip(pod.name.parse().ok()).and_then(|(layout, id)| layout.last_handover_of(&id));
        last.is_some_and(|handover| handover.reason == Reason::Switchover)
    };
    let sharing = sharing.filter(|pod| !was_switched(pod));
    // The scheduler keeps apart only the pods of one set, and those may be paired elsewhere than the quorum is. One of
    // them then goes to the free machine, and takes a slot from there.
    let (on_vital, elsewhere): (Vec<_>, Vec<_>) = sharing.partition(|pod| vital.contains(&pod.node));
    if on_vital.is_empty() { elsewhere } else { on_vital }
}

/// A node that is not ready counts as taking none, even for a pod that would tolerate it.
pub fn takes_pods(node: &Node, tolerations: &[Toleration]) -> bool {
    let is_tolerated = |taint: &Taint| {
        tolerations.iter().any(|it| {
            let is_wild_or =
                |given: &Option<String>, actual: &str| ["", actual].contains(&given.as_deref().unwrap_or_default());
            let takes_value = it.operator.as_deref() == Some("Exists")
                || it.value.as_deref().unwrap_or_default() == taint.value.as_deref().unwrap_or_default();
            is_wild_or(&it.key, &taint.key) && is_wild_or(&it.effect, &taint.effect) && takes_value
        })
    };
    let is_harmless = |taint: &Taint| {
        taint.effect == "PreferNoSchedule" || (is_tolerated(taint) && !taint.key.starts_with("node.kubernetes.io/"))
    };
    node.spec
        .as_ref()
        .is_none_or(|spec| spec.unschedulable != Some(true) && spec.taints.iter().flatten().all(is_harmless))
}

pub fn has_free_machine(component: Component, schedulable: &[String], pods: &[PodFacts]) -> bool {
    schedulable.iter().any(|node| !pods.iter().any(|pod| pod.is(component) && pod.node.as_ref() == Some(node)))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};
    use understudy_cluster::failure_domain;

    use super::*;
    use crate::plan::examples::{ready_pod, report};

    /// Members and ZooKeeper servers, the nth of each on the machine that the nth letter names.
    fn placed(spec: Value, machines: &str) -> (Cluster, Report, Vec<PodFacts>) {
        let cluster = Cluster::example(spec);
        let (mut report, mut pods) = (report(&cluster, &["demo-0", "demo-1", "demo-2"], &[]), Vec::new());
        for (index, machine) in machines.chars().map(|name| Some(name.to_string())).enumerate() {
            report.layout.as_mut().unwrap().current.slots[index].machine = machine.clone();
            pods.extend([Set::Active, Set::Zookeeper].map(|set| {
                let (name, component) = (cluster.set_name(set), Some(set.component()));
                PodFacts {
                    node: machine.clone(),
                    component,
                    set: Some(name.clone()),
                    ..ready_pod(&format!("{name}-{index}"))
                }
            }));
        }
        (cluster, report, pods)
    }

    fn crowded_names(spec: Value, machines: &str, set: Set) -> Vec<String> {
        let (cluster, report, pods) = placed(spec, machines);
        crowded(&cluster, set, &report, &pods).iter().map(|pod| pod.name.clone()).collect()
    }

    #[test]
    fn a_machine_with_two_of_three_is_named_and_its_pods_may_move() {
        for (machines, named) in [("abc", ""), ("aba", "the machine a")] {
            let (cluster, report, pods) = placed(json!({}), machines);
            for component in [Component::Store, Component::Zookeeper] {
                assert_eq!(failure_domain::list(&single_points_of_failure(&cluster, component, &report, &pods)), named);
            }
        }
        assert_eq!(crowded_names(json!({}), "aba", Set::Active), ["demo-0", "demo-2"]);
        assert_eq!(crowded_names(json!({}), "abb", Set::Zookeeper), ["demo-zookeeper-1", "demo-zookeeper-2"]);
        assert_eq!(crowded_names(json!({}), "abc", Set::Active), [""; 0]);
    }

    #[test]
    fn pods_that_share_a_machine_may_move_when_the_quorum_is_on_another() {
        let (cluster, mut report, pods) = placed(json!({}), "aab");
        // The standby's pod, beside demo-2, has the slot of demo-0.
        report.layout.as_mut().unwrap().current.slots[0].machine = Some("b".into());
        let names = Vec::from_iter(crowded(&cluster, Set::Active, &report, &pods).iter().map(|pod| pod.name.as_str()));
        assert_eq!(names, ["demo-0", "demo-1"]);
    }

    #[test]
    fn no_pod_moves_against_the_spec_or_at_the_cost_of_a_quorum() {
        let cannot_spare_one = json!({"replicationFactor": 2, "standby": {"replicas": 0}});
        for spec in [json!({"failover": {"rebalance": false}}), json!({"pod": {"affinity": {}}}), cannot_spare_one] {
            assert_eq!(crowded_names(spec, "aba", Set::Active), [""; 0]);
        }
    }

    #[test]
    fn the_pods_of_a_switchover_stay() {
        let (cluster, mut report, pods) = placed(json!({}), "aba");
        let handover =
            json!({"from": "demo-9", "to": "demo-2", "reason": "Switchover", "layoutVersion": 2, "startedAt": 0});
        report.layout.as_mut().unwrap().handovers.push(serde_json::from_value(handover).unwrap());
        assert_eq!(
            Vec::from_iter(crowded(&cluster, Set::Active, &report, &pods).iter().map(|pod| &pod.name)),
            ["demo-0"]
        );
    }

    #[test]
    fn a_node_takes_pods_that_tolerate_its_taints_unless_it_is_cordoned_or_unwell() {
        let taint = |key: &str| json!({"taints": [{"key": key, "value": "db", "effect": "NoSchedule"}]});
        for (spec, toleration, takes) in [
            (json!({}), json!({"key": "other"}), true),
            (json!({"unschedulable": true}), json!({"operator": "Exists"}), false),
            (taint("pool"), json!({"key": "pool", "value": "db"}), true),
            (taint("pool"), json!({"key": "pool", "value": "web"}), false),
            (taint("pool"), json!({"key": "pool", "operator": "Exists", "effect": "NoExecute"}), false),
            (taint("pool"), json!({"operator": "Exists"}), true),
            (taint("node.kubernetes.io/not-ready"), json!({"operator": "Exists"}), false),
        ] {
            let node = serde_json::from_value(json!({"spec": spec})).unwrap();
            assert_eq!(
                takes_pods(&node, &[serde_json::from_value(toleration.clone()).unwrap()]),
                takes,
                "{spec} {toleration}"
            );
        }
    }

    #[test]
    fn a_machine_is_free_only_without_any_pod_of_the_kind() {
        let (_, _, pods) = placed(json!({}), "aba");
        let nodes = ["a", "b", "c"].map(String::from);
        assert!(
            has_free_machine(Component::Store, &nodes, &pods)
                && !has_free_machine(Component::Store, &nodes[..2], &pods)
        );
    }
}

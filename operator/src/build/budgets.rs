//! Disruption budgets: one for all members, whatever their roles, and one for ZooKeeper.

use serde_json::json;

use super::{Kind, Object, selector};
use crate::cluster::{Cluster, Set};

pub fn budgets(cluster: &Cluster) -> Vec<Object> {
    if !cluster.spec.disruption_budgets.enabled {
        return Vec::new();
    }
    let budget = |set: Set| {
        let spec = json!({
            "selector": {"matchLabels": selector(cluster, set.component())},
            "maxUnavailable": u8::from(cluster.can_spare_a_pod(set)),
            // A pod that is not ready is already counted as lost, and must not block a drain.
            "unhealthyPodEvictionPolicy": "AlwaysAllow",
        });
        Object::new(cluster, Kind::PodDisruptionBudget, cluster.set_name(set), set.component(), json!({"spec": spec}))
    };
    let mut budgets = vec![budget(Set::Active)];
    budgets.extend(cluster.runs_zookeeper().then(|| budget(Set::Zookeeper)));
    budgets
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_eviction_is_allowed_only_where_a_quorum_survives_it() {
        for (spec, allowed) in [
            (json!({}), [1, 1]),
            (json!({"standby": {"replicas": 0}, "zookeeper": {"replicas": 1}}), [1, 0]),
            (json!({"replicas": 2, "standby": {"replicas": 0}}), [0, 1]),
            (json!({"replicas": 5, "replicationFactor": 1, "standby": {"prefetch": false}}), [0, 1]),
            (json!({"replicas": 1}), [1, 1]),
        ] {
            let budgets = budgets(&Cluster::example(spec.clone()));
            let found: Vec<_> = budgets.iter().map(|budget| budget.body["spec"]["maxUnavailable"].clone()).collect();
            assert_eq!(found, allowed, "{spec}");
        }
    }

    #[test]
    fn the_budgets_can_be_turned_off() {
        assert_eq!(budgets(&Cluster::example(json!({"disruptionBudgets": {"enabled": false}}))), []);
    }
}

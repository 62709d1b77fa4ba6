//! Disruption budgets: one for all members, whatever their roles, and one for ZooKeeper.

use k8s_openapi::{
    api::policy::v1::{PodDisruptionBudget, PodDisruptionBudgetSpec},
    apimachinery::pkg::util::intstr::IntOrString,
};

use super::metadata::{matching, owned, selector};
use crate::cluster::{Cluster, Set};

pub fn budgets(cluster: &Cluster) -> Vec<PodDisruptionBudget> {
    if !cluster.spec.disruption_budgets.enabled {
        return Vec::new();
    }
    let budget = |set: Set| {
        let spec = PodDisruptionBudgetSpec {
            selector: Some(matching(selector(cluster, set.component()))),
            max_unavailable: Some(IntOrString::Int(cluster.can_spare_a_pod(set).into())),
            // A pod that is not ready is already counted as lost, and must not block a drain.
            unhealthy_pod_eviction_policy: Some("AlwaysAllow".into()),
            ..Default::default()
        };
        let metadata = owned(cluster, cluster.set_name(set), set.component());
        PodDisruptionBudget { metadata, spec: Some(spec), status: None }
    };
    let mut budgets = vec![budget(Set::Active)];
    budgets.extend(cluster.runs_zookeeper().then(|| budget(Set::Zookeeper)));
    budgets
}

#[cfg(test)]
mod tests {
    use serde_json::json;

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
            let found: Vec<_> = budgets.into_iter().filter_map(|budget| budget.spec?.max_unavailable).collect();
            assert_eq!(found, allowed.map(IntOrString::Int), "{spec}");
        }
    }

    #[test]
    fn the_budgets_can_be_turned_off() {
        assert_eq!(budgets(&Cluster::example(json!({"disruptionBudgets": {"enabled": false}}))), []);
    }
}

//! How many pods each StatefulSet runs. It grows at once, and shrinks only behind the layout.

use understudy_cluster::controller::Report;

use super::{is_current, pods::PodFacts};
use crate::cluster::{Cluster, Component, Set};

/// `live` is what the StatefulSet has now.
pub fn replicas(cluster: &Cluster, set: Set, live: u32, report: &Report, pods: &[PodFacts]) -> u32 {
    if cluster.spec.stopped {
        // ZooKeeper goes last, so that the members can close their sessions.
        let outlives_members = set == Set::Zookeeper && pods.iter().any(|pod| pod.is(Component::Store));
        return if outlives_members { live } else { 0 };
    }
    if set == Set::Zookeeper {
        return cluster.wanted(set);
    }
    let covering = |name: &str| cluster.ordinal(set, name).map(|ordinal| ordinal + 1);
    let needed = match report.layout.as_ref().filter(|_| is_current(report, cluster)) {
        Some(layout) => layout.members.keys().filter_map(|member| covering(member.as_str())).max(),
        // A controller that has an older spec may yet admit a member, and one with no session knows nothing.
        None => cluster.status.members.iter().filter_map(|member| covering(&member.name)).chain([live]).max(),
    };
    cluster.wanted(set).max(needed.unwrap_or(0))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::{
        crd::MemberStatus,
        plan::examples::{ready_pod, report},
    };

    const THREE: [&str; 3] = ["demo-0", "demo-1", "demo-2"];

    #[test]
    fn a_set_keeps_its_pods_until_they_have_left_the_layout() {
        let cluster = Cluster::example(json!({"standby": {"replicas": 0}}));
        let leaving = report(&cluster, &THREE, &["demo-4", "demo-standby-0"]);
        assert_eq!(Set::STORE.map(|set| replicas(&cluster, set, 5, &leaving, &[])), [5, 1]);
        let left = report(&cluster, &THREE, &[]);
        assert_eq!(Set::STORE.map(|set| replicas(&cluster, set, 5, &left, &[])), [3, 0]);
    }

    #[test]
    fn nothing_shrinks_on_a_report_that_is_missing_stale_or_for_another_spec() {
        let cluster = Cluster::example(json!({}));
        let older = report(&Cluster::example(json!({"replicas": 5})), &THREE, &[]);
        let stale = Report { connected: false, ..report(&cluster, &THREE, &[]) };
        let no_layout = Report { layout: None, ..report(&cluster, &THREE, &[]) };
        for report in [Report::default(), older, stale, no_layout] {
            assert_eq!(replicas(&cluster, Set::Active, 5, &report, &[]), 5, "{report:?}");
        }
    }

    #[test]
    fn a_cluster_stopped_in_the_middle_of_a_move_starts_with_all_its_members() {
        let mut cluster = Cluster::example(json!({}));
        cluster.status.members.push(MemberStatus {
            name: "demo-6".into(),
            role: "active".into(),
            ready: false,
            zone: None,
        });
        assert_eq!(replicas(&cluster, Set::Active, 0, &Report::default(), &[]), 7);
    }

    #[test]
    fn zookeeper_stops_after_the_members() {
        let (cluster, report) = (Cluster::example(json!({"stopped": true})), Report::default());
        assert_eq!(replicas(&cluster, Set::Active, 3, &report, &[ready_pod("demo-0")]), 0);
        assert_eq!(replicas(&cluster, Set::Zookeeper, 3, &report, &[ready_pod("demo-0")]), 3);
        assert_eq!(replicas(&cluster, Set::Zookeeper, 3, &report, &[]), 0);
    }
}

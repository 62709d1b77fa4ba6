//! The operator's decisions, as pure functions of what was observed.

pub mod backups;
pub mod certificates;
pub mod faults;
pub mod jobs;
pub mod labels;
pub mod pods;
pub mod problem;
pub mod remedies;
pub mod rollout;
pub mod scale;
pub mod schedule;
pub mod secrets;
pub mod spread;
pub mod status;
pub mod storage;

use understudy_cluster::controller::Report;

use crate::cluster::Cluster;

/// Whether the report is live and was made for the present spec, so that pods may be removed on its word.
pub fn is_current(report: &Report, cluster: &Cluster) -> bool {
    report.connected && report.spec.as_ref() == Some(&cluster.planner_spec())
}

#[cfg(test)]
pub(crate) mod examples {
    use understudy_cluster::{
        ClusterId, Layout, LayoutVersion, Role,
        controller::MemberReport,
        layout::{Duty, Member, Slot},
        placement::place,
    };

    use super::{pods::PodFacts, *};
    use crate::cluster::Component;

    /// A cluster at rest in which every member has caught up.
    pub fn report(cluster: &Cluster, active: &[&str], standby: &[&str]) -> Report {
        let version = LayoutVersion { epoch: 1, version: 1 };
        let ids = || active.iter().chain(standby).map(|name| name.parse().unwrap());
        let member =
            Member { joined: version, asked: Role::Active, duty: Duty::Serve, founding_volume: None, setback: None };
        let layout = Layout {
            cluster_id: ClusterId(1),
            version,
            members: ids().map(|id| (id, member.clone())).collect(),
            current: place(ids().take(active.len()).map(Slot::new).collect(), active.len().min(3)),
            next: None,
            accepted_loss: None,
            handovers: Vec::new(),
            features: Default::default(),
            restoring: false,
            last_loss: None,
        };
        let members = ids().map(|id| {
            let role = Some(layout.role_of(&id));
            (
                id,
                MemberReport {
                    peer_address: None,
                    role,
                    mode: role,
                    down: None,
                    is_certain: true,
                    caught_up: true,
                    has_data: false,
                    zone: None,
                    incarnation: None,
                },
            )
        });
        let (members, spec) = (members.collect(), Some(cluster.planner_spec()));
        Report { connected: true, idle: true, members, spec, layout: Some(layout), ..Report::default() }
    }

    pub fn ready_pod(name: &str) -> PodFacts {
        let (name, uid, component) = (name.to_owned(), format!("uid-{name}"), Some(Component::Store));
        PodFacts { name, uid, component, running: true, ready: true, ..PodFacts::default() }
    }
}

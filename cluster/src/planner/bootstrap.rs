//! Makes a cluster's first layout, or restores one that ZooKeeper lost.

use std::collections::BTreeMap;

use super::{EventKind, HoldKind, Plan, Spec, Step, View, features, roster, wait};
use crate::{
    ClusterId, Layout, LayoutVersion, PartitionSet, Role, ids,
    layout::{Duty, Member, Slot},
    placement::place,
};

/// Whether ZooKeeper went back in time, as it does when restored from a backup.
pub(super) fn is_behind_members(layout: &Layout, view: &View) -> bool {
    view.heartbeats().any(|heartbeat| heartbeat.layout.as_ref().is_some_and(|held| held.version > layout.version))
}

pub(super) fn plan(spec: &Spec, view: &View) -> Plan {
    if view.heartbeats().any(|heartbeat| heartbeat.cluster_id.is_some()) { restore(view) } else { create(spec, view) }
}

/// Waits for every active member, since any one of them may be the one that remembers an earlier layout.
fn create(spec: &Spec, view: &View) -> Plan {
    let roster = roster::resolve(spec, view, None);
    let mut active: Vec<_> = roster.active.iter().filter_map(|member| view.heartbeat(member)).collect();
    if active.len() < spec.replicas.max(1) {
        let message = format!("{} of {} active members have started", active.len(), spec.replicas);
        return wait(HoldKind::WaitingForMembers, message);
    }
    active.sort_by(|left, right| left.node_id.natural_cmp(&right.node_id));
    let version = LayoutVersion { epoch: 1, version: 1 };
    let mut members = BTreeMap::new();
    let mut slots = Vec::new();
    for heartbeat in &active {
        let founding_volume = Some(heartbeat.volume);
        let member = heartbeat.node_id.clone();
        members.insert(
            member.clone(),
            Member { joined: version, asked: Role::Active, duty: Duty::Serve, founding_volume, setback: None },
        );
        slots.push(Slot { zone: heartbeat.zone.clone(), machine: heartbeat.machine.clone(), ..Slot::new(member) });
    }
    let current = place(slots, spec.replication_factor);
    let message = format!("{} hold the data at factor {}", ids::list(current.members()), current.replication_factor);
    // Volume ids are random, so this is too, and the planner stays a pure function.
    let cluster_id = ClusterId(active.iter().fold(0, |id, heartbeat| id ^ heartbeat.volume.0).max(1));
    let (next, accepted_loss, handovers, last_loss) = Default::default();
    let features = features::shared_by(active.into_iter());
    let restoring = spec.restoring;
    let layout = Layout {
        cluster_id,
        version,
        members,
        current,
        next,
        accepted_loss,
        handovers,
        features,
        restoring,
        last_loss,
    };
    Step::new(layout, EventKind::LayoutCreated, message).into()
}

/// A change ends only once enough owners have its version on disk, so a majority of each partition's owners cannot
/// all have missed one that mattered.
fn restore(view: &View) -> Plan {
    let volumes_of = |id| view.heartbeats().filter(|heartbeat| heartbeat.cluster_id == Some(id)).count();
    let reported = view.heartbeats().filter_map(|heartbeat| heartbeat.layout.as_deref());
    let Some(newest) = reported.max_by_key(|layout| (volumes_of(layout.cluster_id), layout.version)) else {
        return wait(
            HoldKind::WaitingForMembers,
            "ZooKeeper has no layout; waiting for members to report theirs".into(),
        );
    };
    let has_answered = |member: &_| {
        view.heartbeat(member).is_some_and(|heartbeat| {
            heartbeat.cluster_id == Some(newest.cluster_id) && heartbeat.layout_version <= Some(newest.version)
        })
    };
    let answers = |member: &_| if has_answered(member) { PartitionSet::ALL } else { PartitionSet::NONE };
    if newest.current.vouched_for(newest.current.majority(), answers) != PartitionSet::ALL {
        let missing = ids::list(newest.current.members().filter(|member| !has_answered(member)));
        return wait(HoldKind::WaitingForMembers, format!("the layout cannot be restored without more of {missing}"));
    }
    let mut layout = newest.clone();
    layout.version = newest.version.next_epoch();
    let message = format!("restored layout {} from the members' volumes as {}", newest.version, layout.version);
    Step::new(layout, EventKind::LayoutRestored, message).into()
}

//! What the controller tells its host about a cluster.

use std::{collections::BTreeMap, time::Duration};

use crate::{
    Incarnation, Layout, MemberId, PartitionSet, Role,
    layout::{Duty, Reason},
    planner::{Health, Hold, HoldKind, Inputs, Plan, Spec, View, progress_percent},
};

/// The data may take 42% of a volume, or 28% where it has no other copy, and should never come quite that far.
const VOLUME_PERCENT_OF_DATA: u64 = 260;
const VOLUME_PERCENT_OF_ONLY_COPY: u64 = 400;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Report {
    /// While false, the rest is what was last seen.
    pub connected: bool,
    pub zookeeper_error: Option<String>,
    pub layout: Option<Layout>,
    /// Every member that is in the layout or has a heartbeat.
    pub members: BTreeMap<MemberId, MemberReport>,
    /// The spec that this report was made for. A backup, which does not work towards one, gives none.
    pub spec: Option<Spec>,
    /// The layout is what the spec asks, and the planner has nothing to do or wait for.
    pub idle: bool,
    pub hold: Option<Hold>,
    /// Present during a layout change.
    pub progress_percent: Option<u8>,
    /// Standbys that mirror every partition on a volume that the cluster's data is about to outgrow.
    pub undersized_standbys: Vec<MemberId>,
    /// The volume that such a standby needs, to within an eighth, so that not every write changes the report.
    pub mirror_volume_bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MemberReport {
    /// `None` while it is not in the layout.
    pub role: Option<Role>,
    /// The role that it takes itself to have, which trails `role`. `None` while it is down.
    pub mode: Option<Role>,
    /// Why it counts as down; `None` while it is up.
    pub down: Option<Reason>,
    /// Whether clients can be routed by `down`. False for an outage not yet trusted, and a heartbeat of unknown age.
    pub is_certain: bool,
    pub caught_up: bool,
    pub has_data: bool,
    pub zone: Option<String>,
    /// Where its heartbeat says that peers reach it.
    pub peer_address: Option<String>,
    /// Changes with each start of its process.
    pub incarnation: Option<Incarnation>,
}

impl Report {
    pub fn new(inputs: &Inputs, view: &View, plan: &Plan) -> Self {
        let layout = view.layout.as_ref();
        let members = view.members.iter().map(|(id, health)| {
            let heartbeat = view.heartbeat(id);
            let report = MemberReport {
                role: layout.filter(|layout| layout.members.contains_key(id)).map(|layout| layout.role_of(id)),
                mode: heartbeat.map(|heartbeat| heartbeat.mode),
                down: view.why_down(id),
                is_certain: match health {
                    Health::Up { is_proven, .. } => *is_proven,
                    Health::Down { .. } => {
                        view.is_surely_down(id) || is_cut_off_from_quorums(view, id, inputs.spec.heartbeat_timeout)
                    }
                },
                caught_up: view.is_caught_up(id),
                has_data: heartbeat.is_some_and(|heartbeat| heartbeat.progress.data_bytes > 0),
                zone: heartbeat.and_then(|heartbeat| heartbeat.zone.clone()),
                peer_address: heartbeat.map(|heartbeat| heartbeat.addresses.peer.clone()),
                incarnation: heartbeat.map(|heartbeat| heartbeat.incarnation),
            };
            (id.clone(), report)
        });
        Self {
            connected: true,
            zookeeper_error: None,
            layout: layout.cloned(),
            members: members.collect(),
            spec: (!inputs.is_backup).then(|| inputs.spec.clone()),
            // A full volume calls for no change of layout, and must not hold up a rollout.
            idle: matches!(plan, Plan::Idle | Plan::Wait(Hold { kind: HoldKind::DiskFull, .. })),
            hold: if let Plan::Wait(hold) = plan { Some(hold.clone()) } else { None },
            progress_percent: layout.and_then(|layout| progress_percent(layout, view)),
            undersized_standbys: layout.map(|layout| undersized_standbys(layout, view)).unwrap_or_default(),
            mirror_volume_bytes: layout.map_or(0, |layout| coarse(mirror_volume_bytes(layout, view))),
        }
    }
}

/// One machine can take most members with it and still leave every partition a quorum. If those owners cannot reach
/// `member` either, it has no quorum of its own to serve from, whatever else has failed.
fn is_cut_off_from_quorums(view: &View, member: &MemberId, timeout: Duration) -> bool {
    let Some(Layout { current, .. }) = &view.layout else { return false };
    let misses_it = |owner: &MemberId| {
        // A heartbeat of unknown age may be from before the member returned.
        let Some(Health::Up { heartbeat, is_proven: true, .. }) = view.members.get(owner) else { return false };
        heartbeat.silence_of(member).is_some_and(|silence| silence >= timeout)
    };
    let vouches = |owner: &MemberId| if misses_it(owner) { PartitionSet::ALL } else { PartitionSet::NONE };
    current.vouched_for(current.majority(), vouches) == PartitionSet::ALL
}

fn mirror_volume_bytes(layout: &Layout, view: &View) -> u64 {
    let copies = layout.current.members().filter_map(|member| view.heartbeat(member));
    let data_bytes = copies.map(|heartbeat| heartbeat.progress.data_bytes).sum::<u64>()
        / layout.current.replication_factor.max(1) as u64;
    let percent =
        if layout.current.replication_factor > 1 { VOLUME_PERCENT_OF_DATA } else { VOLUME_PERCENT_OF_ONLY_COPY };
    data_bytes.saturating_mul(percent) / 100
}

/// Keeps the four highest bits, and nothing below 128 KiB.
fn coarse(bytes: u64) -> u64 {
    let dropped = bytes.checked_ilog2().unwrap_or(0).max(20) - 3;
    bytes >> dropped << dropped
}

fn undersized_standbys(layout: &Layout, view: &View) -> Vec<MemberId> {
    let needed_bytes = mirror_volume_bytes(layout, view);
    let mirrors = layout.members.iter().filter(|(_, member)| member.duty == Duty::Mirror);
    mirrors
        .filter_map(|(id, _)| view.heartbeat(id))
        .filter(|heartbeat| needed_bytes > heartbeat.progress.volume_bytes)
        .map(|heartbeat| heartbeat.node_id.clone())
        .collect()
}

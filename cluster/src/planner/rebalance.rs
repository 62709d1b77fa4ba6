//! Passes a slot to a standby that is better placed than its member.
//!
//! A failover takes whichever standby there is, and so can leave two owners on one machine. Each handover here lowers
//! the number of pairs of active members that share a zone, or else a machine, so the handovers come to an end.

use std::{cmp::Reverse, time::Duration};

use super::{Context, Health, HoldKind, Plan, handover, wait};
use crate::{
    Layout, MemberId,
    failure_domain::DomainKind,
    layout::{Handover, Reason},
    znode::Heartbeat,
};

/// How long a standby must have been up. It doubles with each recent failure but the first, so that a member which
/// keeps failing does not keep getting its slot back.
const LEAST_UPTIME: Duration = Duration::from_secs(5);
const MOST_DOUBLINGS: usize = 3;
/// How long a displaced slot waits for its member before its partitions are placed anew.
const RETURN_PATIENCE: Duration = Duration::from_secs(120);
const RECENT_MS: u64 = 10 * 60 * 1000;

pub(super) fn start(context: &Context) -> Plan {
    let Context { layout, view, spec, .. } = context;
    if !spec.rebalance || !layout.is_settled() || !layout.current.members().all(|member| view.is_up(member)) {
        return Plan::Idle;
    }
    let is_movable = |member: &MemberId| switchover_of(layout, member).is_none();
    let standbys = handover::free_standbys(context).filter(|standby| is_movable(&standby.node_id));
    let slots = || layout.current.members().enumerate().filter(|(_, member)| is_movable(member));
    let moves =
        standbys.flat_map(|standby| slots().map(move |(slot, _)| (gain(context, slot, standby), slot, standby)));
    // Among equal gains, the slot that the standby lost: it may still have that slot's data, and no other.
    let best = moves.filter(|(gain, ..)| *gain > [0, 0]).min_by_key(|(gain, slot, standby)| {
        let was_its_own = layout.current.slots[*slot].held_for.as_ref() == Some(&standby.node_id);
        Reverse((*gain, is_steady(context, &standby.node_id), was_its_own))
    });
    let Some((_, slot, Heartbeat { node_id: to, .. })) = best else { return Plan::Idle };
    if is_steady(context, to) {
        return handover::hand_over(context, slot, to, Reason::Rebalance).into();
    }
    let from = &layout.current.slots[slot].member;
    let message = format!("{to} is better placed than {from}, and takes its slot once it has caught up and stayed up");
    wait(HoldKind::Rebalancing, message)
}

/// A pod that restarts is back in seconds. Moving partitions for its absence, and again for its return, could take hours.
pub(super) fn instead_of_moving_data(context: &Context) -> Option<Plan> {
    let Context { layout, view, spec, roster } = context;
    let is_expected = |member: &&MemberId| {
        let is_lately_down =
            matches!(view.members.get(*member), Some(Health::Down { since, .. }) if *since < RETURN_PATIENCE);
        spec.rebalance && roster.contains(member) && is_lately_down
    };
    let displaced = layout.current.slots.iter().filter(|slot| slot.displaced);
    let expected = displaced.filter_map(|slot| slot.held_for.as_ref()).find(is_expected);
    let message = |member| format!("waiting up to {RETURN_PATIENCE:?} for {member} to return before moving partitions");
    Some(start(context))
        .filter(|plan| *plan != Plan::Idle)
        .or(expected.map(|member| wait(HoldKind::Rebalancing, message(member))))
}

/// With how many fewer active members `standby` would share a zone, and a machine, than the member of `slot` does.
pub(super) fn gain(context: &Context, slot: usize, standby: &Heartbeat) -> [isize; 2] {
    let mut others: Vec<_> = context.layout.target().slots.iter().map(|slot| context.view.location(slot)).collect();
    let (before, after) = (others.remove(slot), standby.location());
    let standbys: Vec<_> = handover::free_standbys(context).map(Heartbeat::location).collect();
    [DomainKind::Zone, DomainKind::Machine].map(|kind| {
        // A member whose place is unknown would look as if it had one to itself.
        let is_known = others.iter().chain(&standbys).chain([&before]).all(|it| it.name(kind).is_some());
        let sharing = |name| others.iter().filter(|other| is_known && other.name(kind) == name).count().cast_signed();
        sharing(before.name(kind)) - sharing(after.name(kind))
    })
}

/// The administrator's switchover that gave the member its present role, if one did.
pub(super) fn switchover_of<'a>(layout: &'a Layout, member: &MemberId) -> Option<&'a Handover> {
    layout.last_handover_of(member).filter(|handover| handover.reason == Reason::Switchover)
}

fn is_steady(context: &Context, standby: &MemberId) -> bool {
    let Context { layout, view, .. } = context;
    let is_recent = |handover: &Handover| view.now_ms.saturating_sub(handover.started_at) < RECENT_MS;
    let failures =
        layout.handovers.iter().filter(|it| it.from == *standby && it.reason.is_unplanned() && is_recent(it));
    let least_uptime = LEAST_UPTIME * (1 << failures.count().saturating_sub(1).min(MOST_DOUBLINGS));
    view.is_caught_up(standby) && matches!(view.members[standby], Health::Up { since, .. } if since >= least_uptime)
}

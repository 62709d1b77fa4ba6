//! Passes a slot to a standby that is better placed than its member.
//!
//! A failover takes whichever standby there is, and so can leave two owners on one machine. Each handover here lowers
//! the number of pairs of active members that share a zone, or else a machine, or undoes one failover. So the handovers
//! come to an end.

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
    let Some((slot, to)) = best_move(context) else { return Plan::Idle };
    if is_steady(context, to) {
        return handover::hand_over(context, slot, to, Reason::Rebalance).into();
    }
    let from = &context.layout.current.slots[slot].member;
    let message = format!("{to} is better placed than {from}, and takes its slot once it has caught up and stayed up");
    wait(HoldKind::Rebalancing, message)
}

/// A slot, and the standby that should have it.
fn best_move<'a>(context: &Context<'a>) -> Option<(usize, &'a MemberId)> {
    let Context { layout, view, spec, .. } = context;
    if !spec.rebalance || !layout.is_settled() || !layout.current.members().all(|member| view.is_up(member)) {
        return None;
    }
    let is_movable = |member: &MemberId| switchover_of(layout, member).is_none();
    let mut moves = Vec::new();
    for standby in handover::free_standbys(context).filter(|standby| is_movable(&standby.node_id)) {
        for (index, slot) in layout.current.slots.iter().enumerate().filter(|(_, slot)| is_movable(&slot.member)) {
            let (gain, was_its_own) = (gain(context, index, standby), slot.held_for.as_ref() == Some(&standby.node_id));
            // A displaced slot goes back for no gain too, since its partitions then need not move.
            if gain > [0, 0] || (gain == [0, 0] && slot.displaced && was_its_own) {
                // Among equals, the slot that the standby lost: it may still have that slot's data, and no other.
                moves.push(((gain, is_steady(context, &standby.node_id), was_its_own), (index, &standby.node_id)));
            }
        }
    }
    moves.into_iter().min_by_key(|(merit, _)| Reverse(*merit)).map(|(_, best)| best)
}

/// A pod that restarts is back in seconds. Moving partitions for its absence, and again for its return, could take hours.
pub(super) fn instead_of_moving_data(context: &Context) -> Option<Plan> {
    let Context { layout, view, spec, roster } = context;
    let is_worth_waiting_for = |member: &MemberId| {
        let is_new = |(Health::Up { since, .. } | Health::Down { since, .. }): &Health| *since < RETURN_PATIENCE;
        view.members.get(member).is_some_and(is_new) || is_steady(context, member)
    };
    if best_move(context).is_some_and(|(_, standby)| is_worth_waiting_for(standby)) {
        return Some(start(context));
    }
    let is_expected = |member: &&MemberId| {
        spec.rebalance && roster.contains(member) && !view.is_up(member) && is_worth_waiting_for(member)
    };
    let displaced = layout.current.slots.iter().filter(|slot| slot.displaced);
    let member = displaced.filter_map(|slot| slot.held_for.as_ref()).find(is_expected)?;
    let message = format!("waiting up to {RETURN_PATIENCE:?} for {member} to return before moving partitions");
    Some(wait(HoldKind::Rebalancing, message))
}

/// With how many fewer active members `standby` would share a zone, and a machine, than the member of `slot` does.
pub(super) fn gain(context: &Context, slot: usize, standby: &Heartbeat) -> [isize; 2] {
    let mut others: Vec<_> = context.layout.target().slots.iter().map(|slot| context.view.location(slot)).collect();
    let (before, after) = (others.remove(slot), standby.location());
    let standbys: Vec<_> = handover::free_standbys(context).map(Heartbeat::location).collect();
    [DomainKind::Zone, DomainKind::Machine].map(|kind| {
        // Compared only if every location is known, since an unknown one would look like a domain of its own.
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

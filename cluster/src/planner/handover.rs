//! Passes one slot to a standby: failover, failback, switchover and rebalance.

use std::cmp::Reverse;

use super::{Context, EventKind, HoldKind, Plan, Rejoin, Step, rebalance, room, roster::standby_duty, wait};
use crate::{
    Layout, MemberId, Role, ids,
    layout::{Duty, Handover, Placement, Reason},
    placement::place,
    znode::{Heartbeat, Promotion},
};

const HANDOVERS_KEPT: usize = 10;

/// Also amends a pending change: its writes reach a majority of the current owners, so its target can be edited.
pub(super) fn fail_over(context: &Context) -> Plan {
    let mut plan = Plan::Idle;
    for (index, slot) in context.layout.target().slots.iter().enumerate() {
        let member = &slot.member;
        let Some(reason) = context.view.why_down(member) else { continue };
        if !context.view.is_surely_down(member) {
            let cause =
                if context.view.mass_outage { "most members went at once" } else { "the controller just connected" };
            plan = wait(HoldKind::UntrustedView, format!("{member} is down, but {cause}; holding the failover"));
        } else if let Some(standby) = best_standby(context, index) {
            return hand_over(context, index, standby, reason).into();
        } else {
            let unfit = context.layout.members.keys().filter(|id| {
                context.layout.target().slot_of(id).is_none() && context.view.is_up(id) && !room::may_gain(context, id)
            });
            let cause = match ids::list(unfit).as_str() {
                "" => "no standby is free".into(),
                unfit => format!("{unfit} is full or has failed to catch up"),
            };
            let message = format!("{member} is down ({reason}) and {cause}; its slot waits for it");
            plan = wait(HoldKind::NoStandby, message);
        }
    }
    plan
}

pub(super) fn fail_back(context: &Context) -> Plan {
    if context.spec.rejoin != Rejoin::Active || !context.layout.is_settled() {
        return Plan::Idle;
    }
    let mut slots = context.layout.current.slots.iter().enumerate();
    let returned = slots.find_map(|(index, slot)| {
        let member = slot.held_for.as_ref()?;
        (is_free_standby(context, member) && context.view.is_caught_up(member)).then_some((index, member))
    });
    returned.map_or(Plan::Idle, |(index, member)| hand_over(context, index, member, Reason::Failback).into())
}

pub(super) fn is_free_standby(context: &Context, member: &MemberId) -> bool {
    context.view.is_up(member)
        && room::may_gain(context, member)
        && !context.layout.is_written_off(member)
        && context.layout.target().slot_of(member).is_none()
        && context.layout.members.get(member).is_some_and(|member| matches!(member.duty, Duty::Mirror | Duty::Spare))
}

pub(super) fn free_standbys<'a>(context: &Context<'a>) -> impl Iterator<Item = &'a Heartbeat> {
    context.view.heartbeats().filter(|heartbeat| is_free_standby(context, &heartbeat.node_id))
}

/// Prefers a standby with the data, then the best placed, then one in the slot's zone, so that nothing moves later.
pub(super) fn best_standby<'a>(context: &Context<'a>, index: usize) -> Option<&'a MemberId> {
    let slot = &context.layout.target().slots[index];
    let best = free_standbys(context).min_by_key(|standby| {
        let has_data = (slot.partitions - standby.progress.complete).is_empty();
        let gain = rebalance::gain(context, index, standby);
        Reverse((has_data, gain, standby.zone == slot.zone, standby.progress.caught_up))
    });
    best.map(|heartbeat| &heartbeat.node_id)
}

pub(super) fn hand_over(context: &Context, index: usize, to: &MemberId, reason: Reason) -> Step {
    let mut layout = context.draft();
    let mut next = layout.target().clone();
    let slot = &mut next.slots[index];
    let from = std::mem::replace(&mut slot.member, to.clone());
    // The slot stays reserved for its earlier member only while that member holds no other slot.
    let earlier = slot.held_for.take().filter(|owner| layout.role_of(owner) == Role::Standby);
    slot.held_for = reason.is_failure().then(|| earlier.unwrap_or(from.clone())).filter(|owner| owner != to);
    layout.next = Some(relocated(context, next, index));
    for (id, duty) in [(to, Duty::Serve), (&from, standby_duty(context, &from))] {
        if let Some(member) = layout.members.get_mut(id).filter(|member| member.duty != Duty::Leave) {
            member.duty = duty;
        }
    }

    let (epoch, layout_version, now) = (layout.version.epoch, layout.version.version, context.view.now_ms);
    layout.handovers.push(Handover {
        from: from.clone(),
        to: to.clone(),
        reason,
        layout_version,
        started_at: now,
        completed_at: None,
    });
    trim_history(&mut layout);
    let kind = if reason.is_failure() { EventKind::FailoverStarted } else { EventKind::SwitchoverStarted };
    let message = format!("promoting {to} to the slot of {from} ({reason})");
    let promotion =
        Promotion { node_id: to.clone(), slot: index, replaces: from, epoch, layout_version, reason, timestamp: now };
    Step { promotion: Some(promotion), ..Step::new(layout, kind, message) }
}

/// Notes where the slot's new member runs, and whether partitions should move for that. The handover must not wait for
/// such a move, which follows as a rescale.
fn relocated(context: &Context, mut placement: Placement, index: usize) -> Placement {
    let location = context.view.location(&placement.slots[index]);
    if location != placement.slots[index].location() {
        placement.slots[index].set_location(location);
        let (slots, factor) = (&placement.slots, placement.replication_factor);
        match factor == slots.len() || place(slots.clone(), factor) == placement {
            true => placement.slots.iter_mut().for_each(|slot| slot.displaced = false),
            false => placement.slots[index].displaced = true,
        }
    }
    placement
}

/// Keeps the latest handovers, and the older switchovers that still keep a member from being rebalanced.
fn trim_history(layout: &mut Layout) {
    let binding = layout.members.keys().filter_map(|member| rebalance::switchover_of(layout, member));
    let binding: Vec<_> = binding.map(|handover| handover.layout_version).collect();
    let old = ..layout.handovers.len().saturating_sub(HANDOVERS_KEPT);
    layout.handovers.extract_if(old, |handover| !binding.contains(&handover.layout_version)).for_each(drop);
}

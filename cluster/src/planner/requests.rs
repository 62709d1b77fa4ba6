//! Grants or refuses an administrator's request.

use std::collections::BTreeSet;

use super::{Context, EventKind, Plan, Step, handover, rescale, room};
use crate::{
    MemberId, ids,
    layout::{Duty, Reason},
    placement::place,
    znode::{Action, Answer},
};

pub(super) fn answer(context: &Context) -> Plan {
    let Some((asked_by, action)) = context.view.requests.first_key_value() else { return Plan::Idle };
    let granted = match action {
        Action::Switchover { member, to } => switch_over(context, member, to.as_ref()),
        Action::AcceptLoss { members } => accept_loss(context, members),
    };
    match granted {
        Ok(step) => Step { grants: Some(asked_by.clone()), ..step }.into(),
        Err(message) => Plan::Refuse { asked_by: asked_by.clone(), answer: Answer { accepted: false, message } },
    }
}

fn switch_over(context: &Context, member: &MemberId, to: Option<&MemberId>) -> Result<Step, String> {
    if !context.layout.is_settled() {
        return Err("a layout change is under way; try again when it has ended".into());
    }
    let slot = context.layout.current.slot_of(member).ok_or_else(|| format!("{member} is not an active member"))?;
    let to = to.or_else(|| handover::best_standby(context, slot)).ok_or("no standby is free")?;
    if !room::may_gain(context, to) {
        return Err(format!("{to} is full, or has lately failed to catch up"));
    }
    if !handover::is_free_standby(context, to) {
        return Err(format!("{to} is not a live standby"));
    }
    if !context.view.is_caught_up(to) {
        return Err(format!("{to} has not caught up yet"));
    }
    Ok(handover::hand_over(context, slot, to, Reason::Switchover))
}

fn accept_loss(context: &Context, named: &BTreeSet<MemberId>) -> Result<Step, String> {
    let Context { layout, view, spec, .. } = context;
    if let Some(unknown) = named.iter().find(|member| !layout.members.contains_key(member)) {
        return Err(format!("{unknown} is not a member of this cluster"));
    }
    if let Some(alive) = named.iter().find(|member| view.is_up(member)) {
        return Err(format!("{alive} is alive; stop it first, or leave it out"));
    }
    let lost: BTreeSet<_> = named.iter().chain(layout.accepted_loss.iter().flatten()).cloned().collect();
    let mut draft = context.draft();
    if !lost.is_empty() && lost.iter().all(|member| is_standby(context, member)) {
        draft.members.retain(|member, _| !lost.contains(member));
        draft.last_loss = Some(draft.version);
        return Ok(Step::new(draft, EventKind::LossAccepted, format!("removed {}", ids::list(&lost))));
    }
    // Owners must pull from every member that is not given up, or data that still exists could be left behind.
    let undecided = ids::list(layout.members.keys().filter(|member| !view.is_up(member) && !lost.contains(member)));
    if !undecided.is_empty() {
        return Err(format!("{undecided} must be brought back or named too"));
    }
    if layout.target().members().any(|member| lost.contains(member)) {
        let slots = rescale::choose_slots(context, &lost, &[Duty::Serve, Duty::Mirror, Duty::Spare]);
        if slots.is_empty() {
            return Err("no member would be left to hold the data".into());
        }
        draft.next = Some(place(slots, spec.replication_factor));
    }
    let message = match ids::list(&lost).as_str() {
        "" => "going on with the data that the members have".into(),
        lost => format!("going on without {lost}, and without the writes that only they held"),
    };
    draft.accepted_loss = Some(lost);
    Ok(Step::new(draft, EventKind::LossAccepted, message))
}

/// Owns nothing in either placement, so no quorum ever counted on it.
fn is_standby(context: &Context, member: &MemberId) -> bool {
    context.layout.placements().all(|placement| placement.slot_of(member).is_none())
}

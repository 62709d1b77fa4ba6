//! Starts the change that brings the slots, the factor and the spread over zones and machines to what the spec asks.

use std::collections::BTreeSet;

use super::{Context, EventKind, HoldKind, Plan, Step, change, rebalance, room, wait};
use crate::{
    MemberId, PartitionSet, ids,
    layout::{Duty, Slot},
    placement::place,
};

pub(super) fn start(context: &Context) -> Plan {
    let Context { layout, view, spec, roster } = context;
    // No rescale starts during another change, or while it is uncertain which members are up.
    let anyone_down = layout.members.keys().any(|member| !view.is_up(member));
    if !layout.is_settled() || view.mass_outage || (anyone_down && !view.heard_everyone) {
        return Plan::Idle;
    }
    let leaving: BTreeSet<_> = layout.current.members().filter(|member| !roster.contains(member)).cloned().collect();
    let slots = choose_slots(context, &leaving, &[Duty::Serve]);
    if slots.len() < spec.replicas {
        // One move to the final size costs less than a move for each member that arrives.
        let message = format!("{} of {} active members are there", slots.len(), spec.replicas);
        return wait(HoldKind::WaitingForMembers, message);
    }
    let factor = spec.replication_factor.min(slots.len());
    if slots == layout.current.slots && factor == layout.current.replication_factor {
        return Plan::Idle;
    }
    let only_displaced = layout.current.slots.iter().map(|slot| Slot { displaced: false, ..slot.clone() });
    if only_displaced.eq(slots.iter().cloned())
        && factor == layout.current.replication_factor
        && let Some(hold) = rebalance::instead_of_moving_data(context)
    {
        return hold;
    }
    let mut draft = context.draft();
    let next = place(slots, factor);
    if next.has_owners_of(&layout.current) {
        let moved = next.slots.iter().zip(&layout.current.slots).filter(|(now, before)| now != before);
        let message = format!("noted the machine and the zone of {}", ids::list(moved.map(|(now, _)| &now.member)));
        draft.current = next;
        return Step::new(draft, EventKind::MembersChanged, message).into();
    }
    let gains = |member: &&MemberId| change::is_new_owner(layout, &next, member);
    let unfit = ids::list(next.members().filter(gains).filter(|member| !room::may_gain(context, member)));
    if !unfit.is_empty() {
        let message = format!("no partitions move to {unfit}, which is full or has lately failed to catch up");
        return wait(HoldKind::WaitingForMembers, message);
    }
    let members = ids::list(next.members());
    draft.next = Some(next);
    let message = format!("moving {} partitions, to {members} at factor {factor}", draft.moving().len());
    Step::new(draft, EventKind::RescaleStarted, message).into()
}

/// Up to `replicas` slots, with what they hold today: those that stay, then one for each free member whose duty is
/// among `recruit`. A recruit inherits a vacated slot if there is one, so that nothing else has to move.
pub(super) fn choose_slots(context: &Context, leaving: &BTreeSet<MemberId>, recruit: &[Duty]) -> Vec<Slot> {
    let Context { layout, view, spec, roster } = context;
    let (vacated, mut slots): (Vec<_>, Vec<_>) =
        layout.target().slots.iter().cloned().partition(|slot| leaving.contains(&slot.member));
    while slots.len() > spec.replicas {
        let surplus = (0..slots.len()).max_by_key(|index| {
            let member = &slots[*index].member;
            (!view.is_up(member), roster.standby.contains(member))
        });
        slots.remove(surplus.unwrap_or(0));
    }

    let mut recruits: Vec<_> =
        layout.members.iter().filter(|(_, member)| recruit.contains(&member.duty)).map(|(id, _)| id).collect();
    recruits.retain(|id| view.is_up(id) && !layout.is_written_off(id) && layout.target().slot_of(id).is_none());
    recruits.sort_by(|left, right| left.natural_cmp(right));
    let mut vacated = vacated.into_iter();
    for member in recruits.into_iter().take(spec.replicas - slots.len()) {
        let partitions = vacated.next().map_or(PartitionSet::NONE, |slot| slot.partitions);
        slots.push(Slot { partitions, ..Slot::new(member.clone()) });
    }
    for slot in &mut slots {
        slot.set_location(view.location(slot));
        slot.displaced = false;
    }
    slots
}

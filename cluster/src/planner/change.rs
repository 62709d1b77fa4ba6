//! Ends a layout change: retires the old placement, or abandons a target that cannot be reached.

use super::{Context, EventKind, HoldKind, Plan, Step, View, room, wait};
use crate::{
    Layout, MemberId, PartitionSet, ids,
    layout::{Duty, Placement},
};

pub(super) fn finish(context: &Context) -> Plan {
    let Context { layout, view, .. } = context;
    if layout.is_settled() {
        return Plan::Idle;
    }
    let target = layout.target();
    let affected = if layout.accepted_loss.is_some() { PartitionSet::ALL } else { layout.moving() };
    let synced = |member: &MemberId| view.progress(member).map_or(PartitionSet::NONE, |progress| progress.synced);
    let behind = target.slots.iter().filter(|slot| !((slot.partitions & affected) - synced(&slot.member)).is_empty());
    let (live, dead): (Vec<_>, Vec<_>) = behind.map(|slot| &slot.member).partition(|member| view.is_up(member));
    let is_new = |member: &MemberId| is_new_owner(layout, target, member);
    let stuck: Vec<_> = live.iter().copied().filter(|member| room::is_stuck(context, member)).collect();
    // A majority that has every earlier quorum write is what makes the new placement safe. Waiting for all live
    // owners beyond that keeps every copy whole; one that is dead, or stuck with no new partitions, fills itself later.
    let majority_synced = (affected - target.vouched_for(target.majority(), synced)).is_empty();
    if majority_synced && live.iter().all(|member| stuck.contains(member) && !is_new(member)) {
        return retire(context).into();
    }
    if let Some(step) = abandon_for_the_dead(context, target, affected) {
        return step.into();
    }
    if let Some(hold) = too_few_owners(context, affected) {
        return hold;
    }
    let stuck: Vec<_> = stuck.into_iter().filter(|member| is_new(member)).collect();
    if !stuck.is_empty() && layout.accepted_loss.is_none() && has_majority(context, &layout.current, affected) {
        return abandon_for_the_stuck(context, &stuck).into();
    }
    let waited_for = ids::list(if live.is_empty() { dead } else { live });
    wait(HoldKind::CatchingUp, format!("waiting for {waited_for} to catch up"))
}

/// Whether `next` gives the member a partition that it does not own now.
pub(super) fn is_new_owner(layout: &Layout, next: &Placement, member: &MemberId) -> bool {
    !(next.owned_by(member) - layout.current.owned_by(member)).is_empty()
}

/// Tells of copies that cannot be refilled although no change is under way, as when two volumes of three were wiped.
pub(super) fn check_copies(context: &Context) -> Plan {
    let Context { layout, view, .. } = context;
    let unfilled =
        layout.current.slots.iter().filter_map(|slot| Some(slot.partitions - view.progress(&slot.member)?.complete));
    too_few_owners(context, PartitionSet::union(unfilled)).unwrap_or(Plan::Idle)
}

fn too_few_owners(context: &Context, needed: PartitionSet) -> Option<Plan> {
    let Context { layout, view, .. } = context;
    // A live member that has not reported on this layout yet is assumed to be complete.
    let complete = |member: &MemberId| match view.progress(member) {
        Some(progress) => progress.complete,
        None if view.is_up(member) => PartitionSet::ALL,
        None => PartitionSet::NONE,
    };
    let short = needed - layout.current.vouched_for(layout.current.witnesses(), complete);
    if short.is_empty() || layout.accepted_loss.is_some() {
        return None;
    }
    let lacking =
        layout.current.slots.iter().filter(|slot| !((slot.partitions & short) - complete(&slot.member)).is_empty());
    let message = format!(
        "{} partitions have too few owners with their data ({} are down or lost it); quorum requests for them fail \
         until an owner returns or the loss is accepted with `kvctl accept-loss`",
        short.len(),
        ids::list(lacking.map(|slot| &slot.member)),
    );
    Some(wait(HoldKind::TooFewOwners, message))
}

fn retire(context: &Context) -> Step {
    let mut layout = context.draft();
    let moved = layout.moving().len();
    if let Some(next) = layout.next.take() {
        layout.current = next;
    }
    for (_, member) in
        layout.members.iter_mut().filter(|(id, _)| is_new_owner(context.layout, context.layout.target(), id))
    {
        member.setback = None;
    }
    let lost = layout.accepted_loss.take();
    layout.last_loss = layout.last_loss.max(lost.is_some().then_some(layout.version));
    layout.members.retain(|member, _| !lost.as_ref().is_some_and(|lost| lost.contains(member)));

    let now = context.view.now_ms;
    let mut story = None;
    for handover in layout.handovers.iter_mut().filter(|handover| handover.completed_at.is_none()) {
        handover.completed_at = Some(now);
        let kind =
            if handover.reason.is_failure() { EventKind::FailoverCompleted } else { EventKind::SwitchoverCompleted };
        let took = now.saturating_sub(handover.started_at);
        story = Some((kind, format!("{} caught up and replaced {} in {took} ms", handover.to, handover.from)));
    }
    let (kind, message) = story.unwrap_or_else(|| {
        let (slots, factor) = (layout.current.slots.len(), layout.current.replication_factor);
        let message = format!("{slots} active members at factor {factor}; {moved} partitions changed owners");
        (EventKind::RescaleCompleted, message)
    });
    Step::new(layout, kind, message)
}

fn has_majority(context: &Context, placement: &Placement, affected: PartitionSet) -> bool {
    let present = |member: &MemberId| if is_gone(context, member) { PartitionSet::NONE } else { PartitionSet::ALL };
    (affected - placement.vouched_for(placement.majority(), present)).is_empty()
}

fn is_gone(context: &Context, member: &MemberId) -> bool {
    context.view.is_gone_for(member, context.spec.patience())
}

fn abandon_for_the_dead(context: &Context, target: &Placement, affected: PartitionSet) -> Option<Step> {
    let layout = context.layout;
    let is_hopeless = !has_majority(context, target, affected) && has_majority(context, &layout.current, affected);
    let gone = ids::list(target.members().filter(|member| is_gone(context, member)));
    (is_hopeless && layout.accepted_loss.is_none())
        .then(|| abandon(context, format!("the change cannot end without {gone}; going back")))
}

fn abandon_for_the_stuck(context: &Context, stuck: &[&MemberId]) -> Step {
    let cause = if stuck.iter().any(|it| room::is_full(context, it)) { "has no room" } else { "makes no progress" };
    let mut step = abandon(context, format!("{} {cause}; going back", ids::list(stuck.iter().copied())));
    for (id, member) in step.layout.members.iter_mut().filter(|(id, _)| stuck.contains(id)) {
        member.setback = Some(room::setback_of(context, id));
    }
    step
}

/// Going back is safe at any time before the retirement, because every quorum write reached the current owners too.
fn abandon(context: &Context, message: String) -> Step {
    let mut layout = context.draft();
    layout.next = None;
    layout.handovers.retain(|handover| handover.completed_at.is_some());
    for (id, member) in &mut layout.members {
        if member.duty != Duty::Leave && layout.current.slot_of(id).is_some() {
            member.duty = Duty::Serve;
        }
    }
    Step::new(layout, EventKind::ChangeAbandoned, message)
}

/// How far the pending change has come, in steps of 5 so that whoever reports it is not woken by every heartbeat.
pub fn progress_percent(layout: &Layout, view: &View) -> Option<u8> {
    let moving = layout.moving();
    let (mut done, mut total) = (0.0, 0.0);
    for slot in &layout.next.as_ref()?.slots {
        let gained = (slot.partitions & moving) - layout.current.owned_by(&slot.member);
        total += gained.len() as f64;
        if let Some(progress) = view.progress(&slot.member) {
            // One transfer fills many partitions at once, so bytes tell how far it has come.
            let copied = match progress.incoming_bytes {
                0 => 0.0,
                left => progress.data_bytes as f64 / (progress.data_bytes + left) as f64,
            };
            done += (gained & progress.synced).len() as f64 + (gained - progress.synced).len() as f64 * copied;
        }
    }
    Some(if total == 0.0 { 0 } else { (done / total * 20.0) as u8 * 5 })
}

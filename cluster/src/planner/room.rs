//! Full volumes, and members that cannot catch up: who may be given partitions, and who should be relieved of a slot.
//!
//! A full member stays up, since it serves reads and deletes. Its slot passes only to a standby with clearly more space.
//! Each such handover thus enlarges the slot's volume, and members that fill up together never trade places.

use std::time::Duration;

use super::{Context, Health, HoldKind, Plan, handover, wait};
use crate::{
    MemberId, PartitionSet, ids,
    layout::{Reason, Setback},
};

/// The time for which a member is passed over doubles with each setback in a row, up to 43 minutes by default.
const MOST_DOUBLINGS: u32 = 7;

fn is_clearly_more(bytes: u64, than: u64) -> bool {
    const LEAST_BYTES: u64 = 8 << 20;
    bytes > than.saturating_add((than / 8).max(LEAST_BYTES))
}

pub(super) fn is_full(context: &Context, member: &MemberId) -> bool {
    context.view.heartbeat(member).is_some_and(|heartbeat| heartbeat.disk_full)
}

fn usable_bytes(context: &Context, member: &MemberId) -> u64 {
    context.view.heartbeat(member).map_or(0, |heartbeat| heartbeat.progress.usable_bytes)
}

/// Whether a live member is not getting on with the present change.
pub(super) fn is_stuck(context: &Context, member: &MemberId) -> bool {
    let Some(Health::Up { unchanged_for, .. }) = context.view.members.get(member) else { return false };
    // A member that is too full to pull does not even stand still: it tries again and again.
    is_full(context, member) || *unchanged_for >= patience(context)
}

/// Longer than one request of a pull may take.
fn patience(context: &Context) -> Duration {
    (context.spec.patience() * 3).max(Duration::from_secs(45))
}

pub(super) fn setback_of(context: &Context, member: &MemberId) -> Setback {
    let earlier = context.layout.members.get(member).and_then(|it| it.setback).map(|it| it.earlier.saturating_add(1));
    let usable_bytes = is_full(context, member).then(|| usable_bytes(context, member));
    Setback { at: context.view.now_ms, earlier: earlier.unwrap_or(0), usable_bytes }
}

/// Whether a change that gives the member partitions has a chance to end.
pub(super) fn may_gain(context: &Context, member: &MemberId) -> bool {
    let Context { layout, view, .. } = context;
    let still_holds = |Setback { at, earlier, usable_bytes: before }| {
        let has_grown = before.is_some_and(|before| is_clearly_more(usable_bytes(context, member), before));
        let has_all = view.is_caught_up(member) && layout.held_by(member) == PartitionSet::ALL;
        let pause = context.spec.patience() * (1 << earlier.min(MOST_DOUBLINGS));
        Duration::from_millis(view.now_ms.abs_diff(at)) < pause && !has_grown && !has_all
    };
    !is_full(context, member) && !layout.members.get(member).and_then(|it| it.setback).is_some_and(still_holds)
}

/// Passes the slot of a full member to a standby that has room.
pub(super) fn relieve(context: &Context) -> Plan {
    let slots = context.layout.current.slots.iter().enumerate().filter(|(_, slot)| is_full(context, &slot.member));
    let mut reliefs = slots.filter_map(|(index, slot)| {
        let standbys = handover::free_standbys(context).map(|standby| &standby.node_id);
        let ready = standbys.filter(|standby| context.view.is_caught_up(standby));
        let largest = ready.max_by_key(|standby| usable_bytes(context, standby))?;
        is_clearly_more(usable_bytes(context, largest), usable_bytes(context, &slot.member)).then_some((index, largest))
    });
    match reliefs.next().filter(|_| context.layout.is_settled() && !context.view.mass_outage) {
        Some((index, standby)) => {
            let mut step = handover::hand_over(context, index, standby, Reason::DiskFull);
            // Without prefetch the member soon drops its data, and would then seem fit to take its slot back.
            let relieved = &context.layout.current.slots[index].member;
            let setback = Setback { earlier: MOST_DOUBLINGS, ..setback_of(context, relieved) };
            step.layout.members.entry(relieved.clone()).and_modify(|member| member.setback = Some(setback));
            step.into()
        }
        None => Plan::Idle,
    }
}

pub(super) fn tell_of_full_volumes(context: &Context) -> Plan {
    match ids::list(context.layout.members.keys().filter(|member| is_full(context, member))).as_str() {
        "" => Plan::Idle,
        full => wait(HoldKind::DiskFull, format!("the volume is full on {full}; delete keys, or enlarge it")),
    }
}

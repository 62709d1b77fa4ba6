//! Decides who belongs to the cluster, and what each member without a slot is for.

use std::cmp::Reverse;

use super::{Context, EventKind, Health, HoldKind, Plan, Roster, Spec, Step, View, wait};
use crate::{
    Layout, MemberId, Role, ids,
    layout::{Duty, Member, Reason},
};

impl Roster {
    pub fn contains(&self, member: &MemberId) -> bool {
        self.active.contains(member) || self.standby.contains(member)
    }
}

pub(super) fn standby_duty(context: &Context, member: &MemberId) -> Duty {
    if context.spec.prefetch || may_be_stranded(context, member) { Duty::Mirror } else { Duty::Spare }
}

/// A member that is cut off goes on serving its own clients at `one`, so it must keep its data even without prefetch.
fn may_be_stranded(context: &Context, member: &MemberId) -> bool {
    let Context { layout, view, spec, .. } = context;
    let was_cut_off =
        layout.last_handover_of(member).is_some_and(|it| it.from == *member && it.reason == Reason::CutOff);
    !layout.held_by(member).is_empty()
        && match view.members.get(member) {
            // Behind a firewall that rejects connections, it seems at first to have exited.
            Some(Health::Down { reason: Reason::CutOff | Reason::ProcessExited | Reason::ContainerExited, .. }) => true,
            // After a restart it takes a timeout to show that it is still cut off.
            Some(Health::Up { since, .. }) => was_cut_off && *since < spec.heartbeat_timeout * 2,
            _ => was_cut_off,
        }
}

/// The spec's roster, or else all who asked to be standbys and `replicas` of the others: members before newcomers,
/// the living before the dead, and low ids before high ones.
pub(super) fn resolve(spec: &Spec, view: &View, layout: Option<&Layout>) -> Roster {
    if let Some(roster) = &spec.roster {
        return roster.clone();
    }
    let listed = |id: &MemberId| layout.and_then(|layout| layout.members.get(id));
    let asked = |id: &MemberId| listed(id).map(|member| member.asked).or(view.heartbeat(id).map(|beat| beat.asks));
    let asking = |role| view.members.keys().filter(move |id| asked(id) == Some(role)).cloned();
    let rank =
        |id: &MemberId| (listed(id).is_none(), listed(id).is_some_and(|it| it.duty == Duty::Leave), !view.is_up(id));
    let mut active: Vec<_> = asking(Role::Active).collect();
    active.sort_by(|left, right| rank(left).cmp(&rank(right)).then_with(|| left.natural_cmp(right)));
    Roster { active: active.into_iter().take(spec.replicas).collect(), standby: asking(Role::Standby).collect() }
}

pub(super) fn update_members(context: &Context) -> Plan {
    let Context { view, roster, spec, .. } = context;
    // Without a fixed roster, who leaves depends on who is dead, and that must not be decided on a doubtful view.
    let anyone_down = context.layout.members.keys().any(|member| !view.is_up(member));
    let doubtful = spec.roster.is_none() && anyone_down && (!view.heard_everyone || view.mass_outage);
    let mut layout = context.draft();
    let mut story = Vec::new();

    let wanted = roster.active.iter().chain(&roster.standby);
    for id in wanted.filter(|id| view.is_up(id) && !context.layout.members.contains_key(id)) {
        let asked = if roster.standby.contains(id) { Role::Standby } else { Role::Active };
        let member = Member { joined: layout.version, asked, duty: Duty::Serve, founding_volume: None, setback: None };
        layout.members.insert(id.clone(), member);
        story.push(format!("{id} joined"));
    }
    if context.layout.is_settled() && !doubtful {
        for id in context.layout.members.keys().filter(|id| may_remove(context, id)) {
            layout.members.remove(id);
            if !has_handed_over(context, id) {
                layout.last_loss = Some(layout.version);
            }
            story.push(format!("{id} left"));
        }
    }
    if !doubtful {
        assign_duties(context, &mut layout, &mut story);
    }
    if !story.is_empty() {
        return Step::new(layout, EventKind::MembersChanged, story.join("; ")).into();
    }
    let leaving = layout.members.keys().filter(|id| !roster.contains(id) && layout.current.slot_of(id).is_none());
    match ids::list(leaving).as_str() {
        "" => Plan::Idle,
        leaving => wait(HoldKind::HandingOver, format!("waiting for {leaving} to hand over the last writes and leave")),
    }
}

/// A live member leaves once the owners hold all that it has. A dead one may only be restarting, so it gets time. One
/// that is cut off or whose disk has stalled still runs, and is waited for, since it may hold writes that no other has.
fn may_remove(context: &Context, id: &MemberId) -> bool {
    let Context { layout, view, roster, spec } = context;
    !roster.contains(id)
        && !matches!(view.why_down(id), Some(Reason::CutOff | Reason::DiskStalled))
        && layout.members[id].duty == Duty::Leave
        && layout.current.slot_of(id).is_none()
        && (has_handed_over(context, id) || view.is_gone_for(id, spec.patience()))
}

fn has_handed_over(context: &Context, id: &MemberId) -> bool {
    context.view.progress(id).is_some_and(|progress| !progress.leftovers)
}

fn assign_duties(context: &Context, layout: &mut Layout, story: &mut Vec<String>) {
    let Context { roster, .. } = context;
    let mut free: Vec<_> =
        layout.members.iter().filter(|(id, _)| roster.contains(id) && layout.target().slot_of(id).is_none()).collect();
    // Standbys keep their job, since a new one would have to copy everything.
    free.sort_by_key(|(id, member)| {
        Reverse((matches!(member.duty, Duty::Mirror | Duty::Spare), roster.standby.contains(id)))
    });
    let absent = roster.standby.iter().filter(|id| !layout.members.contains_key(id)).count();
    let standbys: Vec<_> = free.iter().take(roster.standby.len() - absent).map(|(id, _)| (*id).clone()).collect();

    for (id, member) in &mut layout.members {
        let (duty, told) = if !roster.contains(id) {
            (Duty::Leave, "is to leave")
        } else if standbys.contains(id) {
            let duty = standby_duty(context, id);
            (duty, if duty == Duty::Mirror { "is a standby" } else { "is a spare" })
        } else {
            (Duty::Serve, "is to serve")
        };
        if std::mem::replace(&mut member.duty, duty) != duty {
            story.push(format!("{id} {told}"));
        }
    }
}

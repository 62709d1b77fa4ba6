//! Turns a capability on once every member has it, and off when one has it no longer.

use super::{Context, EventKind, Plan, Step};
use crate::{
    Layout, MemberId,
    capability::{self, Capabilities, LINEARIZABLE},
    ids,
    znode::Heartbeat,
};

pub(super) fn update(context: &Context) -> Plan {
    let Context { layout, view, spec, .. } = context;
    if layout.restoring && !spec.restoring {
        let draft = Layout { restoring: false, ..context.draft() };
        return Step::new(draft, EventKind::FeaturesChanged, "the restore has ended".into()).into();
    }
    let mut features = shared_by(layout.members.keys().filter_map(|member| view.heartbeat(member)));
    // A member that is down may return with any version.
    if !layout.members.keys().all(|member| view.is_up(member)) {
        features.retain(|feature| layout.features.contains(feature));
    }
    if layout.is_linearizable() {
        features.insert(LINEARIZABLE.into());
    } else if !spec.wants_linearizable {
        features.remove(LINEARIZABLE);
    }
    if features == layout.features || !layout.is_settled() {
        return Plan::Idle;
    }
    let message = match Vec::from_iter(features.iter().map(String::as_str)).join(", ").as_str() {
        "" => "the members have no feature in common".into(),
        features => format!("every member now has {features}"),
    };
    let mut draft = context.draft();
    draft.features = features;
    Step::new(draft, EventKind::FeaturesChanged, message).into()
}

pub(super) fn enable_linearizable(context: &Context) -> Result<Step, String> {
    let Context { layout, view, .. } = context;
    let those = |is_one: &dyn Fn(&MemberId) -> bool| ids::list(layout.members.keys().filter(|member| is_one(member)));
    let older = those(&|member| view.is_up(member) && !has_linearizable(context, member));
    if !older.is_empty() {
        return Err(format!("upgrade {older} first: an older version has no linearizable requests"));
    }
    let down = those(&|member| !view.is_up(member));
    if !down.is_empty() && !layout.is_linearizable() {
        return Err(format!("bring {down} back first: a member that is down may return with any version"));
    }
    let mut draft = context.draft();
    draft.features.insert(LINEARIZABLE.into());
    Ok(Step::new(draft, EventKind::FeaturesChanged, "linearizable requests are on".into()))
}

/// Whether the cluster has stored what this member's version cannot read.
pub(super) fn keeps_out(context: &Context, member: &MemberId) -> bool {
    context.layout.is_linearizable() && !has_linearizable(context, member)
}

fn has_linearizable(context: &Context, member: &MemberId) -> bool {
    context.view.heartbeat(member).is_some_and(|heartbeat| heartbeat.capabilities.contains(LINEARIZABLE))
}

/// The controller's own version counts too, since it would drop what a feature that it does not know adds to the layout.
pub(super) fn shared_by<'a>(members: impl Iterator<Item = &'a Heartbeat>) -> Capabilities {
    members.fold(capability::supported(), |shared, member| &shared & &member.capabilities)
}

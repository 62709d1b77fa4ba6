//! Turns a capability on once every member has it, and off when one has it no longer.

use super::{Context, EventKind, Plan, Step};
use crate::{
    Layout,
    capability::{self, Capabilities},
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
    if features == layout.features || !layout.is_settled() {
        return Plan::Idle;
    }
    let message = format!("every member now has {}", Vec::from_iter(features.iter().map(String::as_str)).join(", "));
    let mut draft = context.draft();
    draft.features = features;
    Step::new(draft, EventKind::FeaturesChanged, message).into()
}

/// The controller's own version counts too, since it would drop what a feature that it does not know adds to the layout.
pub(super) fn shared_by<'a>(members: impl Iterator<Item = &'a Heartbeat>) -> Capabilities {
    members.fold(capability::supported(), |shared, member| &shared & &member.capabilities)
}

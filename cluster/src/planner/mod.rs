//! The planner: a pure function from what is wanted and what is seen to the next layout.
//!
//! Joining, leaving, failover and failback are one protocol. The planner publishes the next placement beside the
//! current one, the new owners catch up from enough current owners, and the planner then retires the old placement.
//! Each step is one compare-and-set of the layout and the planner remembers nothing, so a controller can die at any
//! point and its successor carries on.

mod bootstrap;
mod change;
mod handover;
mod requests;
mod rescale;
mod roster;
mod view;

use std::{collections::BTreeSet, time::Duration};

pub use change::progress_percent;
pub use view::{Health, Observer, Seen, View};

use crate::{
    Layout, MemberId,
    znode::{Answer, Promotion},
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Spec {
    pub replicas: usize,
    /// Capped at the number of slots.
    pub replication_factor: usize,
    /// Whether standbys hold every partition, or nothing.
    pub prefetch: bool,
    pub rejoin: Rejoin,
    pub heartbeat_timeout: Duration,
    /// Who belongs to the cluster. Without it, whoever has a heartbeat does, up to `replicas` active members.
    pub roster: Option<Roster>,
}

impl Spec {
    fn patience(&self) -> Duration {
        view::patience(self.heartbeat_timeout)
    }
}

/// What a member that lost its slot in a failover becomes when it returns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Rejoin {
    #[default]
    Standby,
    Active,
}

/// The members that stay, by the role that each was made for. The layout decides the roles that they have.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Roster {
    pub active: BTreeSet<MemberId>,
    pub standby: BTreeSet<MemberId>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Plan {
    /// The cluster is as the spec asks.
    Idle,
    Wait(Hold),
    Publish(Box<Step>),
    /// Answers the request that `asked_by` wrote, and changes nothing.
    Refuse {
        asked_by: MemberId,
        answer: Answer,
    },
}

/// What to write, all in one transaction.
#[derive(Clone, Debug, PartialEq)]
pub struct Step {
    pub layout: Layout,
    pub promotion: Option<Promotion>,
    /// The node whose request this step grants.
    pub grants: Option<MemberId>,
    pub event: Event,
}

/// One line of a cluster's story.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    pub kind: EventKind,
    pub message: String,
}

/// The names are public: they are the reasons of Kubernetes Events, and appear in logs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventKind {
    LayoutCreated,
    LayoutRestored,
    MembersChanged,
    FailoverStarted,
    FailoverCompleted,
    SwitchoverStarted,
    SwitchoverCompleted,
    RescaleStarted,
    RescaleCompleted,
    ChangeAbandoned,
    LossAccepted,
}

/// Why the planner does nothing although the cluster is not as the spec asks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hold {
    pub kind: HoldKind,
    pub message: String,
}

/// The names are public: they are phases in a `KvCluster`'s status, and appear in logs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HoldKind {
    WaitingForMembers,
    /// Members seem to be gone, but the fault may be the controller's or ZooKeeper's.
    UntrustedView,
    NoStandby,
    CatchingUp,
    /// Quorum requests for some partitions fail until an owner returns or the loss is accepted.
    TooFewOwners,
    HandingOver,
}

pub fn plan(spec: &Spec, view: &View) -> Plan {
    let Some(layout) = view.layout.as_ref().filter(|layout| !bootstrap::is_behind_members(layout, view)) else {
        return bootstrap::plan(spec, view);
    };
    let context = Context { spec, view, layout, roster: roster::resolve(spec, view, Some(layout)) };
    // In order of urgency. The first rule with something to write wins; otherwise the first reason to wait is told.
    let rules = [
        handover::fail_over,
        requests::answer,
        change::finish,
        roster::update_members,
        rescale::start,
        handover::fail_back,
        change::check_copies,
    ];
    let mut waiting = Plan::Idle;
    for rule in rules {
        match rule(&context) {
            Plan::Idle => {}
            Plan::Wait(hold) if waiting == Plan::Idle || hold.kind == HoldKind::TooFewOwners => {
                waiting = Plan::Wait(hold);
            }
            Plan::Wait(_) => {}
            step => return step,
        }
    }
    waiting
}

struct Context<'a> {
    spec: &'a Spec,
    view: &'a View,
    layout: &'a Layout,
    roster: Roster,
}

impl Context<'_> {
    /// A copy of the layout under the next version, to be edited and published.
    fn draft(&self) -> Layout {
        let mut layout = self.layout.clone();
        layout.version.version += 1;
        layout
    }
}

impl Step {
    fn new(layout: Layout, kind: EventKind, message: String) -> Self {
        Self { layout, promotion: None, grants: None, event: Event { kind, message } }
    }
}

impl From<Step> for Plan {
    fn from(step: Step) -> Plan {
        Plan::Publish(Box::new(step))
    }
}

fn wait(kind: HoldKind, message: String) -> Plan {
    Plan::Wait(Hold { kind, message })
}

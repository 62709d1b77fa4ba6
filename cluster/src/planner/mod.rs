//! The planner: a pure function from what is wanted and what is seen to the next layout.
//!
//! Joining, leaving, failover and failback are one protocol. The planner publishes the next placement beside the
//! current one, the new owners catch up from enough current owners, and the planner then retires the old placement.
//! Each step is one compare-and-set of the layout and the planner remembers nothing, so a controller can die at any
//! point and its successor carries on.

mod bootstrap;
mod change;
mod features;
mod handover;
mod observer;
mod reachability;
mod rebalance;
mod requests;
mod rescale;
mod room;
mod roster;
mod view;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

pub use change::progress_percent;
pub use observer::{Observer, Seen};
pub use view::{Health, View};

use crate::{
    Layout, MemberId,
    capability::TOO_OLD,
    failure_domain::Location,
    ids,
    layout::Reason,
    znode::{Answer, Promotion},
};

/// What the planner is told by its host, beside what it reads in ZooKeeper.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Inputs {
    pub spec: Spec,
    /// Members whose pod is being deleted (`PodDeleted`) or whose container has exited (`ContainerExited`).
    pub pod_faults: BTreeMap<MemberId, Reason>,
    /// Where Kubernetes says that the members run. It overrides what they say themselves.
    pub locations: BTreeMap<MemberId, Location>,
    /// Another controller is in charge, and this one only stands in for it: see [`plan_failover`].
    pub is_backup: bool,
}

impl From<Spec> for Inputs {
    fn from(spec: Spec) -> Self {
        Self { spec, pod_faults: BTreeMap::new(), locations: BTreeMap::new(), is_backup: false }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Spec {
    pub replicas: usize,
    /// Capped at the number of slots.
    pub replication_factor: usize,
    /// Whether standbys hold every partition, or nothing.
    pub prefetch: bool,
    pub rejoin: Rejoin,
    /// Whether a slot passes to a standby that is better placed than its member.
    pub rebalance: bool,
    pub heartbeat_timeout: Duration,
    /// Whether a new cluster is to start from a backup that has not been loaded yet.
    pub restoring: bool,
    /// Who belongs to the cluster. Without it, whoever has a heartbeat does, up to `replicas` active members.
    pub roster: Option<Roster>,
}

impl Spec {
    /// How long a member must be gone before it is given up on, and not just restarting.
    fn patience(&self) -> Duration {
        self.heartbeat_timeout * 5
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

/// What a step did, for logs and Kubernetes Events.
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
    FeaturesChanged,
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
    /// A member refuses values until keys are deleted or its volume is enlarged.
    DiskFull,
    /// A better-placed standby is about to take a slot.
    Rebalancing,
}

pub fn plan(spec: &Spec, view: &View) -> Plan {
    let too_old = || format!("what runs on {} is {TOO_OLD}", ids::list(&view.too_old));
    match next_step(spec, view) {
        plan if view.too_old.is_empty() => plan,
        Plan::Idle => wait(HoldKind::WaitingForMembers, too_old()),
        // Such members count as down, which may well be the reason to wait.
        Plan::Wait(Hold { kind, message }) => wait(kind, format!("{} ({message})", too_old())),
        step => step,
    }
}

fn next_step(spec: &Spec, view: &View) -> Plan {
    let Some(layout) = view.layout.as_ref().filter(|layout| !bootstrap::is_behind_members(layout, view)) else {
        return bootstrap::plan(spec, view);
    };
    let rules = [
        handover::fail_over,
        requests::answer,
        change::finish,
        room::relieve,
        roster::update_members,
        rescale::start,
        handover::fail_back,
        features::update,
        rebalance::start,
        change::check_copies,
        room::tell_of_full_volumes,
    ];
    apply(spec, view, layout, &rules)
}

/// The steps that replace a failed member, and no others. They hardly depend on the spec, so a controller whose spec
/// may be out of date can take them without undoing the work of one that has the latest.
pub fn plan_failover(spec: &Spec, view: &View) -> Plan {
    match view.layout.as_ref().filter(|layout| !bootstrap::is_behind_members(layout, view)) {
        Some(layout) => apply(spec, view, layout, &[handover::fail_over, change::finish]),
        None => Plan::Idle,
    }
}

/// `rules` are in order of urgency. The first with something to write wins; otherwise the first reason to wait is told.
fn apply(spec: &Spec, view: &View, layout: &Layout, rules: &[fn(&Context) -> Plan]) -> Plan {
    let context = Context { spec, view, layout, roster: roster::resolve(spec, view, Some(layout)) };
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
        layout.version = layout.version.next();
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

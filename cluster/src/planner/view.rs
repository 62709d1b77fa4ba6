//! What the planner takes to be true: who is up, who is down and since when, and whether to believe it.

use std::{collections::BTreeMap, time::Duration};

use crate::{
    Layout, MemberId,
    failure_domain::Location,
    layout::{Reason, Slot},
    znode::{Action, Heartbeat, Progress},
};

#[derive(Clone, Debug)]
pub struct View {
    pub layout: Option<Layout>,
    /// Every member that is in the layout or has a heartbeat.
    pub members: BTreeMap<MemberId, Health>,
    /// The members whose version is too old to work with. They count as down.
    pub too_old: Vec<MemberId>,
    pub requests: BTreeMap<MemberId, Action>,
    /// The controller has been connected long enough for every live member to have shown a heartbeat.
    pub heard_everyone: bool,
    /// Most members are gone, or were a moment ago.
    pub mass_outage: bool,
    /// How long ago most members were last gone.
    pub since_mass_outage: Duration,
    /// Milliseconds since the Unix epoch. A wrong clock affects no decision but when a rebalance starts.
    pub now_ms: u64,
}

/// Each `since` is how long the controller has seen it so.
#[derive(Clone, Debug)]
pub enum Health {
    Up {
        heartbeat: Box<Heartbeat>,
        since: Duration,
        /// It has been seen to write its heartbeat, and that was not just left over from before the controller came.
        is_proven: bool,
        /// For how long the layout has been the same, and the member has taken no step to catch up with it.
        unchanged_for: Duration,
    },
    Down {
        reason: Reason,
        since: Duration,
        /// The majority of the members cannot reach it either.
        is_confirmed: bool,
    },
}

impl View {
    pub fn heartbeat(&self, member: &MemberId) -> Option<&Heartbeat> {
        match self.members.get(member)? {
            Health::Up { heartbeat, .. } => Some(heartbeat),
            Health::Down { .. } => None,
        }
    }

    pub fn is_up(&self, member: &MemberId) -> bool {
        self.heartbeat(member).is_some()
    }

    pub fn why_down(&self, member: &MemberId) -> Option<Reason> {
        match self.members.get(member)? {
            Health::Up { .. } => None,
            Health::Down { reason, .. } => Some(*reason),
        }
    }

    pub fn heartbeats(&self) -> impl Iterator<Item = &Heartbeat> {
        self.members.keys().filter_map(|member| self.heartbeat(member))
    }

    /// What a live member reports about the present layout, and nothing about an older one.
    pub fn progress(&self, member: &MemberId) -> Option<&Progress> {
        let heartbeat = self.heartbeat(member)?;
        (heartbeat.layout_version == Some(self.layout.as_ref()?.version)).then_some(&heartbeat.progress)
    }

    pub fn is_caught_up(&self, member: &MemberId) -> bool {
        self.progress(member).is_some_and(|progress| progress.caught_up)
    }

    /// Where the slot's member runs, or last ran.
    pub(super) fn location(&self, slot: &Slot) -> Location {
        self.heartbeat(&slot.member).map_or_else(|| slot.location(), Heartbeat::location)
    }

    /// Whether to act on a member being down. A pod fault from Kubernetes does not depend on ZooKeeper, and a member
    /// that went down after a mass outage ended is not merely slow to recover from it.
    pub fn is_surely_down(&self, member: &MemberId) -> bool {
        let Some(Health::Down { reason, since, is_confirmed }) = self.members.get(member) else { return false };
        match reason {
            Reason::HeartbeatLost => (self.heard_everyone || *is_confirmed) && !self.mass_outage,
            Reason::DiskStalled | Reason::CutOff => !self.mass_outage,
            _ => !self.mass_outage || *since < self.since_mass_outage,
        }
    }

    pub(super) fn is_gone_for(&self, member: &MemberId, patience: Duration) -> bool {
        matches!(self.members.get(member), Some(Health::Down { since, .. }) if *since >= patience)
            && self.is_surely_down(member)
    }
}

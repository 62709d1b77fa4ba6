//! Turns raw observations into the planner's view: who is up, who is down and since when, and whether to believe it.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use crate::{
    Layout, MemberId,
    layout::{Duty, Reason},
    znode::{Action, Heartbeat, Progress},
};

/// A cluster's znodes, as last read.
#[derive(Clone, Debug, Default)]
pub struct Seen {
    pub layout: Option<Layout>,
    /// Each with a number that changes whenever the znode is written.
    pub heartbeats: BTreeMap<MemberId, (Heartbeat, i64)>,
    /// Those not yet answered, by the node that wrote them.
    pub requests: BTreeMap<MemberId, Action>,
}

#[derive(Clone, Debug)]
pub struct View {
    pub layout: Option<Layout>,
    /// Every member that is in the layout or has a heartbeat.
    pub members: BTreeMap<MemberId, Health>,
    pub requests: BTreeMap<MemberId, Action>,
    /// The controller has been connected long enough for every live member to have shown a heartbeat.
    pub heard_everyone: bool,
    /// Most members are gone, or were a moment ago.
    pub mass_outage: bool,
    /// How long ago most members were last gone.
    pub since_mass_outage: Duration,
    /// Milliseconds since the Unix epoch; only ever recorded, never compared.
    pub now_ms: u64,
}

#[derive(Clone, Debug)]
pub enum Health {
    Up(Box<Heartbeat>),
    Down { reason: Reason, since: Duration },
}

impl View {
    pub fn heartbeat(&self, member: &MemberId) -> Option<&Heartbeat> {
        match self.members.get(member)? {
            Health::Up(heartbeat) => Some(heartbeat),
            Health::Down { .. } => None,
        }
    }

    pub fn is_up(&self, member: &MemberId) -> bool {
        self.heartbeat(member).is_some()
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

    /// Whether to act on a member being down. Kubernetes' word on a pod does not depend on ZooKeeper, and a member
    /// that went after a mass outage had ended is not just slow to return from it.
    pub(super) fn trusts(&self, reason: Reason, down_for: Duration) -> bool {
        match reason {
            Reason::HeartbeatLost => self.heard_everyone && !self.mass_outage,
            _ => !self.mass_outage || down_for < self.since_mass_outage,
        }
    }

    pub(super) fn is_gone_for(&self, member: &MemberId, patience: Duration) -> bool {
        matches!(self.members.get(member), Some(Health::Down { reason, since }) if *since >= patience && self.trusts(*reason, *since))
    }
}

/// Times heartbeats by the controller's own clock, so that a node's wrong clock cannot cause or hide a failover.
///
/// Every `now` is the time since the connection to ZooKeeper was made; a new connection gets a new observer.
#[derive(Default)]
pub struct Observer {
    last_written: BTreeMap<MemberId, (i64, Duration)>,
    down_since: BTreeMap<MemberId, Duration>,
    last_mass_outage: Option<Duration>,
}

impl Observer {
    /// `pod_faults` has the members whose pod is being deleted or whose container has exited.
    pub fn view(
        &mut self,
        seen: &Seen,
        pod_faults: &BTreeMap<MemberId, Reason>,
        heartbeat_timeout: Duration,
        now: Duration,
        now_ms: u64,
    ) -> View {
        self.last_written.retain(|member, (write, _)| seen.heartbeats.get(member).is_some_and(|(_, at)| at == write));
        let listed: BTreeSet<_> = seen.layout.iter().flat_map(|layout| layout.members.keys()).collect();
        let mut members = BTreeMap::new();
        for member in listed.iter().copied().chain(seen.heartbeats.keys()) {
            let fresh = seen.heartbeats.get(member).filter(|(heartbeat, write)| {
                let written = self.last_written.entry(member.clone()).or_insert((*write, now)).1;
                // A volume of another cluster is no member of this one, whatever its name.
                let foreign =
                    seen.layout.as_ref().zip(heartbeat.cluster_id).is_some_and(|(it, id)| it.cluster_id != id);
                now.saturating_sub(written) < heartbeat_timeout && !foreign
            });
            let health = match (pod_faults.get(member), fresh) {
                (None, Some((heartbeat, _))) if !heartbeat.stopping => Health::Up(Box::new(heartbeat.clone())),
                (fault, fresh) => Health::Down {
                    reason: fault.copied().unwrap_or(fresh.map_or(Reason::HeartbeatLost, |_| Reason::Stopping)),
                    since: now.saturating_sub(*self.down_since.entry(member.clone()).or_insert(now)),
                },
            };
            members.insert(member.clone(), health);
        }
        self.down_since.retain(|member, _| matches!(members.get(member), Some(Health::Down { .. })));

        if seen.layout.as_ref().is_some_and(|layout| are_most_down(layout, &members, patience(heartbeat_timeout))) {
            self.last_mass_outage = Some(now);
        }
        let since_mass_outage = self.last_mass_outage.map_or(Duration::MAX, |at| now.saturating_sub(at));
        View {
            layout: seen.layout.clone(),
            members,
            requests: seen.requests.clone(),
            heard_everyone: now >= heartbeat_timeout,
            // After an outage members return one by one, and the slower ones have not failed.
            mass_outage: since_mass_outage < heartbeat_timeout * 2,
            since_mass_outage,
            now_ms,
        }
    }
}

/// Members on their way out may be stopped together, and that is no outage. Nor do those count that own nothing and are
/// long gone: the receivers of a large move could otherwise, by dying, keep the planner from ever giving them up.
fn are_most_down(layout: &Layout, members: &BTreeMap<MemberId, Health>, patience: Duration) -> bool {
    let staying = layout.members.iter().filter(|(_, member)| member.duty != Duty::Leave);
    let (mut up, mut down) = (0, 0);
    for (id, _) in staying {
        match members.get(id) {
            Some(Health::Down { since, .. }) if *since >= patience && layout.current.slot_of(id).is_none() => {}
            Some(Health::Down { .. }) => down += 1,
            _ => up += 1,
        }
    }
    down > up
}

/// How long a member must be gone before it is given up on, and not just restarting.
pub(super) fn patience(heartbeat_timeout: Duration) -> Duration {
    heartbeat_timeout * 5
}

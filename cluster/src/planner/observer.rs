//! The failure detector: turns heartbeats, members' reports on each other and facts about pods into a [`View`].

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    time::Duration,
};

use super::{Health, Inputs, View, reachability::Reachability};
use crate::{
    Incarnation, Layout, LayoutVersion, MemberId, capability,
    layout::{Duty, Reason},
    znode::{Action, Heartbeat},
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

/// Times heartbeats by the controller's own clock, so that a node's wrong clock cannot cause or hide a failover.
///
/// Every `now` is the time since the connection to ZooKeeper was made; a new connection gets a new observer.
#[derive(Default)]
pub struct Observer {
    last_writes: BTreeMap<MemberId, LastWrite>,
    /// The run in which each member is up, or `None` while it is down, and when that began.
    states: BTreeMap<MemberId, (Option<Incarnation>, Duration)>,
    /// What each live member last showed of catching up, and since when.
    steps: BTreeMap<MemberId, (Step, Duration)>,
    last_mass_outage: Option<Duration>,
    last_stall: Duration,
}

/// The published layout, and a member's run, layout and count of steps.
type Step = (Option<LayoutVersion>, Incarnation, Option<LayoutVersion>, Option<u64>);

struct LastWrite {
    number: i64,
    at: Duration,
    /// The heartbeat already existed at the first read, or the first after a stall, so its age is unknown.
    is_first: bool,
    /// Why the member was found dead after this write. Kept so that it stays down when peers stop reporting on it.
    died_of: Option<Reason>,
}

impl Observer {
    /// The controller or ZooKeeper has stalled, so the measured heartbeat ages say nothing about the members. Uptimes
    /// are kept, or regular stalls would put a rebalance off for ever.
    pub fn note_stall(&mut self, seen: &Seen, now: Duration) {
        let mut states = mem::replace(self, Self { last_stall: now, ..Self::default() }).states;
        states.retain(|_, (run, _)| run.is_some());
        self.note_writes(seen, now);
        self.states = states;
    }

    pub fn view(&mut self, seen: &Seen, inputs: &Inputs, now: Duration, now_ms: u64) -> View {
        let timeout = inputs.spec.heartbeat_timeout;
        self.note_writes(seen, now);
        let age = |member: &MemberId| now.saturating_sub(self.last_writes[member].at);
        // A volume of another cluster is no member of this one, whatever its name.
        let is_foreign = |heartbeat: &Heartbeat| {
            seen.layout.as_ref().zip(heartbeat.cluster_id).is_some_and(|(layout, id)| layout.cluster_id != id)
        };
        let heartbeats = seen.heartbeats.iter().map(|(member, (heartbeat, _))| (member, heartbeat));
        let (too_old, fresh): (BTreeMap<_, _>, BTreeMap<_, _>) = heartbeats
            .filter(|(id, it)| age(id) < timeout && !is_foreign(it))
            .partition(|(_, it)| capability::is_too_old(&it.capabilities));
        // A dead member's last heartbeat says that all is well, so only recent ones are evidence about others.
        let is_witness = |id: &MemberId| !self.last_writes[id].is_first && age(id) <= timeout / 2;
        let witnesses = fresh.values().copied().filter(|it| is_witness(&it.node_id) && !it.stopping);
        let reachability = seen.layout.as_ref().map(|layout| Reachability::new(layout, witnesses, timeout));

        let listed = seen.layout.iter().flat_map(|layout| layout.members.keys());
        let (mut members, mut deaths) = (BTreeMap::new(), Vec::new());
        for member in listed.chain(seen.heartbeats.keys()).collect::<BTreeSet<_>>() {
            let heartbeat = fresh.get(member).copied();
            let is_confirmed = reachability.as_ref().is_some_and(|it| it.is_unreachable(member, heartbeat));
            let verdict = match (inputs.pod_faults.get(member), heartbeat, &reachability) {
                (Some(fault), ..) => Err(*fault),
                (_, None, _) => Err(Reason::HeartbeatLost),
                (_, Some(heartbeat), _) if heartbeat.stopping => Err(Reason::Stopping),
                // Without a layout there is no failover, and any member may be the one that can restore it.
                (_, Some(heartbeat), None) => Ok(heartbeat),
                (_, Some(heartbeat), _) if heartbeat.disk_stalled => Err(Reason::DiskStalled),
                _ if is_confirmed => Err(if is_witness(member) { Reason::CutOff } else { Reason::HeartbeatLost }),
                (_, Some(heartbeat), Some(reachability)) if reachability.has_exited(heartbeat) => {
                    Err(if inputs.spec.roster.is_some() { Reason::ContainerExited } else { Reason::ProcessExited })
                }
                (_, Some(heartbeat), _) => self.last_writes[member].died_of.map_or(Ok(heartbeat), Err),
            };
            if let (None, Err(reason @ (Reason::HeartbeatLost | Reason::ContainerExited | Reason::ProcessExited))) =
                (inputs.pod_faults.get(member), verdict)
            {
                deaths.push((member, reason));
            }
            let run = verdict.ok().map(|heartbeat| heartbeat.incarnation);
            let began = self.states.get(member).filter(|(before, _)| *before == run).map_or(now, |(_, began)| *began);
            self.states.insert(member.clone(), (run, began));
            let since = now.saturating_sub(began);
            let health = match verdict {
                Ok(heartbeat) => {
                    let is_proven = !self.last_writes[member].is_first;
                    // It may have died during a stall, so its uptime counts only once it has written again.
                    let since = if is_proven { since } else { since.min(age(member)) };
                    let unchanged_for = note_step(&mut self.steps, heartbeat, seen, now).min(since);
                    Health::Up { heartbeat: Box::new(located(heartbeat, inputs)), since, is_proven, unchanged_for }
                }
                Err(reason) => Health::Down { reason, since, is_confirmed },
            };
            members.insert(member.clone(), health);
        }
        for (member, reason) in deaths {
            self.last_writes.entry(member.clone()).and_modify(|last| last.died_of = Some(reason));
        }
        self.states.retain(|member, _| members.contains_key(member));
        self.steps.retain(|member, _| members.contains_key(member));

        if seen.layout.as_ref().is_some_and(|layout| are_most_down(layout, &members, inputs.spec.patience())) {
            self.last_mass_outage = Some(now);
        }
        let since_mass_outage = self.last_mass_outage.map_or(Duration::MAX, |at| now.saturating_sub(at));
        View {
            layout: seen.layout.clone(),
            members,
            too_old: too_old.into_keys().cloned().collect(),
            requests: seen.requests.clone(),
            heard_everyone: now >= self.last_stall + timeout,
            // After an outage members return one by one, and the slower ones have not failed.
            mass_outage: since_mass_outage < timeout * 2,
            since_mass_outage,
            now_ms,
        }
    }

    fn note_writes(&mut self, seen: &Seen, now: Duration) {
        self.last_writes.retain(|member, _| seen.heartbeats.contains_key(member));
        for (member, (_, number)) in &seen.heartbeats {
            let last = self.last_writes.get(member);
            if last.is_none_or(|last| last.number != *number) {
                let is_first = last.is_none() && !self.states.contains_key(member);
                self.last_writes
                    .insert(member.clone(), LastWrite { number: *number, at: now, is_first, died_of: None });
            }
        }
    }
}

/// Returns for how long the member has stood still. One that does not count its steps never does.
fn note_step(steps: &mut BTreeMap<MemberId, (Step, Duration)>, it: &Heartbeat, seen: &Seen, now: Duration) -> Duration {
    let published = seen.layout.as_ref().map(|layout| layout.version);
    let step = (published, it.incarnation, it.layout_version, it.progress.catch_up_steps);
    let last = steps.entry(it.node_id.clone()).or_insert((step, now));
    if last.0 != step || it.progress.catch_up_steps.is_none() {
        *last = (step, now);
    }
    now.saturating_sub(last.1)
}

/// Applies the pod's location. A member reports its pod's name as its machine, and no zone if it started while no
/// operator ran.
fn located(heartbeat: &Heartbeat, inputs: &Inputs) -> Heartbeat {
    let mut heartbeat = heartbeat.clone();
    if let Some(location) = inputs.locations.get(&heartbeat.node_id) {
        heartbeat.machine.clone_from(&location.machine);
        heartbeat.zone = location.zone.clone().or(heartbeat.zone);
    }
    heartbeat
}

/// Leaving members are not counted, since they may be stopped together. Nor are long-dead ones that own nothing: if the
/// new owners in a large move died, the resulting mass outage would keep the change from being abandoned.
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

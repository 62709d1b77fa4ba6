//! A cluster as the planner sees it, with members that do only what the test tells them to.

use std::{collections::BTreeMap, time::Duration};

use understudy_cluster::{
    Incarnation, Layout, MemberId, PartitionSet, Role, VolumeId, ids,
    layout::{Duty, Reason},
    planner::{
        EventKind, HoldKind, Inputs, Observer, Plan, Rejoin, Roster, Seen, Spec, Step, View, plan, plan_failover,
    },
    znode::{Action, Addresses, Heartbeat, Progress, Unreachable},
};

pub const TIMEOUT: Duration = Duration::from_secs(4);
/// After this long a dead member is given up on.
pub const PATIENCE: Duration = Duration::from_secs(20);
const BEAT: Duration = Duration::from_secs(1);
const MOST_STEPS: usize = 30;

pub fn id(name: &str) -> MemberId {
    name.parse().unwrap()
}

/// `n0`, `n1`, ... and `s0`, ... on the machines that the letters name.
pub fn on_machines(active: &str, standbys: &str) -> World {
    let mut world = World::empty(active.len());
    for (prefix, machines) in [("n", active), ("s", standbys)] {
        for (number, machine) in machines.chars().enumerate() {
            world.start_on(&format!("{prefix}{number}"), &machine.to_string());
        }
    }
    world.pass(PATIENCE);
    world.settle();
    world
}

pub fn roster(active: &[&str], standby: &[&str]) -> Option<Roster> {
    Some(Roster {
        active: active.iter().copied().map(id).collect(),
        standby: standby.iter().copied().map(id).collect(),
    })
}

pub struct World {
    pub spec: Spec,
    pub seen: Seen,
    pub pod_faults: BTreeMap<MemberId, Reason>,
    pub is_backup: bool,
    members: BTreeMap<MemberId, Member>,
    observer: Observer,
    connected_for: Duration,
    writes: i64,
}

struct Member {
    heartbeat: Heartbeat,
    on_disk: Option<Layout>,
    running: bool,
}

impl World {
    /// No layout and no members yet.
    pub fn empty(replicas: usize) -> Self {
        let rejoin = Rejoin::Standby;
        Self {
            spec: Spec {
                replicas,
                replication_factor: 3,
                prefetch: true,
                rejoin,
                rebalance: true,
                heartbeat_timeout: TIMEOUT,
                restoring: false,
                roster: None,
            },
            seen: Seen::default(),
            pod_faults: BTreeMap::new(),
            is_backup: false,
            members: BTreeMap::new(),
            observer: Observer::default(),
            connected_for: Duration::ZERO,
            writes: 0,
        }
    }

    /// Active members `n0`, `n1`, ... and standbys `s0`, ..., which the controller has watched for a while.
    pub fn settled(replicas: usize, standbys: usize) -> Self {
        let mut world = Self::empty(replicas);
        (0..replicas).for_each(|number| world.start(&format!("n{number}")));
        (0..standbys).for_each(|number| world.start(&format!("s{number}")));
        world.pass(TIMEOUT);
        world.settle();
        world
    }

    /// Starts a member, over its volume if it had one. A name that begins with `s` asks to be a standby.
    pub fn start(&mut self, name: &str) {
        let heartbeat = Heartbeat {
            node_id: id(name),
            addresses: Addresses::default(),
            zone: None,
            machine: None,
            version: None,
            capabilities: [understudy_cluster::capability::LINEARIZABLE.into()].into(),
            mode: Role::Standby,
            asks: if name.starts_with('s') { Role::Standby } else { Role::Active },
            volume: VolumeId((self.writes as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15)),
            incarnation: Incarnation(1),
            last_applied_seq: 0,
            uptime: 3600,
            timestamp: 0,
            stopping: false,
            disk_stalled: false,
            disk_full: false,
            unreachable: BTreeMap::new(),
            cluster_id: None,
            layout_version: None,
            progress: Progress::default(),
            layout: None,
        };
        self.members.entry(id(name)).or_insert(Member { heartbeat, on_disk: None, running: true }).running = true;
        self.pod_faults.remove(&id(name));
        self.report(name, |heartbeat| (heartbeat.stopping, heartbeat.progress.caught_up) = (false, false));
    }

    pub fn start_in(&mut self, name: &str, zone: &str) {
        self.start(name);
        self.report(name, |heartbeat| heartbeat.zone = Some(zone.into()));
    }

    pub fn start_on(&mut self, name: &str, machine: &str) {
        self.start(name);
        self.report(name, |heartbeat| heartbeat.machine = Some(machine.into()));
    }

    /// Each of `reporters` says that `silent` has not answered it for this long.
    pub fn miss(&mut self, reporters: &[&str], silent: &[&str], time: Duration) {
        let report = Unreachable { silent_ms: time.as_millis() as u64, refused: None };
        for reporter in reporters {
            self.report(reporter, |heartbeat| {
                heartbeat.unreachable.extend(silent.iter().map(|name| (id(name), report)))
            });
        }
    }

    /// The two sides have not reached each other for the heartbeat timeout.
    pub fn split(&mut self, one: &[&str], other: &[&str]) {
        self.miss(one, other, TIMEOUT);
        self.miss(other, one, TIMEOUT);
    }

    pub fn heal(&mut self) {
        self.running().iter().for_each(|name| self.report(name, |heartbeat| heartbeat.unreachable.clear()));
    }

    /// Its session ends, and its heartbeat goes.
    pub fn kill(&mut self, name: &str) {
        self.freeze(name);
        self.seen.heartbeats.remove(&id(name));
    }

    /// Its heartbeat stays, and is no longer rewritten.
    pub fn freeze(&mut self, name: &str) {
        self.members.entry(id(name)).and_modify(|member| member.running = false);
    }

    pub fn wipe(&mut self, name: &str) {
        self.kill(name);
        self.members.remove(&id(name));
    }

    /// The member writes its heartbeat, with this change.
    pub fn report(&mut self, name: &str, change: impl FnOnce(&mut Heartbeat)) {
        let member = self.members.get_mut(&id(name)).unwrap();
        change(&mut member.heartbeat);
        let known = self.seen.layout.as_ref().map(|layout| layout.version);
        member.heartbeat.layout = member.on_disk.clone().filter(|held| Some(held.version) > known).map(Box::new);
        self.writes += 1;
        self.seen.heartbeats.insert(id(name), (member.heartbeat.clone(), self.writes));
    }

    /// The member takes the present layout, and has fetched nothing under it yet.
    pub fn acknowledge(&mut self, name: &str) {
        let layout = self.layout().clone();
        self.members.get_mut(&id(name)).unwrap().on_disk = Some(layout.clone());
        self.report(name, |heartbeat| {
            (heartbeat.cluster_id, heartbeat.layout_version) = (Some(layout.cluster_id), Some(layout.version));
            heartbeat.progress.synced = PartitionSet::NONE;
        });
    }

    /// The member takes the present layout, and does all that it asks.
    pub fn catch_up(&mut self, name: &str) {
        self.acknowledge(name);
        let held = self.layout().held_by(&id(name));
        let progress = Progress { caught_up: true, complete: held, synced: held, ..Progress::default() };
        self.report(name, |heartbeat| heartbeat.progress = progress);
    }

    pub fn all_catch_up(&mut self) {
        if self.seen.layout.is_some() {
            self.running().iter().for_each(|name| self.catch_up(name));
        }
    }

    fn running(&self) -> Vec<String> {
        self.members.iter().filter(|(_, member)| member.running).map(|(id, _)| id.to_string()).collect()
    }

    /// Time goes by. Running members write their heartbeats, and the controller watches but takes no step.
    pub fn pass(&mut self, time: Duration) {
        self.view();
        for _ in 0..time.as_secs() {
            self.connected_for += BEAT;
            self.running().iter().for_each(|name| self.report(name, |_| {}));
            self.view();
        }
    }

    pub fn restart_controller(&mut self) {
        (self.observer, self.connected_for) = (Observer::default(), Duration::ZERO);
    }

    pub fn stall_controller(&mut self) {
        self.observer.note_stall(&self.seen, self.connected_for);
    }

    /// An administrator's request.
    pub fn ask(&mut self, action: Action) {
        self.seen.requests.insert(id("asker"), action);
    }

    pub fn view(&mut self) -> View {
        let now = self.connected_for;
        let inputs = Inputs { pod_faults: self.pod_faults.clone(), ..self.spec.clone().into() };
        self.observer.view(&self.seen, &inputs, now, now.as_millis() as u64)
    }

    /// Plans once, and writes what the plan says.
    pub fn step(&mut self) -> Plan {
        let view = self.view();
        let plan = if self.is_backup { plan_failover(&self.spec, &view) } else { plan(&self.spec, &view) };
        match &plan {
            Plan::Publish(step) => {
                assert!(Some(step.layout.version) > view.layout.map(|layout| layout.version), "{step:#?}");
                self.seen.layout = Some(step.layout.clone());
                self.seen.requests.retain(|asker, _| Some(asker) != step.grants.as_ref());
            }
            Plan::Refuse { asked_by, .. } => self.seen.requests.retain(|asker, _| asker != asked_by),
            Plan::Idle | Plan::Wait(_) => {}
        }
        plan
    }

    #[track_caller]
    pub fn publishes(&mut self, kind: EventKind) -> Step {
        match self.step() {
            Plan::Publish(step) if step.event.kind == kind => *step,
            other => panic!("expected {kind:?}, but the plan is {other:#?}"),
        }
    }

    /// Returns who took whose slot, and why.
    #[track_caller]
    pub fn promotes(&mut self) -> String {
        match self.step() {
            Plan::Publish(ref step) if let Some(it) = &step.promotion => {
                format!("{} for {}: {}", it.node_id, it.replaces, it.reason)
            }
            other => panic!("expected a promotion, but the plan is {other:#?}"),
        }
    }

    /// Returns the reason that people are given.
    #[track_caller]
    pub fn holds(&mut self, kind: HoldKind) -> String {
        match self.step() {
            Plan::Wait(hold) if hold.kind == kind => hold.message,
            other => panic!("expected to wait with {kind:?}, but the plan is {other:#?}"),
        }
    }

    #[track_caller]
    pub fn refuses(&mut self, action: Action) -> String {
        self.ask(action);
        match self.step() {
            Plan::Refuse { answer, .. } if !answer.accepted => answer.message,
            other => panic!("expected a refusal, but the plan is {other:#?}"),
        }
    }

    #[track_caller]
    pub fn is_idle(&mut self) {
        assert_eq!(self.step(), Plan::Idle, "{:#?}", self.seen.layout);
    }

    /// Members follow each step at once, until the planner is idle. Returns the steps.
    #[track_caller]
    pub fn settle(&mut self) -> Vec<EventKind> {
        let mut story = Vec::new();
        for _ in 0..MOST_STEPS {
            self.all_catch_up();
            match self.step() {
                Plan::Idle => return story,
                Plan::Publish(step) => story.push(step.event.kind),
                other => panic!("after {story:?} the planner is stuck with {other:?} in {:#?}", self.seen.layout),
            }
        }
        panic!("the planner does not come to rest: {story:?}");
    }

    pub fn layout(&self) -> &Layout {
        self.seen.layout.as_ref().unwrap()
    }

    /// The members of the target placement, in the order of its slots.
    pub fn active(&self) -> String {
        ids::list(self.layout().target().members())
    }

    pub fn duty(&self, name: &str) -> Option<Duty> {
        self.layout().members.get(&id(name)).map(|member| member.duty)
    }
}

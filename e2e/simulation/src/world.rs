//! Everything in one run, and the supervisor that keeps the wanted nodes running.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    rc::{Rc, Weak},
    time::Duration,
};

use tokio::time::{Instant, sleep};
use understudy_cluster::{
    Layout, MemberId, Role, Stamp,
    planner::{Roster, Spec},
};
use understudy_node::storage;

use crate::{
    chance, checks, controller,
    ledger::Ledger,
    linearizable,
    machine::{Machine, Node},
    millis,
    network::{self, Network},
    scheduler::{self, Process},
    shape::{MAX_ACTIVE, MAX_STANDBYS, Shape, Size},
    trace,
    zookeeper::ZooKeeper,
};

const SUPERVISE_EVERY: Duration = Duration::from_millis(100);

pub struct World {
    pub shape: Shape,
    pub size: Cell<Size>,
    pub machines: Vec<Rc<Machine>>,
    pub network: Network,
    pub zookeeper: ZooKeeper,
    pub leader: controller::Host,
    /// Runs only under an operator.
    pub backup: controller::Host,
    /// The last that was published, even if ZooKeeper has lost it since.
    pub layout: RefCell<Option<Layout>>,
    pub ledger: RefCell<Ledger>,
    pub linearizable: linearizable::Clients,
    /// For each key, the highest ballot that a quorum has promised.
    pub prepared: RefCell<BTreeMap<String, Stamp>>,
}

thread_local! {
    static CURRENT: RefCell<Weak<World>> = RefCell::default();
}

impl World {
    /// For code that the node calls from futures that must be `Send`, and so cannot hold the world.
    pub fn current() -> Rc<Self> {
        CURRENT.with_borrow(Weak::upgrade).expect("tasks run only while the world exists")
    }

    pub fn start(shape: Shape) -> Rc<Self> {
        let active = (0..MAX_ACTIVE).map(|ordinal| Machine::new(Role::Active, ordinal, &shape));
        let standbys = (0..MAX_STANDBYS).map(|ordinal| Machine::new(Role::Standby, ordinal, &shape));
        let machines = active.chain(standbys).map(Rc::new).collect();
        let (network, calls) = Network::new();
        let world = Rc::new(Self {
            size: shape.size.into(),
            shape,
            machines,
            network,
            zookeeper: ZooKeeper::new(),
            leader: controller::Host::new(false),
            backup: controller::Host::new(true),
            layout: None.into(),
            ledger: Ledger::new().into(),
            linearizable: Default::default(),
            prepared: Default::default(),
        });
        CURRENT.set(Rc::downgrade(&world));
        scheduler::spawn_in(Process::OUTSIDE, network::run(world.clone(), calls));
        scheduler::spawn_in(Process::OUTSIDE, world.clone().supervise());
        world
    }

    pub fn machine(&self, name: &str) -> Option<&Rc<Machine>> {
        self.machines.iter().find(|machine| machine.id.as_str() == name)
    }

    pub fn node(&self, id: &MemberId) -> Option<Rc<Node>> {
        self.machine(id.as_str())?.node()
    }

    pub fn running(&self) -> Vec<&Rc<Machine>> {
        self.machines.iter().filter(|machine| machine.node().is_some()).collect()
    }

    pub fn members(&self) -> Vec<&Rc<Machine>> {
        self.machines.iter().filter(|machine| self.is_member(machine)).collect()
    }

    pub fn is_member(&self, machine: &Machine) -> bool {
        self.layout.borrow().as_ref().is_some_and(|layout| layout.members.contains_key(&machine.id))
    }

    pub fn leader_finds_up(&self, id: &MemberId) -> bool {
        self.leader.reports.borrow().members.get(id).is_some_and(|member| member.down.is_none())
    }

    /// Ends the run if `check` failed, unless messages are being garbled, when nothing is promised.
    pub fn require(&self, check: anyhow::Result<()>) {
        if !self.network.garbles.get() {
            scheduler::fail_unless(check);
        }
    }

    /// Called from inside the node, so the check waits until the node has let go of its locks.
    pub fn note_prepared(key: String, ballot: Stamp) {
        let world = Self::current();
        world.prepared.borrow_mut().entry(key).and_modify(|it| *it = it.clone().max(ballot.clone())).or_insert(ballot);
        scheduler::spawn_in(Process::OUTSIDE, async move { world.require(checks::check_promises_are_kept(&world)) });
    }

    pub fn latency(&self) -> Duration {
        millis(1..self.shape.max_latency_ms + 1)
    }

    pub fn spec(&self) -> Spec {
        let Size { active, factor, prefetch, rejoin, .. } = self.size.get();
        let asking = |role| self.wanted().filter(move |it| it.profile.asks == role).map(|it| it.id.clone()).collect();
        let roster = Roster { active: asking(Role::Active), standby: asking(Role::Standby) };
        Spec {
            replicas: active,
            replication_factor: factor,
            prefetch,
            rejoin,
            rebalance: true,
            heartbeat_timeout: self.shape.heartbeat_timeout,
            restoring: false,
            roster: self.shape.has_roster.then_some(roster),
        }
    }

    fn wanted(&self) -> impl Iterator<Item = &Rc<Machine>> {
        let size = self.size.get();
        self.machines[..size.active].iter().chain(&self.machines[MAX_ACTIVE..][..size.standbys])
    }

    async fn supervise(self: Rc<Self>) {
        loop {
            self.zookeeper.expire_sessions(self.shape.heartbeat_timeout);
            self.machines.iter().for_each(|machine| self.look_after(machine));
            self.leader.look_after(&self);
            if self.shape.has_roster {
                self.backup.look_after(&self);
            }
            self.require(checks::check_promises_are_kept(&self));
            sleep(SUPERVISE_EVERY).await;
        }
    }

    fn look_after(self: &Rc<Self>, machine: &Rc<Machine>) {
        // As the operator does, a member is stopped only once it has left the layout.
        let is_wanted = self.is_member(machine) || self.wanted().any(|wanted| wanted.id == machine.id);
        if machine.volume.has_failed() {
            trace::count("crashed_while_writing", 1);
            machine.volume.fail_after(None);
            machine.keep_down(millis(0..3_000));
            return self.crash(machine, chance(70));
        }
        match machine.node() {
            Some(node) if node.has_ended.get() => machine.kill(),
            Some(node) if !is_wanted => node.stop(),
            None if is_wanted && machine.down_until.get() <= Instant::now() => match machine.start(self) {
                Ok(()) | Err(storage::Error::DiskFull) => {}
                Err(_) if machine.volume.has_failed() => {}
                Err(error) => scheduler::fail_unless(Err(anyhow::anyhow!("{} cannot start: {error}", machine.id))),
            },
            _ => {}
        }
    }

    pub fn crash(&self, machine: &Machine, loses_power: bool) {
        machine.kill();
        if loses_power {
            machine.has_power.set(false);
            machine.volume.lose_power();
        }
        if (loses_power || machine.volume.has_unwritten_bytes()) && !self.shape.storage.sync_interval.is_zero() {
            self.ledger.borrow_mut().note_loss(self, &machine.id);
        }
    }
}

//! ZooKeeper as its clients see it, and a node's session with it.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    rc::Rc,
    time::Duration,
};

use tokio::{
    sync::watch,
    time::{Instant, sleep, sleep_until},
};
use understudy_cluster::{Layout, MemberId, planner::Seen, znode::Heartbeat};

use crate::{
    checks,
    machine::{Machine, Node},
    trace,
    world::World,
};

const HEARTBEATS_PER_TIMEOUT: u32 = 4;

pub struct ZooKeeper {
    pub znodes: RefCell<Seen>,
    /// When each heartbeat's session was last heard from.
    sessions: RefCell<BTreeMap<MemberId, Instant>>,
    writes: Cell<i64>,
    pub down_until: Cell<Instant>,
    pub cut_off_until: RefCell<BTreeMap<MemberId, Instant>>,
    /// Fires for the layout, and when a heartbeat comes or goes.
    membership_watch: watch::Sender<()>,
    pub any_watch: watch::Sender<()>,
}

impl ZooKeeper {
    pub fn new() -> Self {
        let (znodes, sessions, writes, cut_off_until, membership_watch, any_watch) = Default::default();
        Self { znodes, sessions, writes, down_until: Instant::now().into(), cut_off_until, membership_watch, any_watch }
    }

    pub fn set_layout(&self, layout: Layout) {
        self.znodes.borrow_mut().layout = Some(layout);
        self.fire_watches();
    }

    pub fn lose_data(&self) {
        self.znodes.take();
        self.sessions.take();
        self.fire_watches();
    }

    pub fn end_session(&self, id: &MemberId) {
        self.sessions.borrow_mut().remove(id);
        self.znodes.borrow_mut().heartbeats.remove(id);
        self.fire_watches();
    }

    /// A server that was down gives each session a whole timeout to come back.
    pub fn expire_sessions(&self, timeout: Duration) {
        let is_expired = |heard: &Instant| *heard.max(&self.down_until.get()) + timeout <= Instant::now();
        let sessions = self.sessions.borrow().clone();
        for (id, _) in sessions.iter().filter(|(_, heard)| is_expired(heard)) {
            trace::count("session_expired", 1);
            self.end_session(id);
        }
    }

    fn beat(&self, heartbeat: Heartbeat) {
        let (id, mut znodes) = (heartbeat.node_id.clone(), self.znodes.borrow_mut());
        let before = znodes.heartbeats.get(&id).map(|(before, _)| (before.volume, before.incarnation));
        // A node takes over only the znode that was written from its own volume.
        if before.is_some_and(|(volume, _)| volume != heartbeat.volume) {
            return;
        }
        if before != Some((heartbeat.volume, heartbeat.incarnation)) {
            self.membership_watch.send_replace(());
        }
        self.writes.set(self.writes.get() + 1);
        self.sessions.borrow_mut().insert(id.clone(), Instant::now());
        znodes.heartbeats.insert(id, (heartbeat, self.writes.get()));
        self.any_watch.send_replace(());
    }

    fn fire_watches(&self) {
        self.membership_watch.send_replace(());
        self.any_watch.send_replace(());
    }

    async fn reach(&self, world: &World, id: &MemberId) {
        sleep(world.latency()).await;
        loop {
            let until = self.cut_off_until.borrow().get(id).copied().max(Some(self.down_until.get()));
            let Some(until) = until.filter(|until| *until > Instant::now()) else { return };
            sleep_until(until).await;
        }
    }
}

/// Does for a node what `membership::Presence` does: reads addresses and the layout, and writes its heartbeat.
pub async fn keep_present(world: Rc<World>, machine: Rc<Machine>, node: Rc<Node>) {
    let (zookeeper, replica) = (&world.zookeeper, node.replica());
    let (mut watch, mut standing) = (zookeeper.membership_watch.subscribe(), replica.watch_standing());
    let (mut is_stale, mut published) = (true, None);
    loop {
        if is_stale {
            zookeeper.reach(&world, &machine.id).await;
            watch.mark_unchanged();
            let Seen { layout, heartbeats, .. } = &*zookeeper.znodes.borrow();
            let others = heartbeats.iter().filter(|(id, _)| **id != machine.id);
            others.for_each(|(id, (heartbeat, _))| replica.learn_addresses(id, &heartbeat.addresses));
            published = layout.as_ref().map(|layout| layout.version);
            layout.iter().for_each(|layout| replica.offer_layout(layout.clone()));
        }
        standing.mark_unchanged();
        let heartbeat = machine.profile.heartbeat(&node.coordinator, published);
        world.require(checks::check_heartbeat(&heartbeat));
        zookeeper.reach(&world, &machine.id).await;
        zookeeper.beat(heartbeat);
        is_stale = tokio::select! {
            biased;
            _ = watch.changed() => true,
            _ = standing.changed() => false,
            () = sleep(world.shape.heartbeat_timeout / HEARTBEATS_PER_TIMEOUT) => false,
        };
    }
}

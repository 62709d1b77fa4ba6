//! Runs the real controller, and under an operator a backup beside it, and checks the layouts that they publish.

use std::{
    cell::{Cell, RefCell},
    sync::Arc,
    time::Duration,
};

use tokio::{
    sync::{mpsc, watch},
    time::Instant,
};
use understudy_cluster::{
    Layout, LayoutVersion,
    controller::{Controller, Report, send_if_changed},
    layout::Reason,
    planner::Inputs,
};

use crate::{
    checks,
    scheduler::{self, Process},
    trace,
    world::World,
    zookeeper::Connector,
};

pub struct Host {
    is_backup: bool,
    running: RefCell<Option<(Process, watch::Sender<Inputs>)>>,
    down_until: Cell<Instant>,
    pub reports: watch::Sender<Report>,
}

impl Host {
    pub fn new(is_backup: bool) -> Self {
        Self { is_backup, running: None.into(), down_until: Instant::now().into(), reports: watch::Sender::default() }
    }

    pub fn kill(&self, down_for: Duration) {
        self.running.take().into_iter().for_each(|(process, _)| scheduler::kill(process));
        self.reports.send_replace(Report::default());
        self.down_until.set(Instant::now() + down_for);
    }

    pub fn freeze(&self, until: Instant) {
        self.running.borrow().iter().for_each(|(process, _)| scheduler::freeze(*process, until));
    }

    /// Starts it if it is due, and tells it what the operator would.
    pub fn look_after(&self, world: &World) {
        let mut inputs = Inputs { is_backup: self.is_backup, ..Inputs::from(world.spec()) };
        let exited =
            world.machines.iter().filter(|it| world.shape.has_roster && !self.is_backup && it.node().is_none());
        inputs.pod_faults = exited.map(|machine| (machine.id.clone(), Reason::ContainerExited)).collect();
        match &mut *self.running.borrow_mut() {
            Some((_, sender)) => drop(send_if_changed(sender, inputs)),
            running if self.down_until.get() <= Instant::now() => *running = Some(self.start(inputs)),
            None => {}
        }
    }

    fn start(&self, inputs: Inputs) -> (Process, watch::Sender<Inputs>) {
        let name = if self.is_backup { "backup" } else { "leader" };
        let zookeeper = Arc::new(Connector { name: name.into(), session_timeout: inputs.spec.heartbeat_timeout });
        let ((sender, inputs), (events, mut story)) = (watch::channel(inputs), mpsc::channel(16));
        let controller =
            Controller { zookeeper, inputs, reports: self.reports.clone(), events, clock: trace::elapsed_ms };
        let process = scheduler::launch(name, |process| process);
        scheduler::spawn_in(process, controller.run());
        let mut reports = self.reports.subscribe();
        scheduler::spawn_in(process, async move {
            while let Some(event) = story.recv().await {
                trace::count(&format!("{:?}", event.kind), 1);
                trace::count(&format!("published_by_{name}"), 1);
            }
        });
        scheduler::spawn_in(process, async move {
            let mut last = None;
            while reports.changed().await.is_ok() {
                let hold = reports.borrow().hold.clone();
                if let Some(hold) = hold.as_ref().filter(|_| hold != last) {
                    trace::note(format_args!("{}", hold.message));
                    trace::count(&format!("{:?}", hold.kind), 1);
                }
                last = hold;
            }
        });
        (process, sender)
    }
}

/// Without a roster, only the administrator can know that new nodes are not all there is.
pub fn would_need_an_administrator(world: &World, layout: &Layout) -> bool {
    let is_missed = |earlier: &Layout| earlier.members.keys().any(|id| !world.leader_finds_up(id));
    layout.version == LayoutVersion { epoch: 1, version: 1 }
        && !world.shape.has_roster
        && world.layout.borrow().as_ref().is_some_and(is_missed)
}

pub fn note_published(world: &World, layout: &Layout) {
    trace::note(format_args!("layout {} is published", layout.version));
    world.require(checks::check_layout(layout));
    for handover in layout.handovers.iter().filter(|handover| handover.layout_version == layout.version.version) {
        trace::count(&format!("handover_{}", handover.reason), 1);
    }
    let before = world.layout.replace(Some(layout.clone()));
    for (before, id) in before.iter().flat_map(|before| before.members.keys().map(move |id| (before, id))) {
        if !layout.members.contains_key(id) && (!world.leader_finds_up(id) || before.is_written_off(id)) {
            world.ledger.borrow_mut().note_given_up(world, id, layout.version);
        }
    }
}

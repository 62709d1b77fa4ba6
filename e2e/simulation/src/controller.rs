//! Runs the planner against the simulated ZooKeeper, as `cluster::controller` does against a real one.

use std::{collections::BTreeMap, rc::Rc, time::Duration};

use tokio::time::{Instant, sleep, sleep_until, timeout};
use understudy_cluster::{
    Layout,
    layout::Reason,
    planner::{EventKind, Observer, Plan, Step, View, plan},
};

use crate::{chance, checks, millis, trace, world::World};

const TICK: Duration = Duration::from_millis(200);

pub async fn run(world: Rc<World>) {
    let (zookeeper, began) = (&world.zookeeper, Instant::now());
    let mut watch = zookeeper.any_watch.subscribe();
    let (mut observer, mut connected_at) = (Observer::default(), began);
    loop {
        let away_until = zookeeper.down_until.get().max(world.controller_down_until.get());
        if away_until > Instant::now() {
            sleep_until(away_until).await;
            (observer, connected_at) = (Observer::default(), Instant::now());
            continue;
        }
        let (spec, now_ms) = (world.spec(), began.elapsed().as_millis() as u64);
        let exited = world.machines.iter().filter(|machine| spec.roster.is_some() && machine.node().is_none());
        let faults: BTreeMap<_, _> = exited.map(|machine| (machine.id.clone(), Reason::ContainerExited)).collect();
        watch.mark_unchanged();
        let view =
            observer.view(&zookeeper.znodes.borrow(), &faults, spec.heartbeat_timeout, connected_at.elapsed(), now_ms);
        let plan = plan(&spec, &view);
        match &plan {
            Plan::Publish(step) => {
                // The world moves on between a decision and its write.
                sleep(if chance(5) { millis(50..400) } else { world.latency() }).await;
                publish(&world, &view, step);
            }
            Plan::Refuse { asked_by, .. } => drop(zookeeper.znodes.borrow_mut().requests.remove(asked_by)),
            Plan::Wait(hold) if *world.plan.borrow() != plan => {
                trace::note(format_args!("{}", hold.message));
                trace::count(&format!("{:?}", hold.kind), 1);
            }
            Plan::Wait(_) | Plan::Idle => {}
        }
        world.plan.replace(plan);
        timeout(TICK, watch.changed()).await.ok();
        sleep(millis(1..60)).await;
    }
}

/// A compare-and-set.
fn publish(world: &World, view: &View, step: &Step) {
    let zookeeper = &world.zookeeper;
    if zookeeper.znodes.borrow().layout != view.layout {
        return;
    }
    let Step { layout, event, grants, .. } = step;
    // Without a roster, only the administrator can know that new nodes are not all there is.
    let is_missed = |earlier: &Layout| earlier.members.keys().any(|id| view.heartbeat(id).is_none());
    if event.kind == EventKind::LayoutCreated
        && !world.shape.has_roster
        && world.layout.borrow().as_ref().is_some_and(is_missed)
    {
        return;
    }
    trace::note(format_args!("layout {}: {:?}: {}", layout.version, event.kind, event.message));
    trace::count(&format!("{:?}", event.kind), 1);
    world.require(checks::check_layout(layout));
    let before = world.layout.replace(Some(layout.clone()));
    for (before, id) in before.iter().flat_map(|before| before.members.keys().map(move |id| (before, id))) {
        if !layout.members.contains_key(id) && (!view.is_up(id) || before.is_written_off(id)) {
            world.ledger.borrow_mut().note_given_up(world, id, layout.version);
        }
    }
    if let Some(asked_by) = grants {
        zookeeper.znodes.borrow_mut().requests.remove(asked_by);
    }
    zookeeper.set_layout(layout.clone());
}

use understudy_cluster::{
    PartitionSet, Role,
    layout::{Duty, Reason},
    planner::{EventKind::*, HoldKind::*, Rejoin},
};

use super::world::*;

#[test]
fn the_standby_takes_the_slot_of_a_dead_member_which_returns_as_the_standby() {
    let mut world = World::settled(3, 1);
    world.kill("n1");

    // The order and the layout that backs it are one step. The old placement stays beside the new.
    let step = world.publishes(FailoverStarted);
    let order = step.promotion.unwrap();
    assert_eq!((order.node_id, order.slot, order.replaces), (id("s0"), 1, id("n1")));
    assert_eq!((order.layout_version, order.reason), (step.layout.version.version, Reason::HeartbeatLost));
    assert_eq!((step.layout.role_of(&id("s0")), step.layout.current.slot_of(&id("n1"))), (Role::Active, Some(1)));

    // What the standby reported under the old layout proves nothing, and neither does taking the new one.
    ["n0", "n2"].into_iter().for_each(|name| world.catch_up(name));
    assert_eq!(world.holds(CatchingUp), "waiting for s0 to catch up");
    world.acknowledge("s0");
    world.holds(CatchingUp);

    world.catch_up("s0");
    world.publishes(FailoverCompleted);
    assert!(world.layout().is_settled() && world.layout().last_failover().unwrap().completed_at.is_some());

    world.start("n1");
    assert_eq!(world.settle(), []);
    assert_eq!((world.active().as_str(), world.duty("n1")), ("n0, s0, n2", Some(Duty::Mirror)));
}

#[test]
fn a_deleted_pod_an_exited_container_and_a_stopping_node_fail_over_without_any_wait() {
    for reason in [Reason::PodDeleted, Reason::ContainerExited, Reason::Stopping] {
        let mut world = World::settled(3, 1);
        world.restart_controller();
        match reason {
            Reason::Stopping => world.report("n0", |heartbeat| heartbeat.stopping = true),
            _ => world.pod_faults = [(id("n0"), reason)].into(),
        }
        assert_eq!(world.publishes(FailoverStarted).promotion.unwrap().reason, reason);
    }
}

#[test]
fn a_frozen_member_is_replaced_when_its_heartbeat_is_as_old_as_the_timeout() {
    let mut world = World::settled(3, 1);
    world.freeze("n2");
    world.pass(TIMEOUT * 3 / 4);
    world.is_idle();
    world.pass(TIMEOUT / 4);
    world.publishes(FailoverStarted);
}

#[test]
fn a_new_controller_finishes_a_failover_and_does_not_start_it_again() {
    let mut world = World::settled(3, 2);
    world.kill("n1");
    world.publishes(FailoverStarted);
    world.restart_controller();
    assert_eq!(world.settle(), [FailoverCompleted]);
    assert_eq!(world.layout().handovers.len(), 1);
}

#[test]
fn a_standby_with_the_data_is_preferred_and_then_one_in_the_same_zone() {
    let promoted = |s1_has_data: bool| {
        let mut world = World::empty(3);
        for (name, zone) in [("n0", "a"), ("n1", "b"), ("n2", "c"), ("s0", "a"), ("s1", "b"), ("s2", "c")] {
            world.start_in(name, zone);
        }
        world.pass(TIMEOUT);
        world.settle();
        if !s1_has_data {
            world.report("s1", |heartbeat| heartbeat.progress.complete = PartitionSet::NONE);
        }
        world.kill("n1");
        world.publishes(FailoverStarted).promotion.unwrap().node_id
    };
    assert_eq!(promoted(true), id("s1"));
    assert_ne!(promoted(false), id("s1"));
}

#[test]
fn a_spare_holds_nothing_until_it_is_promoted() {
    let mut world = World::settled(5, 1);
    world.spec.prefetch = false;
    assert_eq!(world.settle(), [MembersChanged]);
    assert_eq!(world.layout().held_by(&id("s0")), PartitionSet::NONE);

    let slot = world.layout().held_by(&id("n3"));
    world.kill("n3");
    assert_eq!(world.settle(), [FailoverStarted, FailoverCompleted]);
    assert_eq!((world.layout().held_by(&id("s0")), world.duty("n3")), (slot, Some(Duty::Spare)));
}

#[test]
fn a_standby_that_dies_while_it_is_promoted_is_replaced_in_the_same_change() {
    let mut world = World::settled(3, 2);
    world.kill("n1");
    world.publishes(FailoverStarted);
    world.kill("s0");
    assert_eq!(world.settle(), [FailoverStarted, FailoverCompleted]);
    assert_eq!(world.active(), "n0, s1, n2");
}

#[test]
fn with_rejoin_active_a_member_takes_its_slot_back_once_it_has_caught_up() {
    let mut world = World::settled(3, 2);
    world.spec.rejoin = Rejoin::Active;

    // The slot is remembered as n1's through a second failover.
    for dead in ["n1", "s0"] {
        world.kill(dead);
        world.settle();
    }
    world.start("s0");
    assert_eq!(world.settle(), []);

    world.start("n1");
    world.acknowledge("n1");
    world.is_idle();
    assert_eq!(world.settle(), [SwitchoverStarted, SwitchoverCompleted]);
    assert_eq!((world.active().as_str(), world.duty("s1")), ("n0, n1, n2", Some(Duty::Mirror)));
    assert_eq!(world.layout().last_failover().unwrap().to, id("s1"), "a failback is no failover");
}

#[test]
fn a_slot_is_not_held_for_a_member_that_has_another() {
    let mut world = World::settled(3, 1);
    // n0 ends up in n1's slot, and s0 in the one that was n0's.
    for dead in ["n0", "n1"] {
        world.kill(dead);
        world.settle();
        world.start(dead);
        world.settle();
    }
    world.kill("s0");
    world.settle();
    let slots = &world.layout().current.slots;
    let taken_over = slots.iter().find(|slot| slot.member == id("n1")).unwrap();
    assert_eq!(taken_over.held_for, Some(id("s0")));
}

#[test]
fn the_layout_does_not_grow_with_the_number_of_failovers() {
    let mut world = World::settled(3, 1);
    for _ in 0..15 {
        let victim = world.layout().current.slots[0].member.to_string();
        world.kill(&victim);
        assert_eq!(world.settle(), [FailoverStarted, FailoverCompleted]);
        world.start(&victim);
    }
    assert_eq!(world.layout().handovers.len(), 10);
}

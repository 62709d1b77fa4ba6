//! Slots that a failover has left on the wrong machine.

use std::time::Duration;

use understudy_cluster::{
    failure_domain,
    layout::Reason,
    planner::{EventKind::*, HoldKind::*, Plan},
};

use super::{requests::switchover, world::*};

const SECOND: Duration = Duration::from_secs(1);

fn vital(world: &World) -> String {
    failure_domain::list(&world.layout().target().single_points_of_failure())
}

fn fail_and_return(world: &mut World, name: &str) {
    world.kill(name);
    assert_eq!(world.settle(), [FailoverStarted, FailoverCompleted]);
    world.start(name);
    world.all_catch_up();
}

/// Returns the seconds that it took to begin.
fn wait_for_rebalance(world: &mut World) -> u64 {
    let seconds = (0..60).find(|_| {
        let has_begun = matches!(world.step(), Plan::Publish(step) if step.promotion.as_ref().is_some_and(|it| it.reason == Reason::Rebalance));
        if !has_begun {
            world.pass(SECOND);
        }
        has_begun
    });
    assert_eq!(world.settle(), [SwitchoverCompleted]);
    seconds.expect("no rebalance began within a minute")
}

#[test]
fn a_member_that_returns_to_a_machine_of_its_own_gets_its_slot_back() {
    let mut world = on_machines("abc", "a");
    fail_and_return(&mut world, "n1");
    assert_eq!(vital(&world), "the machine a");
    assert!(world.holds(Rebalancing).starts_with("n1 is better placed than s0"));
    assert_eq!(wait_for_rebalance(&mut world), 5);
    assert_eq!((world.active().as_str(), vital(&world).as_str()), ("n0, n1, n2", ""));
    assert_eq!(world.layout().last_failover().unwrap().from, id("n1"));
    world.pass(PATIENCE);
    world.is_idle();
}

#[test]
fn zones_count_before_machines() {
    let mut world = on_machines("abc", "d");
    for (name, zone) in [("n0", "x"), ("n1", "y"), ("n2", "z"), ("s0", "x")] {
        world.start_in(name, zone);
    }
    assert_eq!(world.settle(), [MembersChanged]);
    fail_and_return(&mut world, "n2");
    assert_eq!(vital(&world), "the zone x");
    wait_for_rebalance(&mut world);
    assert_eq!(vital(&world), "");
}

#[test]
fn a_standby_that_is_no_better_placed_stays_one() {
    for (active, standby) in [("abc", "b"), ("abc", "d"), ("aaa", "a")] {
        let mut world = on_machines(active, standby);
        fail_and_return(&mut world, "n1");
        world.pass(PATIENCE);
        world.is_idle();
    }
}

#[test]
fn a_standby_that_has_not_caught_up_is_waited_for() {
    let mut world = on_machines("abc", "a");
    fail_and_return(&mut world, "n1");
    world.report("n1", |heartbeat| heartbeat.progress.caught_up = false);
    world.pass(PATIENCE * 5);
    world.holds(Rebalancing);
}

#[test]
fn a_member_that_keeps_failing_waits_longer_each_time_but_never_a_minute() {
    let mut world = on_machines("abc", "a");
    let waits = [(); 5].map(|()| {
        fail_and_return(&mut world, "n1");
        wait_for_rebalance(&mut world)
    });
    assert_eq!(waits, [5, 10, 20, 40, 40]);
}

#[test]
fn a_controller_that_keeps_stalling_still_rebalances() {
    let mut world = on_machines("abc", "a");
    fail_and_return(&mut world, "n1");
    world.holds(Rebalancing);
    for _ in 0..2 {
        world.pass(2 * SECOND);
        world.stall_controller();
        world.holds(Rebalancing);
    }
    assert_eq!(wait_for_rebalance(&mut world), 1);
}

#[test]
fn a_standby_that_froze_during_a_stall_of_the_controller_gets_no_slot() {
    let mut world = on_machines("abc", "a");
    fail_and_return(&mut world, "n1");
    world.holds(Rebalancing);
    world.pass(4 * SECOND);
    world.freeze("n1");
    world.stall_controller();
    world.pass(SECOND);
    world.holds(Rebalancing);
    world.pass(PATIENCE);
    world.is_idle();
}

#[test]
fn the_spec_can_turn_it_off() {
    let mut world = on_machines("abc", "a");
    world.spec.rebalance = false;
    fail_and_return(&mut world, "n1");
    world.pass(PATIENCE);
    world.is_idle();
}

#[test]
fn a_switchover_is_not_undone_however_many_failovers_follow() {
    let mut world = on_machines("abc", "ac");
    world.ask(switchover("n1", Some("s0")));
    assert_eq!(world.settle(), [SwitchoverStarted, SwitchoverCompleted]);
    for name in ["n2", "s1"].repeat(8) {
        // The member that was switched out is away for the failover, so that it is not the one to be promoted.
        world.kill("n1");
        fail_and_return(&mut world, name);
        world.start("n1");
        world.pass(PATIENCE * 3);
        assert_eq!(world.settle(), []);
    }
    assert_eq!((world.active().as_str(), world.layout().handovers.len()), ("n0, s0, n2", 11));
}

#[test]
fn a_failover_takes_the_best_placed_standby() {
    let mut world = on_machines("abc", "ad");
    world.kill("n1");
    assert_eq!(world.promotes(), "s1 for n1: HeartbeatLost");
}

#[test]
fn a_member_that_names_no_machine_is_not_taken_to_have_one_of_its_own() {
    let mut world = on_machines("aaa", "a");
    world.report("s0", |heartbeat| heartbeat.machine = None);
    world.pass(PATIENCE);
    world.is_idle();
}

/// A ring of four whose failover has put two slots on the machine a.
fn displaced() -> World {
    let mut world = on_machines("abcd", "a");
    world.kill("n1");
    world.publishes(FailoverStarted);
    world.all_catch_up();
    world.publishes(FailoverCompleted);
    assert_eq!(vital(&world), "the machine a");
    assert!(world.holds(Rebalancing).contains("for n1 to return"));
    world
}

#[test]
fn a_larger_ring_moves_no_partition_for_a_member_that_is_soon_back() {
    let mut world = displaced();
    world.pass(PATIENCE * 5);
    world.holds(Rebalancing);
    world.start("n1");
    world.all_catch_up();
    wait_for_rebalance(&mut world);
    assert_eq!((world.active().as_str(), vital(&world).as_str()), ("n0, n1, n2, n3", ""));
}

#[test]
fn a_larger_ring_moves_partitions_off_a_shared_machine_if_the_member_stays_away() {
    let mut world = displaced();
    world.pass(PATIENCE * 6);
    assert_eq!(world.settle(), [RescaleStarted, RescaleCompleted]);
    assert_eq!(vital(&world), "");
    world.start("n1");
    world.all_catch_up();
    world.pass(PATIENCE);
    assert_eq!(world.settle(), [SwitchoverStarted, SwitchoverCompleted, RescaleStarted, RescaleCompleted]);
    assert_eq!(world.active(), "n0, n1, n2, n3");
}

#[test]
fn a_displaced_slot_goes_back_to_a_member_that_is_no_better_placed() {
    let mut world = on_machines("aabbc", "c");
    let before = world.layout().current.clone();
    world.kill("n0");
    world.publishes(FailoverStarted);
    world.all_catch_up();
    world.publishes(FailoverCompleted);
    world.start("n0");
    world.all_catch_up();
    wait_for_rebalance(&mut world);
    assert_eq!(world.layout().current, before);
}

#[test]
fn a_standby_that_never_catches_up_does_not_keep_partitions_on_a_shared_machine() {
    let mut world = displaced();
    world.start("n1");
    world.pass(PATIENCE * 5);
    world.holds(Rebalancing);
    world.pass(PATIENCE);
    world.publishes(RescaleStarted);
}

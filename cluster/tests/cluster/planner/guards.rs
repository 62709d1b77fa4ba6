//! The failovers that must not happen.

use understudy_cluster::{
    ClusterId,
    planner::{EventKind::*, HoldKind::*},
};

use super::world::*;

#[test]
fn a_dead_standby_promotes_nothing() {
    let mut world = World::settled(3, 2);
    world.kill("s0");
    world.pass(PATIENCE);
    world.is_idle();
}

#[test]
fn without_a_free_standby_the_slot_waits_for_its_member() {
    let mut world = World::settled(3, 1);
    ["s0", "n1"].into_iter().for_each(|name| world.kill(name));
    world.pass(PATIENCE);
    assert!(world.holds(NoStandby).starts_with("n1 is down"));
    world.start("n1");
    assert_eq!(world.settle(), []);
}

#[test]
fn a_controller_that_just_connected_gives_members_one_timeout_to_show_up() {
    let mut world = World::settled(3, 1);
    world.restart_controller();
    world.kill("n1");
    world.pass(TIMEOUT * 3 / 4);
    assert!(world.holds(UntrustedView).contains("just connected"));
    world.pass(TIMEOUT / 4);
    world.publishes(FailoverStarted);
}

#[test]
fn when_most_members_go_at_once_the_slowest_to_return_is_not_replaced() {
    let mut world = World::settled(3, 1);
    ["n0", "n1", "n2"].into_iter().for_each(|name| world.kill(name));
    world.pass(PATIENCE);
    assert!(world.holds(UntrustedView).contains("most members"));

    ["n0", "n1"].into_iter().for_each(|name| world.start(name));
    world.pass(TIMEOUT);
    world.holds(UntrustedView);

    // It is replaced if it stays away after the others are back.
    world.pass(TIMEOUT);
    world.publishes(FailoverStarted);
}

#[test]
fn a_member_that_stops_just_after_a_mass_outage_is_replaced_at_once() {
    let mut world = World::settled(3, 1);
    ["n0", "n1", "n2"].into_iter().for_each(|name| world.kill(name));
    world.holds(UntrustedView);
    ["n0", "n1", "n2"].into_iter().for_each(|name| world.start(name));
    world.pass(TIMEOUT / 2);
    world.report("n1", |heartbeat| heartbeat.stopping = true);
    world.publishes(FailoverStarted);
}

#[test]
fn a_member_with_a_wrong_clock_is_not_taken_for_dead() {
    let mut world = World::settled(3, 1);
    world.report("n0", |heartbeat| heartbeat.timestamp = 0);
    world.report("n1", |heartbeat| heartbeat.timestamp = u64::MAX);
    world.pass(PATIENCE);
    world.is_idle();
}

#[test]
fn a_volume_of_another_cluster_is_never_promoted() {
    let mut world = World::settled(3, 1);
    world.report("s0", |heartbeat| heartbeat.cluster_id = Some(ClusterId(7)));
    world.kill("n1");
    world.holds(NoStandby);
}

#[test]
fn a_failover_does_not_end_while_too_few_old_owners_are_left() {
    let mut world = World::settled(3, 2);
    ["n1", "n2"].into_iter().for_each(|name| world.kill(name));
    world.publishes(FailoverStarted);
    world.publishes(FailoverStarted);

    // One owner of three may have missed a quorum write, so nobody can catch up from it alone.
    ["n0", "s0", "s1"].into_iter().for_each(|name| world.acknowledge(name));
    world.pass(PATIENCE);
    assert!(world.holds(TooFewOwners).contains("n1, n2"));

    world.start("n2");
    assert_eq!(world.settle(), [FailoverCompleted]);
    assert_eq!(world.active(), "n0, s0, s1");
}

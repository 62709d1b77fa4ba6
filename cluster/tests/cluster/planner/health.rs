//! Members whose heartbeats go on, or have yet to lapse, although they cannot serve.

use understudy_cluster::{
    Incarnation,
    layout::Duty,
    planner::{EventKind::*, HoldKind::*},
    znode::Unreachable,
};

use super::world::*;

fn refused(world: &mut World, reporters: &[&str], member: &str, run: u64) {
    let report = Unreachable { silent_ms: 0, refused: Some(Incarnation(run)) };
    reporters
        .iter()
        .for_each(|name| world.report(name, |heartbeat| heartbeat.unreachable.extend([(id(member), report)])));
}

#[test]
fn a_member_whose_disk_stalls_is_replaced_and_is_not_promoted_until_it_answers() {
    let mut world = World::settled(3, 1);
    world.report("n1", |heartbeat| heartbeat.disk_stalled = true);
    assert_eq!(world.promotes(), "s0 for n1: DiskStalled");
    world.settle();

    world.kill("n2");
    world.holds(NoStandby);
    world.report("n1", |heartbeat| heartbeat.disk_stalled = false);
    assert_eq!(world.promotes(), "n1 for n2: HeartbeatLost");
}

#[test]
fn storage_that_stalls_under_most_members_replaces_none() {
    let mut world = World::settled(3, 1);
    ["n0", "n1", "n2"].into_iter().for_each(|name| world.report(name, |heartbeat| heartbeat.disk_stalled = true));
    world.holds(UntrustedView);
}

#[test]
fn a_member_that_reaches_no_peer_is_replaced_after_the_timeout() {
    let mut world = World::settled(3, 1);
    world.miss(&["n1"], &["n0", "n2", "s0"], TIMEOUT * 3 / 4);
    world.is_idle();
    world.miss(&["n1"], &["n0", "n2", "s0"], TIMEOUT);
    assert_eq!(world.promotes(), "s0 for n1: CutOff");
}

#[test]
fn a_member_that_no_peer_reaches_is_replaced_though_it_says_nothing_of_it() {
    let mut world = World::settled(3, 1);
    world.miss(&["n0", "n2"], &["n1"], TIMEOUT);
    world.is_idle();
    world.miss(&["s0"], &["n1"], TIMEOUT);
    assert_eq!(world.promotes(), "s0 for n1: CutOff");
}

#[test]
fn one_bad_link_replaces_nobody() {
    for (replicas, one, other) in [(3, "n0", "n1"), (3, "n0", "s0"), (2, "n0", "n1"), (1, "n0", "s0")] {
        let mut world = World::settled(replicas, 1);
        world.split(&[one], &[other]);
        refused(&mut world, &[other], one, 1);
        world.pass(PATIENCE);
        world.is_idle();
    }
}

#[test]
fn a_split_with_no_majority_replaces_nobody() {
    let mut world = World::settled(4, 2);
    world.split(&["n0", "n1", "s0"], &["n2", "n3", "s1"]);
    world.pass(PATIENCE);
    world.is_idle();

    // Two owners of three are a majority, but their side has no standby.
    let mut world = World::settled(3, 1);
    world.split(&["n0", "n1"], &["n2", "s0"]);
    world.pass(PATIENCE);
    world.holds(NoStandby);
    world.heal();
    assert_eq!(world.settle(), []);
}

#[test]
fn only_a_standby_on_the_side_of_the_majority_is_promoted() {
    let mut world = World::settled(3, 2);
    world.split(&["n0", "n1", "s1"], &["n2", "s0"]);
    assert_eq!(world.promotes(), "s1 for n2: CutOff");
}

#[test]
fn dead_members_last_heartbeats_do_not_outvote_the_living() {
    let mut world = World::settled(3, 1);
    ["n0", "n1"].into_iter().for_each(|name| world.freeze(name));
    world.miss(&["n2", "s0"], &["n0", "n1"], TIMEOUT);
    world.restart_controller();
    world.pass(TIMEOUT / 2);
    assert!(world.view().is_up(&id("n2")));
    world.is_idle();
}

#[test]
fn a_controller_that_just_connected_takes_the_majoritys_word_for_a_dead_member() {
    let mut world = World::settled(3, 1);
    world.freeze("n1");
    world.miss(&["n0", "n2", "s0"], &["n1"], TIMEOUT);
    world.restart_controller();
    world.is_idle();
    world.pass(TIMEOUT / 4);
    assert_eq!(world.promotes(), "s0 for n1: HeartbeatLost");
}

#[test]
fn a_process_that_refuses_every_peer_is_replaced_at_once() {
    for (has_roster, reason) in [(false, "ProcessExited"), (true, "ContainerExited")] {
        let mut world = World::settled(3, 1);
        world.spec.roster = roster(&["n0", "n1", "n2"], &["s0"]).filter(|_| has_roster);
        world.freeze("n1");
        refused(&mut world, &["n0", "n2"], "n1", 1);
        world.is_idle();
        refused(&mut world, &["s0"], "n1", 1);
        assert_eq!(world.promotes(), format!("s0 for n1: {reason}"));
    }
}

#[test]
fn a_member_that_was_found_dead_stays_so_until_it_writes_a_heartbeat() {
    let mut world = World::settled(3, 1);
    world.freeze("s0");
    refused(&mut world, &["n0", "n1", "n2"], "s0", 1);
    assert!(!world.view().is_up(&id("s0")));
    world.heal();
    assert!(!world.view().is_up(&id("s0")));
    world.start("s0");
    assert!(world.view().is_up(&id("s0")));
}

#[test]
fn reports_of_an_earlier_run_do_not_count_against_a_member_that_has_restarted() {
    let mut world = World::settled(3, 1);
    world.report("n1", |heartbeat| (heartbeat.incarnation, heartbeat.uptime) = (Incarnation(2), 1));
    refused(&mut world, &["n0", "n2", "s0"], "n1", 1);
    world.is_idle();
    world.miss(&["n0", "n2", "s0"], &["n1"], PATIENCE);
    world.is_idle();
}

#[test]
fn without_prefetch_a_member_keeps_its_data_for_as_long_as_it_is_cut_off() {
    let mut world = World::settled(3, 1);
    world.spec.prefetch = false;
    world.settle();
    world.split(&["n1"], &["n0", "n2", "s0"]);
    assert_eq!(world.settle(), [FailoverStarted, FailoverCompleted]);
    assert_eq!(world.duty("n1"), Some(Duty::Mirror));
    world.kill("n1");
    world.is_idle();
    world.start("n1");
    world.report("n1", |heartbeat| (heartbeat.incarnation, heartbeat.uptime) = (Incarnation(2), 0));
    world.is_idle();

    world.heal();
    world.pass(TIMEOUT * 2);
    world.settle();
    assert_eq!(world.duty("n1"), Some(Duty::Spare));
}

#[test]
fn a_backup_fails_over_and_leaves_a_change_of_the_spec_to_the_leader() {
    let mut world = World::settled(4, 1);
    (world.is_backup, world.spec.replicas) = (true, 3);
    world.is_idle();
    world.kill("n1");
    assert_eq!(world.settle(), [FailoverStarted, FailoverCompleted]);
    assert_eq!(world.active(), "n0, s0, n2, n3");
}

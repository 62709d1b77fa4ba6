//! Full volumes, and new owners that do not catch up.

use std::time::Duration;

use understudy_cluster::planner::{EventKind::*, HoldKind::*};

use super::world::*;

fn set_volume(world: &mut World, name: &str, usable_mib: u64, is_full: bool) {
    world
        .report(name, |heartbeat| (heartbeat.progress.usable_bytes, heartbeat.disk_full) = (usable_mib << 20, is_full));
}

#[test]
fn a_full_member_is_replaced_only_by_a_standby_with_clearly_more_space() {
    let mut world = World::settled(3, 1);
    set_volume(&mut world, "n1", 1000, true);
    set_volume(&mut world, "s0", 1100, false);
    assert!(world.holds(DiskFull).contains("full on n1"));
    set_volume(&mut world, "s0", 2000, false);
    assert_eq!(world.promotes(), "s0 for n1: DiskFull");
}

#[test]
fn a_full_standby_is_not_promoted_until_it_has_room() {
    let mut world = World::settled(3, 1);
    set_volume(&mut world, "s0", 1000, true);
    world.kill("n2");
    assert!(world.holds(NoStandby).contains("s0 is full"));
    set_volume(&mut world, "s0", 1000, false);
    assert_eq!(world.promotes(), "s0 for n2: HeartbeatLost");
}

#[test]
fn a_change_waits_for_a_new_owner_that_gets_on_and_is_abandoned_for_one_that_stands_still() {
    let mut world = World::settled(3, 1);
    world.kill("n2");
    world.promotes();
    ["n0", "n1"].into_iter().for_each(|name| world.catch_up(name));
    world.acknowledge("s0");
    world.report("s0", |heartbeat| heartbeat.progress.caught_up = false);
    for step in [1, 2, 3, 4, 4] {
        world.report("s0", |heartbeat| heartbeat.progress.catch_up_steps = Some(step));
        world.holds(CatchingUp);
        world.pass(Duration::from_secs(40));
    }
    assert!(world.publishes(ChangeAbandoned).event.message.contains("s0 makes no progress"));
    world.publishes(MembersChanged);
    world.acknowledge("s0");
    world.holds(NoStandby);
    world.catch_up("s0");
    assert_eq!(world.promotes(), "s0 for n2: HeartbeatLost");
}

#[test]
fn a_standby_that_ran_out_of_room_is_tried_again_ever_more_seldom_or_once_it_has_grown() {
    let mut world = World::settled(3, 1);
    world.kill("n2");
    for timeouts in [5, 10, 20] {
        world.promotes();
        set_volume(&mut world, "s0", 100, true);
        world.publishes(ChangeAbandoned);
        world.publishes(MembersChanged);
        set_volume(&mut world, "s0", 100, false);
        world.pass(TIMEOUT * (timeouts - 1));
        world.holds(NoStandby);
        match timeouts {
            20 => set_volume(&mut world, "s0", 200, false),
            _ => world.pass(TIMEOUT),
        }
    }
    world.promotes();
}

#[test]
fn a_full_owner_that_gains_nothing_does_not_hold_a_change_up() {
    let mut world = World::settled(3, 1);
    set_volume(&mut world, "n0", 1000, true);
    world.kill("n2");
    world.promotes();
    world.acknowledge("n0");
    ["n1", "s0"].into_iter().for_each(|name| world.catch_up(name));
    world.publishes(FailoverCompleted);
}

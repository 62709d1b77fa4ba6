//! Which failed members the controller's report lets the operator take out of the Service.

use understudy_cluster::{
    controller::Report,
    planner::{HoldKind::UntrustedView, Plan},
};

use super::world::*;

fn is_certainly_down(world: &mut World, name: &str) -> bool {
    let report = Report::new(&world.spec.clone().into(), &world.view(), &Plan::Idle);
    let member = &report.members[&id(name)];
    member.down.is_some() && member.is_certain
}

#[test]
fn most_members_leave_the_service_once_a_quorum_of_every_partition_has_lost_them() {
    let mut world = on_machines("abca", "a");
    let gone = ["n0", "n3", "s0"];
    gone.into_iter().for_each(|name| world.kill(name));
    world.miss(&["n1"], &gone, TIMEOUT);
    world.miss(&["n2"], &gone, TIMEOUT * 3 / 4);
    assert!(!is_certainly_down(&mut world, "n0"));

    world.miss(&["n2"], &gone, TIMEOUT);
    assert!(is_certainly_down(&mut world, "n0") && is_certainly_down(&mut world, "n3"));
    world.holds(UntrustedView);
}

#[test]
fn most_members_stay_in_the_service_if_they_may_be_the_side_that_has_a_quorum() {
    let mut world = on_machines("abcd", "a");
    let gone = ["n0", "n3", "s0"];
    gone.into_iter().for_each(|name| world.kill(name));
    world.miss(&["n1", "n2"], &gone, PATIENCE);
    assert!(!is_certainly_down(&mut world, "n0"));
}

#[test]
fn heartbeats_from_before_the_controller_connected_take_nobody_out_of_the_service() {
    let mut world = World::settled(3, 1);
    world.kill("n0");
    world.miss(&["n1", "n2"], &["n0"], TIMEOUT);
    world.restart_controller();
    assert!(!is_certainly_down(&mut world, "n0"));
}

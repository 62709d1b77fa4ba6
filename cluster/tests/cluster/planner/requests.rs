use understudy_cluster::{
    PartitionSet,
    layout::{Duty, Reason},
    planner::{EventKind::*, HoldKind::*},
    znode::Action,
};

use super::world::*;

pub fn switchover(member: &str, to: Option<&str>) -> Action {
    Action::Switchover { member: id(member), to: to.map(id) }
}

pub fn accept_loss(members: &[&str]) -> Action {
    Action::AcceptLoss { members: members.iter().copied().map(id).collect() }
}

#[test]
fn a_switchover_swaps_two_healthy_members_and_is_not_undone() {
    let mut world = World::settled(3, 2);
    world.spec.rejoin = understudy_cluster::planner::Rejoin::Active;
    world.ask(switchover("n0", Some("s1")));
    let step = world.publishes(SwitchoverStarted);
    assert_eq!((step.grants, step.promotion.unwrap().reason), (Some(id("asker")), Reason::Switchover));
    assert_eq!(world.settle(), [SwitchoverCompleted]);
    assert_eq!((world.active().as_str(), world.duty("n0")), ("s1, n1, n2", Some(Duty::Mirror)));
    assert_eq!(world.layout().last_failover(), None);
}

#[test]
fn a_switchover_that_cannot_be_done_safely_is_refused_with_the_cause() {
    let mut world = World::settled(3, 1);
    assert_eq!(world.refuses(switchover("s0", None)), "s0 is not an active member");
    assert_eq!(world.refuses(switchover("n0", Some("n1"))), "n1 is not a live standby");
    world.kill("s0");
    assert_eq!(world.refuses(switchover("n0", None)), "no standby is free");
    world.start("s0");
    assert_eq!(world.refuses(switchover("n0", None)), "s0 has not caught up yet");

    world.catch_up("s0");
    world.ask(switchover("n0", None));
    world.publishes(SwitchoverStarted);
    assert!(world.refuses(switchover("n1", None)).contains("under way"));
}

#[test]
fn accepting_the_loss_of_two_owners_goes_on_with_the_survivor_and_the_standby() {
    let mut world = World::settled(3, 1);
    ["n1", "n2"].into_iter().for_each(|name| world.kill(name));
    world.publishes(FailoverStarted);
    world.holds(TooFewOwners);

    assert_eq!(world.refuses(accept_loss(&["n9"])), "n9 is not a member of this cluster");
    assert!(world.refuses(accept_loss(&["n0", "n1", "n2"])).starts_with("n0 is alive"));
    assert_eq!(world.refuses(accept_loss(&["n1"])), "n2 must be brought back or named too");

    world.ask(accept_loss(&["n1", "n2"]));
    world.publishes(LossAccepted);
    world.holds(CatchingUp);
    world.all_catch_up();
    world.publishes(FailoverCompleted);
    assert_eq!((world.active().as_str(), world.duty("n1"), world.duty("n2")), ("n0, s0", None, None));

    // New members then bring it back to its size.
    ["n3", "n4"].into_iter().for_each(|name| world.start(name));
    world.settle();
    assert_eq!((world.active().as_str(), world.duty("n3")), ("n0, s0, n4", Some(Duty::Mirror)));
}

#[test]
fn two_wiped_volumes_are_reported_until_their_loss_is_accepted() {
    let mut world = World::settled(3, 0);
    for name in ["n1", "n2"] {
        world.wipe(name);
        world.start(name);
        world.acknowledge(name);
    }
    assert!(world.holds(TooFewOwners).starts_with("1024 partitions"));
    world.ask(accept_loss(&[]));
    world.settle();
    assert!(world.layout().is_settled() && world.layout().held_by(&id("n1")) == PartitionSet::ALL);
}

#[test]
fn a_lost_standby_is_simply_removed() {
    let mut world = World::settled(3, 1);
    world.kill("s0");
    world.ask(accept_loss(&["s0"]));
    assert_eq!(world.settle(), [LossAccepted]);
    assert_eq!(world.duty("s0"), None);
}

#[test]
fn the_loss_of_every_member_is_refused() {
    let mut world = World::settled(1, 0);
    world.kill("n0");
    assert_eq!(world.refuses(accept_loss(&["n0"])), "no member would be left to hold the data");
}

#[test]
fn a_member_that_was_written_off_gets_no_slot_when_it_returns() {
    let mut world = World::settled(3, 1);
    world.kill("n1");
    world.publishes(FailoverStarted);
    world.ask(accept_loss(&["n1"]));
    world.publishes(LossAccepted);
    world.start("n1");
    world.kill("n2");
    world.holds(NoStandby);
}

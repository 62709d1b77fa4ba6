use understudy_cluster::{
    Partition,
    layout::Duty,
    planner::{EventKind::*, HoldKind::*, progress_percent},
};

use super::world::*;

/// `n0` to `n2`, with a move to `replicas` members begun.
fn growing_to(replicas: usize, standbys: usize) -> World {
    let mut world = World::settled(3, standbys);
    world.spec.replicas = replicas;
    (3..replicas).for_each(|number| world.start(&format!("n{number}")));
    world.publishes(MembersChanged);
    world.publishes(RescaleStarted);
    world
}

#[test]
fn scaling_up_waits_for_all_the_new_members_and_moves_once() {
    let mut world = World::settled(3, 1);
    world.spec.replicas = 5;
    world.start("n3");
    world.publishes(MembersChanged);
    assert_eq!(world.holds(WaitingForMembers), "4 of 5 active members are there");

    world.start("n4");
    assert_eq!(world.settle(), [MembersChanged, RescaleStarted, RescaleCompleted]);
    assert_eq!((world.active().as_str(), world.duty("s0")), ("n0, n1, n2, n3, n4", Some(Duty::Mirror)));
}

#[test]
fn progress_rises_as_the_new_owners_fill() {
    let mut world = growing_to(5, 0);
    let percent = |world: &mut World| progress_percent(&world.layout().clone(), &world.view());
    assert_eq!(percent(&mut world), Some(0));
    world.acknowledge("n3");
    world.report("n3", |beat| (beat.progress.data_bytes, beat.progress.incoming_bytes) = (55, 45));
    assert_eq!(percent(&mut world), Some(25));
    world.all_catch_up();
    assert_eq!(percent(&mut world), Some(100));
    world.publishes(RescaleCompleted);
    assert_eq!(percent(&mut world), None);
}

#[test]
fn a_departing_member_leaves_only_after_it_has_handed_over_its_data() {
    let mut world = World::settled(4, 0);
    world.spec.replicas = 3;
    world.publishes(MembersChanged);
    world.publishes(RescaleStarted);
    world.all_catch_up();
    world.publishes(RescaleCompleted);

    world.all_catch_up();
    world.report("n3", |heartbeat| heartbeat.progress.leftovers = true);
    world.pass(PATIENCE);
    assert!(world.holds(HandingOver).contains("n3"));

    assert_eq!(world.settle(), [MembersChanged]);
    assert_eq!((world.active().as_str(), world.duty("n3")), ("n0, n1, n2", None));
}

#[test]
fn without_a_roster_dead_members_are_removed_before_the_highest_ids() {
    let mut world = World::settled(11, 0);
    world.kill("n2");
    world.pass(PATIENCE);
    world.spec.replicas = 9;
    world.settle();
    assert_eq!(world.active(), "n0, n1, n3, n4, n5, n6, n7, n8, n9");
    assert_eq!((world.duty("n2"), world.duty("n10")), (None, None));
}

#[test]
fn a_member_that_was_removed_and_comes_back_joins_as_a_new_one() {
    let mut world = World::settled(4, 0);
    let first = world.layout().members[&id("n3")].clone();
    for replicas in [3, 4] {
        world.spec.replicas = replicas;
        world.settle();
    }
    let second = &world.layout().members[&id("n3")];
    assert!(second.joined > first.joined && second.founding_volume.is_none(), "{second:?}");
}

#[test]
fn removing_a_promoted_standby_gives_its_slot_to_the_member_that_it_replaced() {
    let mut world = World::settled(5, 1);
    let before = world.layout().current.clone();
    world.kill("n1");
    world.settle();
    world.start("n1");

    world.spec.roster = roster(&["n0", "n1", "n2", "n3", "n4"], &[]);
    world.settle();
    assert_eq!(world.duty("s0"), None);
    for slot in &before.slots {
        assert_eq!(world.layout().current.owned_by(&slot.member), slot.partitions, "{}", slot.member);
    }
}

#[test]
fn the_factor_changes_in_place_and_is_capped_at_the_members() {
    let mut world = World::settled(5, 0);
    for (asked, copies) in [(5, 5), (2, 2), (9, 5)] {
        world.spec.replication_factor = asked;
        assert_eq!(world.settle(), [RescaleStarted, RescaleCompleted]);
        assert_eq!(world.layout().current.owners(Partition::of("key")).count(), copies);
    }
}

#[test]
fn a_newer_spec_waits_until_the_pending_move_has_ended() {
    let mut world = growing_to(5, 0);
    world.spec.replicas = 4;
    assert_eq!(world.publishes(MembersChanged).event.message, "n4 is to leave");
    world.holds(CatchingUp);
    assert_eq!(world.active(), "n0, n1, n2, n3, n4");
    assert_eq!(world.settle(), [RescaleCompleted, RescaleStarted, RescaleCompleted, MembersChanged]);
    assert_eq!(world.active(), "n0, n1, n2, n3");
}

#[test]
fn a_failover_amends_a_pending_move() {
    let mut world = growing_to(5, 1);
    let current = world.layout().current.clone();
    world.kill("n4");
    assert_eq!(world.publishes(FailoverStarted).layout.current, current);
    world.settle();
    assert_eq!(world.active(), "n0, n1, n2, n3, s0");
}

#[test]
fn a_move_ends_without_one_dead_receiver_since_a_majority_has_each_partition() {
    let mut world = growing_to(5, 0);
    world.kill("n4");
    world.all_catch_up();
    world.publishes(RescaleCompleted);
}

#[test]
fn a_move_that_cannot_reach_a_majority_is_abandoned_and_begun_again_later() {
    let mut world = growing_to(7, 0);
    ["n4", "n5", "n6"].into_iter().for_each(|name| world.kill(name));
    world.all_catch_up();
    world.holds(NoStandby);

    world.pass(PATIENCE);
    world.publishes(ChangeAbandoned);
    assert_eq!(world.active(), "n0, n1, n2");
    world.holds(WaitingForMembers);

    ["n4", "n5", "n6"].into_iter().for_each(|name| world.start(name));
    assert_eq!(world.settle(), [RescaleStarted, RescaleCompleted]);
}

#[test]
fn a_move_whose_receivers_all_die_is_abandoned_although_they_are_most_of_the_members() {
    let mut world = growing_to(7, 0);
    ["n3", "n4", "n5", "n6"].into_iter().for_each(|name| world.kill(name));
    world.all_catch_up();
    world.pass(PATIENCE);
    world.holds(UntrustedView);
    world.pass(TIMEOUT * 2);
    world.publishes(ChangeAbandoned);
}

#[test]
fn members_that_joined_and_died_do_not_block_scaling_back_down() {
    let mut world = World::settled(3, 0);
    world.spec.replicas = 8;
    let joiners = ["n3", "n4", "n5", "n6"];
    joiners.into_iter().for_each(|name| world.start(name));
    world.publishes(MembersChanged);
    joiners.into_iter().for_each(|name| world.kill(name));
    world.pass(PATIENCE + TIMEOUT * 2);

    world.spec.replicas = 3;
    world.settle();
    assert_eq!(world.layout().members.len(), 3);
}

#[test]
fn a_member_that_moves_to_another_zone_gets_the_copies_spread_again() {
    let mut world = World::empty(4);
    for (name, zone) in [("n0", "a"), ("n1", "a"), ("n2", "b"), ("n3", "b")] {
        world.start_in(name, zone);
    }
    world.settle();
    world.start_in("n3", "c");
    assert_eq!(world.settle(), [RescaleStarted, RescaleCompleted]);
    assert_eq!(
        world.layout().current.slots.iter().map(|slot| slot.partitions.len()).collect::<Vec<_>>(),
        [512, 512, 1024, 1024]
    );
}

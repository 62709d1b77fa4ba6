use understudy_cluster::{
    LayoutVersion, PartitionSet,
    layout::Duty,
    planner::{EventKind::*, HoldKind::*},
};

use super::world::*;

#[test]
fn the_first_layout_waits_for_every_active_member() {
    let mut world = World::empty(3);
    ["n0", "n1", "s0"].into_iter().for_each(|name| world.start(name));
    assert_eq!(world.holds(WaitingForMembers), "2 of 3 active members have started");

    world.start("n2");
    assert_eq!(world.settle(), [LayoutCreated, MembersChanged]);
    assert_eq!(world.active(), "n0, n1, n2");
    assert!(world.layout().current.slots.iter().all(|slot| slot.partitions == PartitionSet::ALL));
    assert_eq!(world.duty("s0"), Some(Duty::Mirror));
}

#[test]
fn a_roster_overrides_the_roles_that_members_ask_for() {
    let mut world = World::empty(1);
    world.spec.roster = roster(&["s0"], &["n0"]);
    ["n0", "s0", "stranger"].into_iter().for_each(|name| world.start(name));
    world.settle();
    assert_eq!((world.active().as_str(), world.layout().current.replication_factor), ("s0", 1));
    assert_eq!((world.duty("n0"), world.duty("stranger")), (Some(Duty::Mirror), None));
}

#[test]
fn a_lost_layout_is_restored_with_its_roles_once_a_majority_has_answered() {
    let mut world = World::settled(3, 1);
    world.kill("n1");
    world.settle();
    let before = world.layout().clone();

    // ZooKeeper loses everything. The first member back missed the failover, and must not be believed alone.
    ["n0", "n2", "s0"].into_iter().for_each(|name| world.kill(name));
    world.seen.layout = None;
    world.restart_controller();
    world.start("n1");
    world.holds(WaitingForMembers);

    // The second knows the newer layout, in which it is only one owner of three.
    world.start("n0");
    assert!(world.holds(WaitingForMembers).ends_with("s0, n2"));

    world.start("s0");
    let restored = world.publishes(LayoutRestored).layout;
    assert_eq!(restored.version, LayoutVersion { epoch: 2, version: before.version.version + 1 });
    assert_eq!((restored.cluster_id, restored.current), (before.cluster_id, before.current));
}

#[test]
fn empty_volumes_found_no_new_cluster_while_one_member_remembers_the_old() {
    let mut world = World::settled(3, 0);
    world.seen.layout = None;
    ["n0", "n1"].into_iter().for_each(|name| world.wipe(name));
    ["n0", "n1", "n2"].into_iter().for_each(|name| world.start(name));
    world.pass(PATIENCE);
    world.holds(WaitingForMembers);
}

#[test]
fn a_zookeeper_restored_from_an_old_backup_is_overruled_by_the_members() {
    let mut world = World::settled(3, 1);
    let backup = world.seen.layout.clone();
    world.kill("n1");
    world.settle();

    world.seen.layout = backup;
    world.pass(TIMEOUT);
    world.publishes(LayoutRestored);
    assert_eq!(world.active(), "n0, s0, n2");
}

#[test]
fn the_highest_version_that_a_peer_can_report_does_not_wrap_around() {
    let highest = LayoutVersion { epoch: u64::MAX, version: u64::MAX };
    assert_eq!([highest.next(), highest.next_epoch()], [highest; 2]);
    assert_eq!(LayoutVersion { epoch: 1, ..highest }.next_epoch(), LayoutVersion { epoch: 2, ..highest });
}

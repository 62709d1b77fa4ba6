//! Members of different versions.

use understudy_cluster::{
    capability,
    planner::{EventKind::*, HoldKind},
};

use super::world::*;

fn upgrade(world: &mut World, name: &str) {
    world.report(name, |heartbeat| {
        heartbeat.capabilities = capability::supported();
        heartbeat.capabilities.insert("of-a-later-version".into());
    });
}

#[test]
fn a_feature_is_on_only_while_every_member_has_it() {
    let mut world = World::settled(3, 1);
    ["n0", "n1", "n2"].into_iter().for_each(|name| upgrade(&mut world, name));
    world.is_idle();
    world.kill("s0");
    world.is_idle();

    world.start("s0");
    upgrade(&mut world, "s0");
    assert_eq!(world.settle(), [FeaturesChanged]);
    assert_eq!(world.layout().features, capability::supported());
    world.kill("s0");
    world.is_idle();

    world.start("s0");
    world.report("s0", |heartbeat| heartbeat.capabilities.retain(|it| it == capability::LINEARIZABLE));
    assert_eq!(world.settle(), [FeaturesChanged]);
    assert_eq!(world.layout().features, [capability::LINEARIZABLE.into()].into());
}

#[test]
fn a_new_cluster_has_its_features_from_the_first_layout() {
    let mut world = World::empty(1);
    world.start("n0");
    upgrade(&mut world, "n0");
    assert_eq!(world.publishes(LayoutCreated).layout.features, capability::supported());
}

#[test]
fn a_stored_layout_gets_linearizable_requests_unasked() {
    let mut world = World::settled(3, 1);
    world.seen.layout.as_mut().unwrap().features.clear();
    assert_eq!(world.settle(), [FeaturesChanged]);
    assert!(world.layout().features.contains(capability::LINEARIZABLE));
}

#[test]
fn a_member_that_is_too_old_is_named_and_holds_up_no_failover() {
    let mut world = World::settled(3, 1);
    world.start("s1");
    world.report("s1", |heartbeat| heartbeat.capabilities.clear());
    let message = world.holds(HoldKind::WaitingForMembers);
    assert!(message.starts_with("what runs on s1 is too old"), "{message}");

    world.report("n0", |heartbeat| heartbeat.capabilities.clear());
    assert_eq!(world.publishes(FailoverStarted).promotion.unwrap().node_id, id("s0"));
    assert!(world.layout().features.contains(capability::LINEARIZABLE));
}

#[test]
fn only_a_new_cluster_waits_for_a_restore_and_only_once() {
    let mut world = World::empty(1);
    world.spec.restoring = true;
    world.start("n0");
    assert!(world.publishes(LayoutCreated).layout.restoring);
    world.spec.restoring = false;
    world.settle();
    assert!(!world.layout().restoring);
    world.spec.restoring = true;
    world.is_idle();
}

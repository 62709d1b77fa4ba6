//! Faults, edits and requests in any order.

use std::{collections::BTreeSet, time::Duration};

use proptest::{collection::vec, prelude::*, sample::select};
use understudy_cluster::{
    Layout, PartitionSet,
    layout::Duty,
    planner::{Plan, Rejoin},
};

use super::{
    requests::{accept_loss, switchover},
    world::*,
};
use crate::seeded;

const NAMES: [&str; 8] = ["n0", "n1", "n2", "n3", "n4", "n5", "s0", "s1"];

#[derive(Clone, Debug)]
enum Happening {
    Start(&'static str),
    Kill(&'static str),
    CatchUp,
    Pass(u64),
    Scale { replicas: usize, factor: usize },
    Switchover(&'static str),
    AcceptLoss(&'static str),
    RestartController,
}

fn happening() -> impl Strategy<Value = Happening> {
    let name = || select(&NAMES[..]);
    prop_oneof![
        4 => name().prop_map(Happening::Start),
        4 => name().prop_map(Happening::Kill),
        3 => Just(Happening::CatchUp),
        2 => select(&[1, 5, 21][..]).prop_map(Happening::Pass),
        2 => (1..=6usize, 1..=4usize).prop_map(|(replicas, factor)| Happening::Scale { replicas, factor }),
        1 => name().prop_map(Happening::Switchover),
        1 => name().prop_map(Happening::AcceptLoss),
        1 => Just(Happening::RestartController),
    ]
}

fn apply(world: &mut World, happening: Happening) {
    match happening {
        Happening::Start(name) => world.start(name),
        Happening::Kill(name) => world.kill(name),
        Happening::CatchUp => world.all_catch_up(),
        Happening::Pass(seconds) => world.pass(Duration::from_secs(seconds)),
        Happening::Scale { replicas, factor } => {
            (world.spec.replicas, world.spec.replication_factor) = (replicas, factor);
            if world.spec.roster.is_some() {
                world.spec.roster = roster(&NAMES[..replicas], &NAMES[6..]);
            }
        }
        Happening::Switchover(name) => world.ask(switchover(name, None)),
        Happening::AcceptLoss(name) => world.ask(accept_loss(&[name])),
        Happening::RestartController => world.restart_controller(),
    }
}

fn assert_sound(before: &Layout, after: &Layout) {
    let kept_or_retired = after.current.has_owners_of(&before.current) || Some(&after.current) == before.next.as_ref();
    assert!(kept_or_retired, "owners changed without a change being published: {before:#?} to {after:#?}");
    for placement in after.placements() {
        let members: BTreeSet<_> = placement.members().collect();
        assert_eq!(members.len(), placement.slots.len(), "a member has two slots: {after:#?}");
        assert!(members.iter().all(|member| after.members.contains_key(member)), "a stranger has a slot: {after:#?}");
        let held = placement.vouched_for(placement.replication_factor.max(1), |_| PartitionSet::ALL);
        assert_eq!(held, PartitionSet::ALL, "a partition lacks owners: {after:#?}");
    }
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn every_layout_is_sound_and_the_spec_is_reached_once_the_faults_stop(
        happenings in vec(happening(), 1..40),
        has_roster: bool,
        fails_back: bool,
    ) {
        let mut world = World::settled(3, 2);
        world.spec.roster = roster(&NAMES[..3], &NAMES[6..]).filter(|_| has_roster);
        world.spec.rejoin = if fails_back { Rejoin::Active } else { Rejoin::Standby };
        for happening in happenings {
            apply(&mut world, happening);
            let mut steps = 0;
            while let (before, Plan::Publish(step)) = (world.layout().clone(), world.step()) {
                assert_sound(&before, &step.layout);
                steps += 1;
                prop_assert!(steps < 20, "the planner spins, lately with {:?}", step.event);
            }
        }

        NAMES.into_iter().for_each(|name| world.start(name));
        world.pass(PATIENCE);
        world.settle();
        let (layout, spec) = (world.layout(), &world.spec);
        let mirrors = layout.members.values().filter(|member| member.duty == Duty::Mirror).count();
        prop_assert_eq!(
            (layout.current.slots.len(), layout.current.replication_factor, mirrors, layout.members.len()),
            (spec.replicas, spec.replication_factor.min(spec.replicas), 2, spec.replicas + 2),
            "{:#?}", layout
        );
    }
}

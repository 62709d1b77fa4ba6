use std::collections::{BTreeMap, BTreeSet};

use proptest::{collection::vec, prelude::*};
use understudy_cluster::{
    PARTITIONS, Partition, PartitionSet, failure_domain,
    layout::{Placement, Slot},
    placement::place,
};

use crate::seeded;

const KEYS: usize = 100_000;

fn slot(number: usize, zone: Option<usize>) -> Slot {
    let (member, zone) = (format!("node-{number}").parse().unwrap(), zone.map(|zone| format!("zone-{zone}")));
    Slot { zone, ..Slot::new(member) }
}

fn fresh(nodes: usize, factor: usize) -> Placement {
    resized(&Placement::default(), nodes, factor)
}

fn resized(before: &Placement, nodes: usize, factor: usize) -> Placement {
    let added = (before.slots.len()..).map(|number| slot(number, None));
    place(before.slots.iter().cloned().chain(added).take(nodes).collect(), factor)
}

fn zoned(zones: &[usize]) -> Vec<Slot> {
    zones.iter().enumerate().map(|(number, zone)| slot(number, Some(*zone))).collect()
}

/// The copies that each slot has to fetch.
fn gains<'a>(before: &'a Placement, after: &'a Placement) -> impl Iterator<Item = PartitionSet> + 'a {
    after.slots.iter().map(|slot| slot.partitions - before.owned_by(&slot.member))
}

fn copies_moved(before: &Placement, after: &Placement) -> usize {
    gains(before, after).map(|gained| gained.len()).sum()
}

/// No even placement moves less: each slot must reach its share, and each partition its factor.
fn least_possible(before: &Placement, after: &Placement) -> usize {
    let share = PARTITIONS * after.replication_factor / after.slots.len();
    let kept: Vec<_> = after.members().map(|member| before.owned_by(member)).collect();
    let to_fill_slots = kept.iter().map(|held| share.saturating_sub(held.len())).sum::<usize>();
    let short_of = |copies| PARTITIONS - PartitionSet::in_at_least(copies, kept.iter().copied()).len();
    to_fill_slots.max((1..=after.replication_factor).map(short_of).sum())
}

fn assert_factor(placement: &Placement, asked: usize) {
    let factor = asked.min(placement.slots.len());
    let held = || placement.slots.iter().map(|slot| slot.partitions);
    assert_eq!(placement.replication_factor, factor);
    assert_eq!(PartitionSet::in_at_least(factor, held()), PartitionSet::ALL, "too few copies in {placement:?}");
    assert_eq!(PartitionSet::in_at_least(factor + 1, held()), PartitionSet::NONE, "too many copies in {placement:?}");
}

fn assert_even<'a>(slots: impl IntoIterator<Item = &'a Slot>) {
    let loads: Vec<_> = slots.into_iter().map(|slot| slot.partitions.len()).collect();
    assert!(loads.iter().max().unwrap() - loads.iter().min().unwrap() <= 1, "uneven: {loads:?}");
}

/// No zone has two copies more than another that has a slot to spare, and each zone is even within itself.
fn assert_spread(placement: &Placement) {
    let mut zones: BTreeMap<_, Vec<&Slot>> = BTreeMap::new();
    placement.slots.iter().for_each(|slot| zones.entry(&slot.zone).or_default().push(slot));
    for partition in Partition::all() {
        let copies = |slots: &[&Slot]| slots.iter().filter(|slot| slot.partitions.contains(partition)).count();
        let counts: Vec<_> = zones.values().map(|slots| (copies(slots), slots.len())).collect();
        let most = counts.iter().map(|(copies, _)| *copies).max().unwrap();
        let crowded = counts.iter().any(|(copies, slots)| copies < slots && copies + 1 < most);
        assert!(!crowded, "{partition:?} has (copies, slots) of {counts:?} in the zones");
    }
    zones.into_values().for_each(assert_even);
}

fn keys_by_partition() -> Vec<usize> {
    let mut keys = vec![0; PARTITIONS];
    (0..KEYS).for_each(|number| keys[Partition::of(&format!("key-{number}")).index()] += 1);
    keys
}

fn keys_in(partitions: PartitionSet, keys: &[usize]) -> usize {
    partitions.iter().map(|partition| keys[partition.index()]).sum()
}

#[test]
fn seven_nodes_each_hold_within_three_percent_of_the_mean() {
    let (keys, mean) = (keys_by_partition(), (KEYS * 3) as f64 / 7.0);
    for placement in [fresh(7, 3), resized(&fresh(3, 3), 7, 3)] {
        let held: Vec<_> = placement.slots.iter().map(|slot| keys_in(slot.partitions, &keys)).collect();
        let worst = held.iter().map(|held| (*held as f64 / mean - 1.0).abs()).fold(0.0, f64::max);
        println!("{held:?} keys; the furthest is {:.2}% from the mean", worst * 100.0);
        assert!(worst <= 0.03);
    }
}

#[test]
fn an_eighth_node_moves_at_most_a_tenth_more_than_its_share_of_the_keys() {
    let (keys, seven) = (keys_by_partition(), fresh(7, 3));
    let moved: usize = gains(&seven, &resized(&seven, 8, 3)).map(|gained| keys_in(gained, &keys)).sum();
    let ratio = moved as f64 / (KEYS * 3 / 8) as f64;
    println!("{moved} copies of keys move, {ratio:.3} times the least possible");
    assert!(ratio <= 1.1);
}

#[test]
fn growing_one_node_at_a_time_to_a_hundred_moves_data_only_to_the_new_node() {
    let mut before = fresh(1, 3);
    for nodes in 2..=100 {
        let after = resized(&before, nodes, 3);
        assert_factor(&after, 3);
        assert_even(&after.slots);
        assert_eq!(copies_moved(&before, &after), after.slots[nodes - 1].partitions.len(), "at {nodes} nodes");
        before = after;
    }
}

/// Each is a zone and a machine in it.
fn housed(places: &[(Option<usize>, usize)]) -> Vec<Slot> {
    let machine = |zone: &Option<usize>, machine| {
        Some(format!("m{machine}{}", zone.map_or(String::new(), |it| format!("-{it}"))))
    };
    let slots = places.iter().enumerate();
    slots.map(|(number, (zone, host))| Slot { machine: machine(zone, host), ..slot(number, *zone) }).collect()
}

#[test]
fn without_zones_no_machine_holds_a_quorum_if_there_are_three() {
    let vital = |machines: &[usize]| {
        let places: Vec<_> = machines.iter().map(|machine| (None, *machine)).collect();
        failure_domain::list(&place(housed(&places), 3).single_points_of_failure())
    };
    assert_eq!([&[0, 1, 2][..], &[0, 0, 1, 2], &[0, 0, 0, 1, 1, 2]].map(vital), [""; 3]);
    assert_eq!([&[0, 1, 0][..], &[0, 0, 0]].map(vital), ["the machine m0"; 2]);
    assert_eq!(vital(&[0, 0, 1, 1]), "the machine m0 or the machine m1");
}

#[test]
fn machines_count_only_once_all_are_known() {
    let mut slots = housed(&[(None, 0); 5]);
    slots[4].machine = None;
    assert_even(&place(slots, 3).slots);
}

#[test]
fn no_slots_hold_nothing() {
    assert_eq!(place(Vec::new(), 3), Placement::default());
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn a_placement_is_whole_and_even_and_placing_it_again_moves_nothing(nodes in 1..=100usize, factor in 1..=7usize) {
        let placement = fresh(nodes, factor);
        assert_factor(&placement, factor);
        assert_even(&placement.slots);
        prop_assert_eq!(&resized(&placement, nodes, factor), &placement);
    }

    #[test]
    fn a_change_of_size_or_factor_moves_close_to_the_least_possible(
        (nodes, new_nodes) in prop_oneof![(1..=12usize, 1..=12usize), (1..=100usize, 1..=100usize)],
        (factor, new_factor) in prop_oneof![Just((3, 3)), (1..=5usize, 1..=5usize)],
    ) {
        let before = fresh(nodes, factor);
        let after = resized(&before, new_nodes, new_factor);
        assert_factor(&after, new_factor);
        assert_even(&after.slots);
        let (moved, least) = (copies_moved(&before, &after), least_possible(&before, &after));
        prop_assert!(moved * 10 <= least * 11 + new_nodes * 10, "moved {moved} copies where {least} might do");
    }

    #[test]
    fn copies_spread_over_zones_of_any_sizes_and_stay_so_through_a_change(
        zones in vec(0..5usize, 1..=30),
        added in vec(0..6usize, 0..=4),
        removed in 0..4usize,
        factor in 1..=5usize,
    ) {
        let mut slots = zoned(&[&zones[..], &added].concat());
        let before = place(slots.drain(..zones.len()).collect(), factor);
        slots.splice(..0, before.slots[removed.min(zones.len() - 1)..].iter().cloned());
        for placement in [place(slots, factor), before] {
            assert_factor(&placement, factor);
            assert_spread(&placement);
            prop_assert_eq!(&place(placement.slots.clone(), factor), &placement);
        }
    }

    #[test]
    fn copies_share_no_machine_where_the_zones_leave_a_choice(
        places in vec((0..3usize, 0..4usize), 1..=14),
        factor in 1..=5usize,
    ) {
        let slots = housed(&Vec::from_iter(places.iter().map(|(zone, machine)| (Some(*zone), *machine))));
        let placement = place(slots, factor);
        assert_factor(&placement, factor);
        prop_assert_eq!(&place(placement.slots.clone(), factor), &placement);
        let machines_in = |zone: &Option<String>| {
            BTreeSet::from_iter(placement.slots.iter().filter(|slot| slot.zone == *zone).map(|slot| &slot.machine)).len()
        };
        let all_zones = BTreeSet::from_iter(placement.slots.iter().map(|slot| &slot.zone));
        let has_choice = all_zones.iter().all(|zone| machines_in(zone) >= factor.div_ceil(all_zones.len()));
        for partition in Partition::all() {
            let owners = || placement.slots.iter().filter(|slot| slot.partitions.contains(partition));
            let (zones, machines) = (BTreeSet::from_iter(owners().map(|it| &it.zone)), BTreeSet::from_iter(owners().map(|it| &it.machine)));
            prop_assert_eq!(zones.len(), factor.min(all_zones.len()));
            prop_assert!(!has_choice || machines.len() == placement.replication_factor, "{partition:?} in {placement:?}");
        }
    }

    #[test]
    fn zones_of_equal_size_are_even_across_the_cluster(zones in 1..=5usize, each in 1..=20usize, factor in 1..=5usize) {
        let placement = place(zoned(&Vec::from_iter((0..zones * each).map(|number| number % zones))), factor);
        assert_spread(&placement);
        assert_even(&placement.slots);
    }
}

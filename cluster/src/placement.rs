//! Spreads partitions over slots: over zones, then over machines, evenly within that, and moving little.
//!
//! Each partition first keeps the owners that it can and fills up from the emptiest slots. Copies then pass from full
//! slots to empty ones, directly or along a chain, until no chain joins two slots that differ by two.

use std::{cmp::Reverse, collections::VecDeque};

use xxhash_rust::xxh3::xxh3_64;

use crate::{
    PARTITIONS, Partition, PartitionSet,
    layout::{Placement, Slot},
};

/// Places every partition on `replication_factor` of `slots` (at most all of them), starting from what they hold.
pub fn place(mut slots: Vec<Slot>, replication_factor: usize) -> Placement {
    let replication_factor = replication_factor.min(slots.len());
    let mut ring = Ring::new(&slots, replication_factor);
    Partition::all().for_each(|partition| ring.trim(partition));
    Partition::all().for_each(|partition| ring.fill(partition));
    ring.balance();
    for (slot, held) in slots.iter_mut().zip(ring.held) {
        slot.partitions = held.into_iter().collect();
    }
    Placement { replication_factor, slots }
}

struct Ring {
    factor: usize,
    zone_of: Vec<usize>,
    /// The fewest and the most copies of one partition that each zone takes.
    zone_bounds: Vec<(usize, usize)>,
    /// The first slot on the same machine.
    machine_of: Vec<usize>,
    /// The most copies of one partition that a machine takes.
    machine_bound: usize,
    before: Vec<PartitionSet>,
    held: Vec<Vec<Partition>>,
    owners: Vec<Vec<usize>>,
}

impl Ring {
    fn new(slots: &[Slot], factor: usize) -> Self {
        let mut zones: Vec<_> = slots.iter().map(|slot| &slot.zone).collect();
        zones.sort();
        zones.dedup();
        let zone_of: Vec<_> = slots.iter().map(|slot| zones.partition_point(|zone| **zone < slot.zone)).collect();
        let sizes: Vec<_> = (0..zones.len()).map(|zone| zone_of.iter().filter(|of| **of == zone).count()).collect();
        let fits = |depth: &usize| sizes.iter().map(|size| size.min(depth)).sum::<usize>() >= factor;
        let depth = (1..=factor).find(fits).unwrap_or(1);
        let zone_bounds: Vec<_> = sizes.iter().map(|size| ((depth - 1).min(*size), depth.min(*size))).collect();
        let machine_of = machines(slots);
        let machine_bound = least_machine_bound(&zone_of, &zone_bounds, &machine_of, factor);
        let mut ring = Self {
            factor,
            zone_of,
            zone_bounds,
            machine_of,
            machine_bound,
            before: slots.iter().map(|slot| slot.partitions).collect(),
            held: vec![Vec::new(); slots.len()],
            owners: vec![Vec::new(); PARTITIONS],
        };
        for (index, slot) in slots.iter().enumerate() {
            slot.partitions.iter().for_each(|partition| ring.add(partition, index));
        }
        ring
    }

    fn load(&self, slot: usize) -> usize {
        self.held[slot].len()
    }

    fn add(&mut self, partition: Partition, slot: usize) {
        self.owners[partition.index()].push(slot);
        self.held[slot].push(partition);
    }

    fn remove(&mut self, partition: Partition, slot: usize) {
        self.owners[partition.index()].retain(|owner| *owner != slot);
        self.held[slot].retain(|held| *held != partition);
    }

    /// Whether `owners` keeps the bounds of the zones and the machines, or can by gaining more.
    fn allows(&self, owners: impl Iterator<Item = usize> + Clone) -> bool {
        let beside = |slot: usize| owners.clone().filter(|it| self.machine_of[*it] == self.machine_of[slot]).count();
        if owners.clone().any(|owner| beside(owner) > self.machine_bound) {
            return false;
        }
        let mut needed = 0;
        for (zone, (fewest, most)) in self.zone_bounds.iter().enumerate() {
            let copies = owners.clone().filter(|owner| self.zone_of[*owner] == zone).count();
            if copies > *most {
                return false;
            }
            needed += copies.max(*fewest);
        }
        needed <= self.factor
    }

    fn can_take(&self, partition: Partition, slot: usize, instead_of: Option<usize>) -> bool {
        let owners = &self.owners[partition.index()];
        !owners.contains(&slot)
            && self.allows(owners.iter().copied().filter(|owner| Some(*owner) != instead_of).chain([slot]))
    }

    /// Drops the copies that the factor or the bounds have no room for, from the fullest slots.
    fn trim(&mut self, partition: Partition) {
        let mut candidates = self.owners[partition.index()].clone();
        candidates.sort_by_key(|slot| (self.load(*slot), scatter(partition, *slot)));
        let mut kept = Vec::new();
        for slot in candidates {
            if self.allows(kept.iter().copied().chain([slot])) {
                kept.push(slot);
            } else {
                self.remove(partition, slot);
            }
        }
    }

    fn fill(&mut self, partition: Partition) {
        for _ in self.owners[partition.index()].len()..self.factor {
            let mut slots: Vec<_> = (0..self.held.len()).collect();
            slots.sort_by_cached_key(|slot| (self.load(*slot), scatter(partition, *slot)));
            if let Some(slot) = slots.into_iter().find(|slot| self.can_take(partition, *slot, None)) {
                self.add(partition, slot);
            }
        }
    }

    /// Ends because each shift lowers the sum of the squared loads.
    fn balance(&mut self) {
        // Copies that are new to their slot have not moved yet, so passing them on is free. They go first.
        self.shift_copies(true);
        while self.shift_copies(false) {}
    }

    /// Returns whether anything moved, in which case chains may have opened that this round did not look for.
    fn shift_copies(&mut self, free_only: bool) -> bool {
        let slots = self.held.len();
        let mut spent = vec![false; slots];
        let mut reach = vec![Vec::from_iter(0..slots); slots];
        let mut moved = false;
        while let Some(giver) = (0..slots).filter(|slot| !spent[*slot]).max_by_key(|slot| self.load(*slot)) {
            let Some(chain) = self.chain_from(giver, free_only, &mut reach) else {
                spent[giver] = true;
                continue;
            };
            for (partition, from, to) in chain {
                self.remove(partition, from);
                self.add(partition, to);
                spent[to] = false;
            }
            moved = true;
        }
        moved
    }

    /// Moves that take one copy from `giver` to the emptiest slot within reach, if that has at least two fewer.
    ///
    /// `reach` has, for each slot, those that it may be able to reach. Proving one out of reach is the slow part, and
    /// zones of unequal size would have it proved again for every copy.
    fn chain_from(
        &self,
        giver: usize,
        free_only: bool,
        reach: &mut [Vec<usize>],
    ) -> Option<Vec<(Partition, usize, usize)>> {
        let mut unreached: Vec<_> = reach[giver].iter().copied().filter(|slot| *slot != giver).collect();
        unreached.sort_by_key(|slot| self.load(*slot));
        let lowest = self.load(*unreached.first()?);
        if lowest + 2 > self.load(giver) {
            return None;
        }
        let mut chains = VecDeque::from([(giver, Vec::new())]);
        let mut best: Option<(usize, Vec<_>)> = None;
        while let Some((from, chain)) = chains.pop_front() {
            for to in unreached.clone() {
                let Some(partition) = self.movable(from, to, free_only, &chain) else { continue };
                let longer = [&chain[..], &[(partition, from, to)]].concat();
                if self.load(to) == lowest {
                    return Some(longer);
                }
                if best.as_ref().is_none_or(|(load, _)| self.load(to) < *load) {
                    best = Some((self.load(to), longer.clone()));
                }
                unreached.retain(|slot| *slot != to);
                chains.push_back((to, longer));
            }
        }
        let reached: Vec<_> = reach[giver].iter().copied().filter(|slot| !unreached.contains(slot)).collect();
        for slot in &reached {
            reach[*slot].retain(|other| reached.contains(other));
        }
        best.filter(|(load, _)| load + 2 <= self.load(giver)).map(|(_, chain)| chain)
    }

    fn movable(
        &self,
        from: usize,
        to: usize,
        free_only: bool,
        chain: &[(Partition, usize, usize)],
    ) -> Option<Partition> {
        let is_free = |partition: Partition| !self.before[from].contains(partition);
        let mut candidates = self.held[from].iter().rev().copied().filter(|partition| {
            (!free_only || is_free(*partition))
                && chain.iter().all(|(moved, ..)| moved != partition)
                && self.can_take(*partition, to, Some(from))
        });
        // New copies sit at the end of a slot's list, so a short look finds one if there is any.
        candidates.by_ref().take(8).min_by_key(|partition| (Reverse(is_free(*partition)), scatter(*partition, to)))
    }
}

/// For each slot, the first one on its machine. Unless every machine is known, each slot counts as having its own:
/// the few that are known would otherwise push their partitions onto the rest, which may share a machine as well.
fn machines(slots: &[Slot]) -> Vec<usize> {
    if slots.iter().any(|slot| slot.machine.is_none()) {
        return (0..slots.len()).collect();
    }
    let first_beside = |slot: &Slot| slots.iter().position(|it| (&it.zone, &it.machine) == (&slot.zone, &slot.machine));
    slots.iter().filter_map(first_beside).collect()
}

/// The lowest limit on a machine's copies under which the zones can still take their share of `factor`.
fn least_machine_bound(
    zone_of: &[usize],
    zone_bounds: &[(usize, usize)],
    machine_of: &[usize],
    factor: usize,
) -> usize {
    let fits = |bound: &usize| {
        let mut room = vec![0; zone_bounds.len()];
        for (slot, machine) in machine_of.iter().enumerate() {
            let earlier = machine_of[..slot].iter().filter(|other| *other == machine).count();
            room[zone_of[slot]] += usize::from(earlier < *bound);
        }
        let zones = || room.iter().zip(zone_bounds);
        zones().all(|(room, (fewest, _))| room >= fewest)
            && zones().map(|(room, (_, most))| room.min(most)).sum::<usize>() >= factor
    };
    (1..=factor).find(fits).unwrap_or(factor)
}

/// Breaks ties without a pattern, so that a slot shares its partitions with many others and not with two neighbours.
fn scatter(partition: Partition, slot: usize) -> u64 {
    xxh3_64(&((slot * PARTITIONS + partition.index()) as u64).to_le_bytes())
}

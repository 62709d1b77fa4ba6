//! The entry cache, which is also the write buffer: it contains every unflushed entry, and as many recently read
//! entries as fit.
//!
//! Each write is tagged with the current period, and is not evicted until that period is flushed. So on a miss, the table
//! is up to date for the key. Existing cache crates do not fit: they put values behind several pointers, and cannot
//! list the entries of a period.

use std::{
    hash::BuildHasher,
    hint::black_box,
    mem,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use foldhash::quality::RandomState;
use hashbrown::HashTable;

use super::packed::Packed;

/// The memory that the slot, the index and the allocator add to each entry.
const OVERHEAD_BYTES: u64 = 96;
const CACHE_LINE_BYTES: usize = 64;
const PREFETCHED_LINES: usize = 6;

pub(crate) struct Cache {
    index: HashTable<u32>,
    hasher: RandomState,
    slots: Vec<Option<Slot>>,
    free: Vec<u32>,
    bytes: u64,
    limit_bytes: u64,
    /// The hand of CLOCK eviction: it sweeps the slots and evicts flushed entries not read since its last pass.
    hand: usize,
    /// A sweep could not get under the limit, so eviction and fills are suspended until the next flush.
    is_stuck: bool,
    period: u64,
    flushed_period: u64,
    /// The slots that were written in this period.
    written: Vec<u32>,
    written_bytes: u64,
}

struct Slot {
    packed: Packed,
    hash: u64,
    period: u64,
    was_read: AtomicBool,
}

/// The flushed period at the time of a miss. Until another period is flushed, no write made after the miss can have been
/// evicted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Miss(u64);

pub(crate) fn weight(packed_bytes: usize) -> u64 {
    OVERHEAD_BYTES + packed_bytes as u64
}

impl Cache {
    pub fn new(limit_bytes: u64) -> Self {
        let (index, hasher, slots, free, written) = Default::default();
        Self {
            index,
            hasher,
            slots,
            free,
            bytes: 0,
            limit_bytes,
            hand: 0,
            is_stuck: false,
            period: 1,
            flushed_period: 0,
            written,
            written_bytes: 0,
        }
    }

    pub fn get(&self, key: &str) -> Result<&Packed, Miss> {
        let (_, slot) = self.find(self.hasher.hash_one(key), key).ok_or(Miss(self.flushed_period))?;
        if !slot.was_read.load(Relaxed) {
            slot.was_read.store(true, Relaxed);
        }
        Ok(&slot.packed)
    }

    /// A lookup has three dependent CPU cache misses. Doing each stage for all keys together overlaps them.
    pub fn prefetch<'a>(&self, keys: impl Iterator<Item = &'a str>) {
        let hashes: Vec<_> = keys.map(|key| self.hasher.hash_one(key)).collect();
        let places: Vec<_> = hashes.into_iter().filter_map(|hash| self.index.find(hash, |_| true).copied()).collect();
        let entries: Vec<_> = places
            .into_iter()
            .filter_map(|place| Some(self.slots[place as usize].as_ref()?.packed.as_bytes()))
            .collect();
        let lines = entries.into_iter().flat_map(|bytes| bytes.iter().step_by(CACHE_LINE_BYTES).take(PREFETCHED_LINES));
        black_box(lines.fold(0, |sum, byte| sum ^ byte));
    }

    fn find(&self, hash: u64, key: &str) -> Option<(u32, &Slot)> {
        self.index.iter_hash(hash).find_map(|place| {
            let slot = self.slots[*place as usize].as_ref()?;
            (slot.hash == hash && slot.packed.key() == key.as_bytes()).then_some((*place, slot))
        })
    }

    pub fn write(&mut self, key: &str, packed: &[u8]) {
        let hash = self.hasher.hash_one(key);
        let held = self.find(hash, key).map(|(place, _)| place);
        self.written_bytes += weight(packed.len());
        let Some((place, slot)) = held.and_then(|place| Some((place, self.slots[place as usize].as_mut()?))) else {
            let place = self.insert(hash, packed, self.period);
            return self.written.push(place);
        };
        match mem::replace(&mut slot.period, self.period) == self.period {
            true => self.written_bytes -= weight(slot.packed.bytes()),
            false => self.written.push(place),
        }
        self.bytes = self.bytes + weight(packed.len()) - weight(slot.packed.bytes());
        slot.packed.replace(packed);
    }

    /// Caches a row that was read from the table after `miss`, unless a later write may have made it stale.
    pub fn fill(&mut self, key: &str, packed: &[u8], miss: Miss) {
        let hash = self.hasher.hash_one(key);
        if miss == Miss(self.flushed_period) && !self.is_stuck && self.find(hash, key).is_none() {
            self.insert(hash, packed, 0);
            self.evict();
        }
    }

    fn insert(&mut self, hash: u64, packed: &[u8], period: u64) -> u32 {
        let place = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() as u32 - 1
        });
        self.slots[place as usize] = Some(Slot { packed: Packed::new(packed), hash, period, was_read: false.into() });
        self.bytes += weight(packed.len());
        self.index.insert_unique(hash, place, |place| self.slots[*place as usize].as_ref().map_or(0, |slot| slot.hash));
        place
    }

    pub fn evict(&mut self) {
        let mut steps_left = 2 * self.slots.len();
        while self.bytes > self.limit_bytes && !self.is_stuck {
            self.hand = (self.hand + 1) % self.slots.len();
            let can_go = |slot: &mut Slot| slot.period <= self.flushed_period && !mem::take(slot.was_read.get_mut());
            if let Some(slot) = self.slots[self.hand].take_if(can_go) {
                let place = self.hand as u32;
                self.index.find_entry(slot.hash, |other| *other == place).map(|entry| entry.remove()).ok();
                self.free.push(place);
                self.bytes -= weight(slot.packed.bytes());
            }
            steps_left -= 1;
            self.is_stuck = steps_left == 0 && self.bytes > self.limit_bytes;
        }
    }

    /// The weight of the entries that were written in this period.
    pub fn written_bytes(&self) -> u64 {
        self.written_bytes
    }

    /// Returns the period that has ended, and the entries that were written in it.
    pub fn end_period(&mut self) -> (u64, Vec<Packed>) {
        self.written.sort_unstable();
        let slots = self.written.drain(..).filter_map(|place| self.slots[place as usize].as_ref());
        let entries = slots.map(|slot| slot.packed.clone()).collect();
        (self.period, self.written_bytes) = (self.period + 1, 0);
        (self.period - 1, entries)
    }

    /// Whether unflushed writes fill the cache, leaving no room to cache reads.
    pub fn is_stuck(&self) -> bool {
        self.is_stuck
    }

    pub fn note_flushed(&mut self, period: u64) {
        (self.flushed_period, self.is_stuck) = (period, false);
    }
}

#[cfg(test)]
mod tests {
    use super::{super::packed::pack, *};

    fn packed(key: &str) -> Vec<u8> {
        let mut packed = Vec::new();
        pack(key, None, &mut packed);
        packed
    }

    fn flush(cache: &mut Cache) {
        let (period, _) = cache.end_period();
        cache.note_flushed(period);
        cache.evict();
    }

    #[test]
    fn a_write_stays_until_the_table_has_it_however_small_the_cache() {
        let mut cache = Cache::new(0);
        cache.write("a", &packed("a"));
        let (first, entries) = cache.end_period();
        cache.write("b", &packed("b"));
        cache.evict();
        assert!(entries.len() == 1 && cache.get("a").is_ok());

        cache.note_flushed(first);
        cache.evict();
        assert!(cache.get("a").is_err() && cache.get("b").is_ok());
        flush(&mut cache);
        assert_eq!((cache.bytes, cache.index.len()), (0, 0));
    }

    #[test]
    fn a_read_that_a_write_has_overtaken_is_not_kept() {
        let mut cache = Cache::new(weight(packed("a").len()));
        let Err(miss) = cache.get("a") else { panic!("the cache is new") };
        cache.write("a", &packed("a"));
        flush(&mut cache);
        cache.write("b", &packed("b"));
        cache.evict();
        flush(&mut cache);
        cache.limit_bytes *= 2;
        cache.fill("a", &packed("a"), miss);
        let Err(later_miss) = cache.get("a") else { panic!("the old version was kept") };
        cache.fill("a", &packed("a"), later_miss);
        assert!(cache.get("a").is_ok());
    }
}

//! The state: the current version of each key. The snapshot and the log can always rebuild it.
//!
//! The log makes writes durable, so the state buffers them in memory and writes them to disk in bulk:
//!
//! 1. A commit puts each entry in the `cache`, replacing the key's previous one.
//! 2. A scan or a flush **seals** the current **period**: the writes since the previous seal become an immutable, sorted
//!    `layer`.
//! 3. A `flush` writes the layers to the on-disk table atomically, with the number of the last log record that they
//!    include. Only then may the cache evict those entries.
//!
//! A lookup tries the cache and then the table. A scan merges the layers with the table (`view`).
//!
//! An entry is **dead** if it is a tombstone or an expired value. The state indexes entries by the time at which they
//! die, so that garbage collection and watches find them without a full scan.

pub mod ballots;
pub(crate) mod batch;
mod cache;
mod flush;
mod layer;
pub mod newest;
mod packed;
mod rows;
pub mod summary;
pub(crate) mod view;

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use foldhash::quality::RandomState;
use parking_lot::{Mutex, MutexGuard, RwLock};
use tokio::sync::Notify;
use understudy_cluster::{Entry, Stamp, Version};

use self::{
    batch::{PromiseChange, Staged, StagedChanges, WriteBatch},
    cache::{Cache, weight},
    layer::Layer,
    newest::NewestKeys,
    packed::{Packed, pack},
    rows::{SUMMARY, dead_key, entry_key},
    summary::{RangeChanges, Summary},
    view::StateView,
};
use super::{
    disk::{Table, throttle::Throttle, watchdog::Watchdog},
    error::{Result, damaged, unreadable},
    room::ROW_OVERHEAD_BYTES,
    wal::record::RawRecord,
};

/// Reads do not cache larger entries. One would evict many small ones, and the lookup is a small part of the cost of
/// serving it.
const MAX_FILLED_BYTES: usize = 64 << 10;
/// Enough keys to overlap their CPU cache misses, and few enough to stay in the CPU's caches until they are used.
pub(super) const PREFETCHED_KEYS: usize = 64;
/// Lookups this slow are reading from the disk rather than from the page cache.
const SLOW_LOOKUP: Duration = Duration::from_micros(100);

pub struct State {
    table: Box<dyn Table>,
    /// Lock order: `memory` before `summary`.
    memory: RwLock<Memory>,
    summary: Mutex<Summary>,
    layer_bytes: u64,
    /// For the keys of batches.
    hasher: RandomState,
    /// A moving average of the duration of table lookups.
    lookup_micros: AtomicU64,
    written_bytes: Arc<AtomicU64>,
    deleted_bytes: AtomicU64,
    pub newest: NewestKeys,
    /// A merge ran out of space with about this many bytes free, so merging waits until more are.
    too_little_to_merge: AtomicU64,
    sealing: Mutex<()>,
    flushing: Mutex<()>,
    pub watchdog: Watchdog,
    pub(super) flush_due: Notify,
    pub(super) merge_due: Notify,
}

/// What this replica has of a key at one instant: a version, or a whole entry.
pub struct Register<T = Version> {
    pub held: Option<T>,
    pub promise: Option<Stamp>,
    /// As `Ballots::contests`, but also for a promise on a key that has no entry.
    pub is_contested: bool,
    /// The entry is durable once the log is synced up to this record.
    pub applied: u64,
}

struct Memory {
    cache: Cache,
    /// The open period, or `None` if nothing was committed since the last seal.
    period: Option<Period>,
    /// Oldest first.
    layers: Vec<Arc<Layer>>,
    /// How many of the oldest layers the running flush is writing.
    flushed_layers: usize,
    /// The last log record that the table includes.
    flushed_seq: u64,
    /// Bytes committed since the last flush began. Includes overwritten entries, because a restart replays those too.
    taken_bytes: u64,
    /// The summary as of the newest layer.
    sealed_summary: Arc<Summary>,
}

#[derive(Default)]
struct Period {
    deaths: BTreeMap<Bytes, bool>,
    death_bytes: u64,
    first_death: Option<u64>,
}

impl Memory {
    fn open_bytes(&self) -> u64 {
        self.cache.written_bytes() + self.period.as_ref().map_or(0, |period| period.death_bytes)
    }

    fn bytes_after(&self, layers: usize) -> u64 {
        self.open_bytes() + self.layers[layers..].iter().map(|layer| layer.bytes).sum::<u64>()
    }
}

impl Period {
    fn note_death(&mut self, key: &str, was_dead: Option<u64>, is_dead: Option<u64>) {
        for (since, is_there) in [(was_dead, false), (is_dead, true)] {
            if let Some(since) = since
                && self.deaths.insert(dead_key(since, key).into(), is_there).is_none()
            {
                self.death_bytes += weight(key.len());
            }
        }
        self.first_death = self.first_death.into_iter().chain(is_dead).min();
    }
}

/// What a change leaves in the table that ordinary merges may never reach. They pick files by size, so a large row is
/// soon merged away by a replacement as large, but not by a small one.
fn freed_bytes(before: Option<&Version>, after: Option<&Version>) -> u64 {
    let row_bytes = |version: &Version| version.size as u64 + ROW_OVERHEAD_BYTES;
    match (before, after) {
        (Some(before), None) => row_bytes(before) + ROW_OVERHEAD_BYTES,
        (Some(before), Some(after)) if after.is_tombstone || after.size < before.size / 2 => row_bytes(before),
        _ => 0,
    }
}

impl State {
    /// The state buffers about `layer_bytes` of writes before a flush, and up to twice that if flushing falls behind,
    /// regardless of `cache_bytes`.
    pub fn open(table: Box<dyn Table>, cache_bytes: u64, layer_bytes: u64) -> Result<Self> {
        let summary = match table.get(SUMMARY).map_err(unreadable)? {
            Some(row) => Summary::decode(row).ok_or_else(|| damaged("its summary cannot be read"))?,
            None if table.view().scan(&[]).next().transpose().map_err(unreadable)?.is_none() => Summary::default(),
            None => return Err(damaged("it has no summary")),
        };
        let sealed_summary = Arc::new(summary.clone());
        Ok(Self {
            table,
            memory: RwLock::new(Memory {
                cache: Cache::new(cache_bytes),
                period: None,
                layers: Vec::new(),
                flushed_layers: 0,
                flushed_seq: summary.applied,
                taken_bytes: 0,
                sealed_summary,
            }),
            summary: Mutex::new(summary),
            layer_bytes,
            hasher: RandomState::default(),
            lookup_micros: 0.into(),
            written_bytes: Arc::default(),
            deleted_bytes: 0.into(),
            newest: NewestKeys::new(layer_bytes / 4),
            too_little_to_merge: 0.into(),
            sealing: Mutex::new(()),
            flushing: Mutex::new(()),
            watchdog: Watchdog::default(),
            flush_due: Notify::new(),
            merge_due: Notify::new(),
        })
    }

    pub fn summary(&self) -> MutexGuard<'_, Summary> {
        self.summary.lock()
    }

    pub fn get(&self, key: &str) -> Result<Option<Entry>> {
        let miss = match self.memory.read().cache.get(key) {
            Ok(packed) => return Ok(packed.entry()),
            Err(miss) => miss,
        };
        let found = self.in_table(key)?;
        if let Some(entry) = found.as_ref().filter(|entry| entry.size() <= MAX_FILLED_BYTES) {
            let mut packed = Vec::with_capacity(weight(entry.size()) as usize);
            pack(key, Some((entry, entry.fingerprint())), &mut packed);
            self.memory.try_write().into_iter().for_each(|mut memory| memory.cache.fill(key, &packed, miss));
        }
        Ok(found)
    }

    pub fn version(&self, key: &str) -> Result<Option<Version>> {
        let cached = self.memory.read().cache.get(key).map(Packed::version);
        cached.or_else(|_| Ok(self.in_table(key)?.as_ref().map(Entry::version)))
    }

    /// Returns `None` if the key changed during the read.
    pub fn register(&self, key: &str) -> Result<Option<Register>> {
        self.register_of(key, Self::version, |version| &version.stamp)
    }

    /// As `register`, with the whole entry.
    pub fn whole_register(&self, key: &str) -> Result<Option<Register<Entry>>> {
        self.register_of(key, Self::get, |entry| &entry.stamp)
    }

    fn register_of<T: PartialEq>(
        &self,
        key: &str,
        look_up: fn(&Self, &str) -> Result<Option<T>>,
        stamp_of: fn(&T) -> &Stamp,
    ) -> Result<Option<Register<T>>> {
        let applied_before = self.summary().applied;
        let held = look_up(self, key)?;
        let register = {
            let Summary { applied, ballots, .. } = &*self.summary();
            let promise = ballots.promise(key).cloned();
            let is_contested = held.as_ref().map_or(promise.is_some(), |held| ballots.contests(key, stamp_of(held)));
            Register { held, promise, is_contested, applied: *applied }
        };
        let is_unchanged = register.applied == applied_before || look_up(self, key)? == register.held;
        Ok(is_unchanged.then_some(register))
    }

    pub(super) fn is_at_hand(&self, key: &str) -> bool {
        Duration::from_micros(self.lookup_micros.load(Relaxed)) < SLOW_LOOKUP
            || self.memory.read().cache.get(key).is_ok()
    }

    /// Loads these keys' cached entries into the CPU's caches, ahead of their lookups.
    pub(super) fn prefetch<'a>(&self, keys: impl Iterator<Item = &'a str>) {
        self.memory.read().cache.prefetch(keys);
    }

    fn in_table(&self, key: &str) -> Result<Option<Entry>> {
        let began = Instant::now();
        let row = self.table.get(&entry_key(key)).map_err(unreadable)?;
        let micros = began.elapsed().min(4 * SLOW_LOOKUP).as_micros() as u64;
        self.lookup_micros.store((7 * self.lookup_micros.load(Relaxed) + micros) / 8, Relaxed);
        row.map(|row| RawRecord::decode_row(key.as_bytes(), row).map_err(damaged)).transpose()
    }

    pub fn view(&self) -> StateView {
        self.seal();
        self.sealed_view()
    }

    /// Starts tracking changes by key range. The summary of each later view reports them, relative to this call.
    pub(super) fn count_changes_by_range(&self, ends: Arc<[String]>) {
        let memory = &mut *self.memory.write();
        self.summary().ranges = RangeChanges::new(ends.clone());
        Arc::make_mut(&mut memory.sealed_summary).ranges = RangeChanges::new(ends);
    }

    /// A view that includes every entry dead by `until_ms` but may otherwise be stale, which often avoids a seal.
    pub fn view_of_dead(&self, until_ms: u64) -> StateView {
        let first_death = self.memory.read().period.as_ref().and_then(|period| period.first_death);
        if first_death.is_some_and(|since| since <= until_ms) {
            self.seal();
        }
        self.sealed_view()
    }

    fn sealed_view(&self) -> StateView {
        // While this lock is held, the table cannot contain anything newer than these layers.
        let memory = self.memory.read();
        StateView { table: self.table.view(), layers: memory.layers.clone(), summary: memory.sealed_summary.clone() }
    }

    /// Only one batch may be open at a time.
    pub fn batch(&self, expected_keys: usize) -> WriteBatch<'_> {
        WriteBatch::new(self, Vec::new(), expected_keys)
    }

    pub(super) fn commit(&self, changes: &StagedChanges, applied: u64) {
        let StagedChanges { staged, watermarks, promises, horizon, ceilings, .. } = changes;
        let Memory { cache, period, taken_bytes, .. } = &mut *self.memory.write();
        let (taken_before, mut deleted_bytes) = (*taken_bytes, 0);
        let (period, mut summary, mut packed) = (period.get_or_insert_default(), self.summary(), Vec::new());
        for (index, Staged { key, before, after, entry, .. }) in staged.iter().enumerate() {
            // Prefetch again: the keys were looked up before the sync, and have probably left the CPU's caches since.
            if index % PREFETCHED_KEYS == 0 {
                cache.prefetch(staged[index..].iter().take(PREFETCHED_KEYS).map(|it| it.key.as_str()));
            }
            if before == after {
                continue;
            }
            summary.note_change(key, before.as_ref(), after.as_ref());
            self.newest.note_change(key, before.as_ref(), after.as_ref());
            deleted_bytes += freed_bytes(before.as_ref(), after.as_ref());
            let [was_dead, is_dead] = [before, after].map(|version| version.as_ref().and_then(Version::dead_since));
            if was_dead != is_dead {
                period.note_death(key, was_dead, is_dead);
            }
            packed.clear();
            pack(key, entry.as_ref().zip(after.as_ref().map(|version| version.fingerprint)), &mut packed);
            cache.write(key, &packed);
            *taken_bytes += weight(packed.len());
        }
        for (place, change) in promises {
            let (key, ballots) = (&staged[*place].key, &mut summary.ballots);
            let (PromiseChange::Made(ballot) | PromiseChange::Ended(ballot)) = change;
            if ballots.promise(key) <= Some(ballot) {
                ballots.set_promise(key, matches!(change, PromiseChange::Made(_)).then(|| ballot.clone()));
            }
        }
        watermarks.iter().for_each(|(partition, millis)| summary.ballots.raise_watermark(*partition, *millis));
        self.written_bytes.fetch_add(*taken_bytes - taken_before, Relaxed);
        self.note_deleted(deleted_bytes);
        (summary.applied, summary.horizon, summary.ballots.ceilings) = (applied, *horizon, *ceilings);
        cache.evict();
    }

    /// Turns the open period into a layer. Also merges the newest layers if their sizes are similar, so that frequent
    /// seals do not pile up layers.
    fn seal(&self) {
        let _alone = self.sealing.lock();
        let alike = {
            let memory = &mut *self.memory.write();
            self.end_period(memory);
            let (free, mut newer_bytes) = (&memory.layers[memory.flushed_layers..], None);
            let is_alike = |layer: &&Arc<Layer>| {
                let newer = newer_bytes.replace(newer_bytes.unwrap_or(0) + layer.bytes);
                newer.is_none_or(|newer| layer.bytes <= 2 * newer)
            };
            free[free.len() - free.iter().rev().take_while(is_alike).count()..].to_vec()
        };
        if alike.len() > 1 {
            let merged = Arc::new(Layer::merged(&alike));
            let Memory { layers, flushed_layers, .. } = &mut *self.memory.write();
            // Replace the layers with their merged copy, unless a flush has claimed them meanwhile.
            if let Some(start) = layers[*flushed_layers..].iter().position(|layer| Arc::ptr_eq(layer, &alike[0])) {
                layers.splice(*flushed_layers + start..*flushed_layers + start + alike.len(), [merged]);
            }
        }
    }

    fn end_period(&self, memory: &mut Memory) {
        let bytes = memory.open_bytes();
        let Some(Period { deaths, .. }) = memory.period.take() else { return };
        let (period, entries) = memory.cache.end_period();
        memory.layers.push(Arc::new(Layer::new(period, bytes, entries, deaths)));
        memory.sealed_summary = Arc::new(self.summary().clone());
    }

    pub(super) fn throttle(&self) -> Throttle {
        Throttle::new(self.written_bytes.clone())
    }

    pub(super) fn table(&self) -> &dyn Table {
        self.table.as_ref()
    }
}

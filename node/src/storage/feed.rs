//! The change feed for watches: a queue, in log order, of the entries stored under watched prefixes.
//!
//! The writer builds an `Update` for each such entry and publishes it once the entry is readable. One task in
//! `coordinator::watch` drains the queue and delivers the updates. A value expires without any write, so the watch code
//! also searches for expired values and publishes an update for each.
//!
//! The writer never waits for the feed. If the queue overflows, the feed drops its contents and reports the gap.

use std::{
    collections::BTreeSet,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{sync::Notify, time::Instant};
use understudy_cluster::{Entry, KeyVersion};

use super::{error::Result, state::batch::WriteBatch};
use crate::prefix_map::PrefixMap;

/// The task that drains the queue does little else, so only a starved process comes near this limit.
const MAX_QUEUED_BYTES: usize = 64 << 20;
const UPDATE_OVERHEAD_BYTES: usize = 256;
const MAX_EARLY_EXPIRIES: usize = 4096;
const LIVELY_FOR: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Feed {
    /// The number of subscriptions to each watched prefix.
    prefixes: Mutex<PrefixMap<usize>>,
    is_wanted: AtomicBool,
    queue: Mutex<Queue>,
    published_at: Mutex<Option<Instant>>,
    /// Values whose expiry time is earlier than their stamp. The index of dead entries lists such a value under the
    /// time of its stamp, so a search of the index alone would announce the expiry late.
    early_expiries: Mutex<BTreeSet<(u64, String)>>,
    pub filled: Notify,
}

#[derive(Default)]
struct Queue {
    updates: Vec<Update>,
    bytes: usize,
    has_gap: bool,
    expiries: Expiries,
}

/// How far the announcing of expiries has progressed, in cluster time.
#[derive(Clone, Copy, Default)]
pub struct Expiries {
    /// Watches treat a value as expired if its expiry time is at or before this time.
    pub due: u64,
    /// Every expiry up to this time has been published as an update.
    pub announced: u64,
}

pub struct Update {
    /// A view of the state that includes this record already shows the update, or something newer.
    pub seq: u64,
    pub entry: Entry,
    pub has_expired: bool,
    /// Set if the update changes nothing that a watcher sees: the key keeps its version, or still has no value.
    /// Contains the time of the key's previous stamp, or 0 if the key had no entry.
    pub unchanged_since: Option<u64>,
}

impl Feed {
    /// Subscribes to `prefix`, starting with the next group that the writer resolves.
    pub fn want(&self, prefix: &str, now_ms: u64) {
        let mut prefixes = self.prefixes.lock();
        if prefixes.is_empty() {
            self.queue.lock().expiries = Expiries { due: now_ms, announced: now_ms };
            self.early_expiries.lock().clear();
        }
        prefixes.edit(prefix, |count| *count += 1);
        self.is_wanted.store(true, SeqCst);
    }

    pub fn unwant(&self, prefix: &str) {
        let mut prefixes = self.prefixes.lock();
        prefixes.edit(prefix, |count| *count -= 1);
        self.is_wanted.store(!prefixes.is_empty(), SeqCst);
    }

    pub fn wants(&self, key: &str) -> bool {
        self.is_wanted.load(SeqCst) && self.prefixes.lock().matches(key)
    }

    /// Whether a watched key has changed within the last `LIVELY_FOR`.
    pub fn is_lively(&self) -> bool {
        self.is_wanted.load(SeqCst) && self.published_at.lock().is_some_and(|at| at.elapsed() < LIVELY_FOR)
    }

    pub fn expiries(&self) -> Expiries {
        self.queue.lock().expiries
    }

    /// Whether no watcher has yet to be told of an expiry up to `due_ms`.
    pub fn has_announced(&self, due_ms: u64) -> bool {
        !self.is_wanted.load(SeqCst) || self.expiries().announced >= due_ms
    }

    pub fn set_expiries(&self, expiries: Expiries) {
        self.queue.lock().expiries = expiries;
    }

    /// Remembers `entry` if it expires before the time of its stamp. Call this for each live value that a watcher may
    /// be sent. Beyond `MAX_EARLY_EXPIRIES`, the latest expiries are announced late, at the time of their stamps.
    pub fn note_expiry(&self, entry: &Entry) {
        if let Some(expiry) = entry.expires_at.filter(|expiry| entry.value.is_some() && *expiry < entry.stamp.millis) {
            let mut early = self.early_expiries.lock();
            early.insert((expiry, entry.key.clone()));
            if early.len() > MAX_EARLY_EXPIRIES {
                early.pop_last();
            }
        }
    }

    pub fn take_early_expiries(&self, due_ms: u64) -> Vec<(u64, String)> {
        self.early_expiries.lock().extract_if(..(due_ms.saturating_add(1), String::new()), |_| true).collect()
    }

    /// Builds the update for `entry` by comparing it with the key's current version, so call this before `batch` stores
    /// `entry`.
    pub(super) fn describe(&self, entry: &Entry, seq: u64, batch: &mut WriteBatch, now_ms: u64) -> Result<Update> {
        let before = batch.get(&entry.key)?.cloned();
        let expiry = before.as_ref().and_then(|it| it.expires_at);
        let died = before.as_ref().filter(|it| !it.is_tombstone).and_then(|it| it.dead_since());
        let is_unchanged = match (&entry.value, &entry.lineage) {
            (None, _) => {
                before.as_ref().is_none_or(|it| it.is_tombstone)
                    || died.is_some_and(|at| at <= self.expiries().announced)
            }
            // A linearizable round that writes nothing gives the entry a new stamp but keeps its version.
            (Some(_), Some(lineage)) if lineage.version < KeyVersion::new(&entry.stamp, 0) => {
                batch.entry(&entry.key)?.is_some_and(|held| held.key_version() == lineage.version)
            }
            (Some(_), _) => false,
        };
        let has_same_stamp = before.as_ref().is_some_and(|it| it.stamp == entry.stamp);
        Ok(Update {
            seq,
            entry: entry.clone(),
            has_expired: entry.value.is_none()
                && expiry.is_some_and(|at| has_same_stamp || at <= now_ms.max(entry.stamp.millis)),
            unchanged_since: is_unchanged.then(|| before.map_or(0, |it| it.stamp.millis)),
        })
    }

    /// Queues `updates`. The writer calls this after the entries become readable, so no expiry is missed: either the
    /// search for expired values finds the entry, or this function sees the new `due` and marks the update as expired.
    pub fn publish(&self, updates: Vec<Update>) {
        if updates.is_empty() {
            return;
        }
        let mut queue = self.queue.lock();
        for mut update in updates {
            update.has_expired |= is_expired(&update.entry, queue.expiries.due);
            if !update.has_expired {
                self.note_expiry(&update.entry);
            } else if update.entry.expires_at > Some(queue.expiries.announced) {
                // This update may replace an entry whose expiry is not announced yet, so watches must not skip it.
                update.unchanged_since = None;
            }
            queue.bytes += update.entry.size() + UPDATE_OVERHEAD_BYTES;
            queue.updates.push(update);
        }
        if queue.bytes > MAX_QUEUED_BYTES {
            *queue = Queue { has_gap: true, expiries: queue.expiries, ..Queue::default() };
        }
        drop(queue);
        *self.published_at.lock() = Some(Instant::now());
        self.filled.notify_one();
    }

    /// Drains the queue. Returns `None` if updates were dropped because the queue overflowed.
    pub fn take(&self) -> Option<Vec<Update>> {
        let mut queue = self.queue.lock();
        let emptied = Queue { expiries: queue.expiries, ..Queue::default() };
        let Queue { updates, has_gap, .. } = std::mem::replace(&mut *queue, emptied);
        (!has_gap).then_some(updates)
    }
}

pub fn is_expired(entry: &Entry, due_ms: u64) -> bool {
    entry.value.is_some() && !entry.is_live(due_ms)
}

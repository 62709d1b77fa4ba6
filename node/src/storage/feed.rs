//! Hands on, in log order, what the writer stores under the prefixes that are being watched.

use std::{
    collections::BTreeSet,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{sync::Notify, time::Instant};
use understudy_cluster::{Entry, KeyVersion};

use super::{error::Result, state::batch::Batch};
use crate::prefix_map::PrefixMap;

/// Its reader does little else, so only a starved process comes near this.
const MAX_QUEUED_BYTES: usize = 64 << 20;
const UPDATE_OVERHEAD_BYTES: usize = 256;
const MAX_EARLY_EXPIRIES: usize = 4096;
const LIVELY_FOR: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Feed {
    /// How many want each.
    prefixes: Mutex<PrefixMap<usize>>,
    is_wanted: AtomicBool,
    queue: Mutex<Queue>,
    published_at: Mutex<Option<Instant>>,
    /// Values that expire before the time of their stamps, which is where the index of dead entries has them.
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

/// Times on this node's clock.
#[derive(Clone, Copy, Default)]
pub struct Expiries {
    /// A value that was dead by then counts as expired.
    pub due: u64,
    /// Up to then, every such value has had its update.
    pub announced: u64,
}

pub struct Update {
    /// A view of the state that has this record shows the update, or something newer.
    pub seq: u64,
    pub entry: Entry,
    pub has_expired: bool,
    /// Set if the key's version is as it was, or it still has no value: the time of the stamp that it had, or 0.
    pub unchanged_since: Option<u64>,
}

impl Feed {
    /// It takes effect with the writer's next group.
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

    /// Whether a key that is watched has changed just now.
    pub fn is_lively(&self) -> bool {
        self.is_wanted.load(SeqCst) && self.published_at.lock().is_some_and(|at| at.elapsed() < LIVELY_FOR)
    }

    pub fn expiries(&self) -> Expiries {
        self.queue.lock().expiries
    }

    pub fn set_expiries(&self, expiries: Expiries) {
        self.queue.lock().expiries = expiries;
    }

    /// For each live value that a watcher may be sent. Past the limit, an expiry is announced at the time of its stamp.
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

    /// To be called before `batch` stores `entry`.
    pub(super) fn describe(&self, entry: &Entry, seq: u64, batch: &mut Batch, now_ms: u64) -> Result<Update> {
        let before = batch.get(&entry.key)?.cloned();
        let expiry = before.as_ref().and_then(|it| it.expires_at);
        let died = before.as_ref().filter(|it| !it.is_tombstone).and_then(|it| it.dead_since());
        let is_unchanged = match (&entry.value, &entry.lineage) {
            (None, _) => {
                before.as_ref().is_none_or(|it| it.is_tombstone)
                    || died.is_some_and(|at| at <= self.expiries().announced)
            }
            // A round that writes nothing stamps the entry again, and keeps its version.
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

    /// On the writer, once the entries can be read. A value that falls due meanwhile is then either found by a search
    /// for expiries, or marked here.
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
                // It may replace the entry that was about to be announced.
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

    /// `None` if updates were dropped.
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

//! The changes that wait for one watcher or one peer, and the memory that all such changes take.

use std::{
    collections::HashSet,
    ops::Deref,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use prometheus::IntCounter;
use tokio::{sync::Notify, time::Instant};
use tokio_util::sync::CancellationToken;
use understudy_cluster::{Partition, Value};

use crate::replication::rpc::messages::KeyChange;

const MAX_INBOX_BYTES: usize = 16 << 20;
const CHANGE_OVERHEAD_BYTES: usize = 512;
/// A smaller value may be a slice of a large message, all of which it would keep in memory.
const COPY_BELOW_BYTES: usize = 64 << 10;
const STALLED_AFTER: Duration = Duration::from_secs(1);

pub(super) struct Memory {
    used: AtomicUsize,
    limit: usize,
}

/// Shared by all who are to be sent it.
pub struct Change {
    change: KeyChange,
    pub(super) partition: Partition,
    /// As a protocol writes it, without its value and with it.
    texts: [OnceLock<Bytes>; 2],
    memory: Arc<Memory>,
}

impl Memory {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { used: 0.into(), limit })
    }

    pub fn is_exceeded(&self) -> bool {
        self.used.load(Relaxed) > self.limit
    }

    pub fn hold(self: &Arc<Self>, mut change: KeyChange) -> Arc<Change> {
        if let Some(Value::Json(bytes) | Value::Raw(bytes)) = &mut change.content.value
            && bytes.len() < COPY_BELOW_BYTES
        {
            *bytes = Bytes::copy_from_slice(bytes);
        }
        let change =
            Change { partition: Partition::of(&change.key), change, texts: Default::default(), memory: self.clone() };
        self.used.fetch_add(change.bytes(), Relaxed);
        Arc::new(change)
    }
}

impl Change {
    /// Has `write` run only for the first watcher that needs it.
    pub fn text(&self, with_value: bool, write: impl FnOnce() -> Bytes) -> &Bytes {
        self.texts[usize::from(with_value)].get_or_init(write)
    }

    /// With its text.
    fn bytes(&self) -> usize {
        2 * (self.key.len() + self.content.value.as_ref().map_or(0, |it| it.bytes().len())) + CHANGE_OVERHEAD_BYTES
    }
}

impl Deref for Change {
    type Target = KeyChange;

    fn deref(&self) -> &KeyChange {
        &self.change
    }
}

impl Drop for Change {
    fn drop(&mut self) {
        self.memory.used.fetch_sub(self.bytes(), Relaxed);
    }
}

pub(super) struct Inbox {
    queue: Mutex<Queue>,
    max_bytes: usize,
    woken: Notify,
    pub ended: CancellationToken,
    ended_as_slow: IntCounter,
}

#[derive(Default)]
struct Queue {
    changes: Vec<Arc<Change>>,
    bytes: usize,
    /// When the reader began to send what it took, unless it has come back for more.
    sending_since: Option<Instant>,
}

impl Inbox {
    pub fn new(memory: &Memory, ended_as_slow: IntCounter) -> Arc<Self> {
        let (queue, woken, ended) = Default::default();
        Arc::new(Self { queue, max_bytes: MAX_INBOX_BYTES.min(memory.limit), woken, ended, ended_as_slow })
    }

    /// When it is full, only the last change of each key is kept. If that frees too little, the reader is ended.
    pub fn push<'a>(&self, changes: impl Iterator<Item = &'a Arc<Change>>) {
        let mut changes = changes.peekable();
        if changes.peek().is_none() || self.ended.is_cancelled() {
            return;
        }
        let mut queue = self.queue.lock();
        // What comes at once is always taken in, so that one large value or batch ends no reader that keeps up.
        if queue.bytes > self.max_bytes {
            queue.merge_by_key();
            if queue.bytes > self.max_bytes / 2 && queue.changes.len() > 1 {
                drop(queue);
                return self.end_as_slow();
            }
        }
        for change in changes {
            queue.bytes += change.bytes();
            queue.changes.push(change.clone());
        }
        drop(queue);
        self.wake();
    }

    pub fn take(&self) -> Vec<Arc<Change>> {
        std::mem::take(&mut *self.queue.lock()).changes
    }

    /// May end with nothing to take.
    pub async fn wait(&self) {
        self.woken.notified().await;
    }

    pub fn note_sending(&self) {
        self.queue.lock().sending_since = Some(Instant::now());
    }

    pub fn wake(&self) {
        self.woken.notify_one();
    }

    pub fn is_stalled(&self) -> bool {
        self.queue.lock().sending_since.is_some_and(|since| since.elapsed() >= STALLED_AFTER)
    }

    /// The reader must look at `ended` after each `take`, since changes are dropped here.
    pub fn end(&self) {
        self.ended.cancel();
        *self.queue.lock() = Queue::default();
    }

    pub fn end_as_slow(&self) {
        self.ended_as_slow.inc();
        self.end();
    }
}

impl Queue {
    fn merge_by_key(&mut self) {
        let mut seen = HashSet::new();
        // One that changes nothing may be skipped, so it cannot stand in for an earlier one.
        let is_needed = |change: &Arc<Change>| {
            let is_last = !seen.contains(&change.key);
            if is_last && change.unchanged_since.is_none() {
                seen.insert(change.key.clone());
            }
            is_last
        };
        self.changes.reverse();
        self.changes.retain(is_needed);
        self.changes.reverse();
        self.bytes = self.changes.iter().map(|change| change.bytes()).sum();
    }
}

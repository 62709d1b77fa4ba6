//! The queue of changes waiting to be sent to one watcher or peer, and the memory budget that all such queues share.
//!
//! A slow reader never blocks delivery. When its inbox is full, the inbox keeps only the latest change to each key, and
//! if that frees too little, the reader is disconnected.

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
/// Smaller values are copied, because one may be a slice of a large message and would keep all of it in memory.
const COPY_BELOW_BYTES: usize = 64 << 10;
const STALLED_AFTER: Duration = Duration::from_secs(1);

pub(super) struct Memory {
    used: AtomicUsize,
    limit: usize,
}

/// A change to a key, shared by all the inboxes that queue it. Counts against `Memory` until it is dropped.
pub struct SharedChange {
    change: KeyChange,
    pub(super) partition: Partition,
    /// The change encoded for clients, without and with its value.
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

    pub fn hold(self: &Arc<Self>, mut change: KeyChange) -> Arc<SharedChange> {
        if let Some(Value::Json(bytes) | Value::Raw(bytes)) = &mut change.content.value
            && bytes.len() < COPY_BELOW_BYTES
        {
            *bytes = Bytes::copy_from_slice(bytes);
        }
        let change = SharedChange {
            partition: Partition::of(&change.key),
            change,
            texts: Default::default(),
            memory: self.clone(),
        };
        self.used.fetch_add(change.bytes(), Relaxed);
        Arc::new(change)
    }
}

impl SharedChange {
    /// The encoded change. Only the first watcher that needs it calls `write`; the others reuse the result.
    pub fn text(&self, with_value: bool, write: impl FnOnce() -> Bytes) -> &Bytes {
        self.texts[usize::from(with_value)].get_or_init(write)
    }

    /// The memory charged for this change. The key and value count twice, to cover the encoded text.
    fn bytes(&self) -> usize {
        2 * (self.key.len() + self.content.value.as_ref().map_or(0, |it| it.bytes().len())) + CHANGE_OVERHEAD_BYTES
    }
}

impl Deref for SharedChange {
    type Target = KeyChange;

    fn deref(&self) -> &KeyChange {
        &self.change
    }
}

impl Drop for SharedChange {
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
    changes: Vec<Arc<SharedChange>>,
    bytes: usize,
    /// When the reader began sending the changes that it last took. Cleared when the reader takes more.
    sending_since: Option<Instant>,
}

impl Inbox {
    pub fn new(memory: &Memory, ended_as_slow: IntCounter) -> Arc<Self> {
        let (queue, woken, ended) = Default::default();
        Arc::new(Self { queue, max_bytes: MAX_INBOX_BYTES.min(memory.limit), woken, ended, ended_as_slow })
    }

    /// Queues `changes`. A full inbox first keeps only each key's latest change, and ends if that frees too little.
    pub fn push<'a>(&self, changes: impl Iterator<Item = &'a Arc<SharedChange>>) {
        let mut changes = changes.peekable();
        if changes.peek().is_none() || self.ended.is_cancelled() {
            return;
        }
        let mut queue = self.queue.lock();
        // Check the limit before adding, so that one large value or batch never disconnects a reader that keeps up.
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

    pub fn take(&self) -> Vec<Arc<SharedChange>> {
        std::mem::take(&mut *self.queue.lock()).changes
    }

    /// Waits for a wakeup, after which the inbox may still be empty.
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

    /// Ends the inbox and drops its queued changes. The reader must check `ended` after each `take`, or it could miss
    /// them without noticing.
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
        // The watch may skip an update that changes nothing, so such an update cannot replace an earlier one.
        let is_needed = |change: &Arc<SharedChange>| {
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

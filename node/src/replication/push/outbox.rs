//! This node's own writes on their way to one peer.
//!
//! The outbox is only the fast way. It is bounded and drops what a slow or dead peer does not take; the peer then
//! finds those writes by its cursor into the log.

use std::collections::VecDeque;

use parking_lot::Mutex;
use tokio::{
    sync::{Notify, mpsc},
    time::Instant,
};
use understudy_cluster::{Entry, LayoutVersion, MemberId, PartitionSet};

use crate::replication::rpc::{BATCH_BYTES, messages::Verdict};

/// All outboxes share a value's bytes. Writes that a client waits for may exceed this: the memory budget bounds those.
const MAX_UNAWAITED_BYTES: usize = 8 << 20;
const WRITE_OVERHEAD_BYTES: usize = 320;

pub struct Ack {
    /// Which of the request's writes.
    pub index: usize,
    pub member: MemberId,
    /// `None` if the replica did not answer, or does not count.
    pub verdict: Option<Verdict>,
    /// That of its reply.
    pub generation: Option<u64>,
}

/// A coordinator that waits to hear about one entry.
#[derive(Clone)]
pub struct Waiter {
    pub index: usize,
    /// The layout that it counts by.
    pub version: LayoutVersion,
    pub acks: mpsc::Sender<Ack>,
    /// False for a peer that is needed only if another fails.
    pub is_urgent: bool,
}

/// How an entry came to be sent by this node.
#[derive(Clone, Copy, Debug)]
pub enum Provenance {
    /// Stamped here just now, as this record of the log.
    Logged(u64),
    /// Stamped here as this record, and sent again for a quorum or a holder that the first attempt missed.
    Resent(u64),
    Imported,
}

impl Provenance {
    pub fn resent(self) -> Self {
        if let Self::Logged(seq) = self { Self::Resent(seq) } else { self }
    }
}

pub(crate) struct QueuedWrite {
    pub entry: Entry,
    /// The record of this node's log that first stored it.
    pub origin_seq: Option<u64>,
    /// The range of this node's log that ends with the entry and holds no other write for the peer: the record
    /// after which it begins, and the entry's own. `None` unless it was just logged.
    pub span: Option<(u64, u64)>,
    /// What the peer held when the entry was queued.
    pub partitions: PartitionSet,
    pub waiter: Option<Waiter>,
    queued_at: Instant,
}

impl QueuedWrite {
    fn bytes(&self) -> usize {
        self.entry.size() + WRITE_OVERHEAD_BYTES
    }

    fn is_awaited(&self) -> bool {
        self.waiter.as_ref().is_some_and(|waiter| !waiter.acks.is_closed())
    }

    fn is_urgent(&self) -> bool {
        self.waiter.as_ref().is_some_and(|waiter| waiter.is_urgent)
    }

    fn follows(&self, earlier: &QueuedWrite) -> bool {
        match (earlier.span, self.span) {
            (Some((_, end)), Some((start, _))) => end == start && self.partitions == earlier.partitions,
            (earlier, this) => earlier.is_none() && this.is_none(),
        }
    }
}

/// What the shipper waits for the outbox to hold.
#[derive(Clone, Copy)]
pub(crate) enum Need {
    Any,
    /// An urgent write, or enough to fill a message.
    UrgentOrFull,
}

#[derive(Default)]
pub(crate) struct Outbox {
    queue: Mutex<Queue>,
    need_met: Notify,
}

#[derive(Default)]
struct Queue {
    writes: VecDeque<QueuedWrite>,
    bytes: usize,
    urgent: usize,
    need: Option<Need>,
    last_queued: Option<(LayoutVersion, u64)>,
    in_flight: u64,
    missed: u64,
    missed_through: u64,
}

impl Queue {
    fn pop(&mut self) -> Option<QueuedWrite> {
        let write = self.writes.pop_front()?;
        self.bytes -= write.bytes();
        self.urgent -= usize::from(write.is_urgent());
        Some(write)
    }

    fn meets(&self, need: Need) -> bool {
        match need {
            Need::Any => !self.writes.is_empty(),
            Need::UrgentOrFull => self.urgent > 0 || self.bytes >= BATCH_BYTES,
        }
    }

    fn miss(&mut self, write: &QueuedWrite) {
        if let Some((_, seq)) = write.span {
            self.missed += 1;
            self.missed_through = self.missed_through.max(seq);
        }
    }
}

impl Outbox {
    /// Must be called in log order, for every write of this node in `partitions`.
    pub fn push(
        &self,
        entry: Entry,
        provenance: Provenance,
        version: LayoutVersion,
        partitions: PartitionSet,
        waiter: Option<Waiter>,
    ) {
        let mut queue = self.queue.lock();
        let (origin_seq, span) = match provenance {
            Provenance::Logged(seq) => match queue.last_queued.replace((version, seq)) {
                Some((same_version, previous)) if same_version == version => (Some(seq), Some((previous, seq))),
                _ => (Some(seq), Some((seq - 1, seq))),
            },
            Provenance::Resent(seq) => (Some(seq), None),
            Provenance::Imported => (None, None),
        };
        let write = QueuedWrite { entry, origin_seq, span, partitions, waiter, queued_at: Instant::now() };
        while queue.bytes > MAX_UNAWAITED_BYTES && queue.writes.front().is_some_and(|oldest| !oldest.is_awaited()) {
            if let Some(oldest) = queue.pop() {
                queue.miss(&oldest);
            }
        }
        if queue.bytes > MAX_UNAWAITED_BYTES && !write.is_awaited() {
            return queue.miss(&write);
        }
        queue.bytes += write.bytes();
        queue.urgent += usize::from(write.is_urgent());
        queue.writes.push_back(write);
        if queue.need.is_some_and(|need| queue.meets(need)) {
            queue.need = None;
            drop(queue);
            self.need_met.notify_one();
        }
    }

    /// For the one shipper, which is woken for nothing less.
    pub async fn wait_for(&self, need: Need) {
        let is_met = || {
            let mut queue = self.queue.lock();
            queue.need = (!queue.meets(need)).then_some(need);
            queue.need.is_none()
        };
        while !is_met() {
            self.need_met.notified().await;
        }
    }

    pub fn oldest_queued_at(&self) -> Option<Instant> {
        self.queue.lock().writes.front().map(|write| write.queued_at)
    }

    pub fn is_awaited(&self) -> bool {
        self.queue.lock().writes.back().is_some_and(QueuedWrite::is_awaited)
    }

    /// The oldest writes, as far as they form one unbroken range and fit a message.
    pub fn take_batch(&self) -> Vec<QueuedWrite> {
        let mut queue = self.queue.lock();
        let (mut batch, mut bytes): (Vec<QueuedWrite>, _) = (Vec::new(), 0);
        while bytes < BATCH_BYTES
            && queue.writes.front().is_some_and(|next| batch.last().is_none_or(|last| next.follows(last)))
        {
            batch.extend(queue.pop().inspect(|write| bytes += write.bytes()));
        }
        queue.in_flight += batch.len() as u64;
        batch
    }

    /// Ends a batch in flight. `failed` are those of its writes that the peer does not hold.
    pub fn finish_batch<'a>(&self, size: usize, failed: impl Iterator<Item = &'a QueuedWrite>) {
        let mut queue = self.queue.lock();
        queue.in_flight -= size as u64;
        failed.for_each(|write| queue.miss(write));
    }

    pub fn abandon_all(&self) -> Vec<QueuedWrite> {
        let mut queue = self.queue.lock();
        let writes: Vec<_> = std::iter::from_fn(|| queue.pop()).collect();
        writes.iter().for_each(|write| queue.miss(write));
        writes
    }

    /// The peer has read this node's log through `seq`.
    pub fn note_read_through(&self, seq: u64) {
        let mut queue = self.queue.lock();
        if seq >= queue.missed_through {
            queue.missed = 0;
        }
    }

    pub fn lag(&self) -> u64 {
        let queue = self.queue.lock();
        queue.writes.len() as u64 + queue.in_flight + queue.missed
    }
}

//! This node's own writes on their way to one peer.
//!
//! The outbox is only the fast way. It is bounded and drops what a slow or dead peer does not take; the peer then
//! finds those writes by its cursor into the log.

use std::{collections::VecDeque, sync::Arc};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, mpsc},
    time::Instant,
};
use understudy_cluster::{LayoutVersion, PartitionSet};

use super::shipment::{Ack, Item};
use crate::replication::rpc::BATCH_BYTES;

/// Writes that a client waits for may exceed this: the memory budget bounds those.
const MAX_UNAWAITED_BYTES: usize = 8 << 20;
const PARCEL_OVERHEAD_BYTES: usize = 320;
/// A record takes about this much more memory once the peer has decoded it.
const ITEM_OVERHEAD_BYTES: usize = 256;

/// One peer's share of a group of writes.
pub(crate) struct Parcel {
    pub records: Bytes,
    pub items: Arc<[Item]>,
    /// The range of this node's log that ends with the parcel and holds no other write for the peer: the record after
    /// which it begins, and the parcel's last. `None` unless its records were just logged.
    pub span: Option<(u64, u64)>,
    /// What the peer held when the parcel was queued.
    pub partitions: PartitionSet,
    pub acks: Option<mpsc::UnboundedSender<Ack>>,
    is_urgent: bool,
    queued_at: Instant,
}

impl Parcel {
    pub fn new(
        records: Bytes,
        items: Arc<[Item]>,
        partitions: PartitionSet,
        acks: Option<mpsc::UnboundedSender<Ack>>,
        is_urgent: bool,
    ) -> Self {
        Self { records, items, span: None, partitions, acks, is_urgent, queued_at: Instant::now() }
    }

    fn bytes(&self) -> usize {
        self.records.len() + self.items.len() * ITEM_OVERHEAD_BYTES + PARCEL_OVERHEAD_BYTES
    }

    fn is_awaited(&self) -> bool {
        self.acks.as_ref().is_some_and(|acks| !acks.is_closed())
    }

    fn follows(&self, earlier: &Parcel) -> bool {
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
    /// An urgent parcel, or enough to fill a message.
    UrgentOrFull,
}

#[derive(Default)]
pub(crate) struct Outbox {
    queue: Mutex<Queue>,
    need_met: Notify,
}

#[derive(Default)]
struct Queue {
    parcels: VecDeque<Parcel>,
    bytes: usize,
    urgent: usize,
    need: Option<Need>,
    last_queued: Option<(LayoutVersion, u64)>,
    /// The writes that are queued or in flight.
    under_way: usize,
    missed: usize,
    missed_through: u64,
}

impl Queue {
    fn pop(&mut self) -> Option<Parcel> {
        let parcel = self.parcels.pop_front()?;
        self.bytes -= parcel.bytes();
        self.urgent -= usize::from(parcel.is_urgent);
        Some(parcel)
    }

    fn meets(&self, need: Need) -> bool {
        match need {
            Need::Any => !self.parcels.is_empty(),
            Need::UrgentOrFull => self.urgent > 0 || self.bytes >= BATCH_BYTES,
        }
    }

    /// `missed` of the parcel's writes have not reached the peer.
    fn finish(&mut self, parcel: &Parcel, missed: usize) {
        self.under_way -= parcel.items.len();
        if let Some((_, seq)) = parcel.span.filter(|_| missed > 0) {
            self.missed += missed;
            self.missed_through = self.missed_through.max(seq);
        }
    }

    fn drop_oldest(&mut self) {
        self.pop().inspect(|parcel| self.finish(parcel, parcel.items.len()));
    }
}

impl Outbox {
    /// `logged_under` is the layout under which the records were logged. It must be given in log order, for every write
    /// of this node in the parcel's partitions, and not for a write that is queued again.
    pub fn push(&self, mut parcel: Parcel, logged_under: Option<LayoutVersion>) {
        let mut queue = self.queue.lock();
        let [first, last] = [parcel.items.first(), parcel.items.last()].map(|item| item?.seq);
        if let (Some(version), Some(first), Some(last)) = (logged_under, first, last) {
            let previous = queue.last_queued.replace((version, last)).filter(|(under, _)| *under == version);
            parcel.span = Some((previous.map_or(first - 1, |(_, seq)| seq), last));
        }
        queue.under_way += parcel.items.len();
        while queue.bytes > MAX_UNAWAITED_BYTES && queue.parcels.front().is_some_and(|oldest| !oldest.is_awaited()) {
            queue.drop_oldest();
        }
        if queue.bytes > MAX_UNAWAITED_BYTES && !parcel.is_awaited() {
            return queue.finish(&parcel, parcel.items.len());
        }
        queue.bytes += parcel.bytes();
        queue.urgent += usize::from(parcel.is_urgent);
        queue.parcels.push_back(parcel);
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
        self.queue.lock().parcels.front().map(|parcel| parcel.queued_at)
    }

    pub fn is_awaited(&self) -> bool {
        self.queue.lock().parcels.back().is_some_and(Parcel::is_awaited)
    }

    /// The oldest parcels, as far as they form one unbroken range and fit a message. Each must be passed to `finish`.
    pub fn take_batch(&self) -> Vec<Parcel> {
        let mut queue = self.queue.lock();
        let (mut batch, mut bytes): (Vec<Parcel>, _) = (Vec::new(), 0);
        while bytes < BATCH_BYTES
            && queue.parcels.front().is_some_and(|next| batch.last().is_none_or(|last| next.follows(last)))
        {
            batch.extend(queue.pop().inspect(|parcel| bytes += parcel.bytes()));
        }
        batch
    }

    /// Ends a parcel in flight, of whose writes the peer does not hold `missed`.
    pub fn finish(&self, parcel: &Parcel, missed: usize) {
        self.queue.lock().finish(parcel, missed);
    }

    /// Drops every parcel, which also tells those who wait for one that no answer will come.
    pub fn abandon_all(&self) {
        let mut queue = self.queue.lock();
        while !queue.parcels.is_empty() {
            queue.drop_oldest();
        }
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
        (queue.under_way + queue.missed) as u64
    }
}

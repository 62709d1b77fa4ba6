//! The records of one group of writes, and how they are dealt out to the peers' outboxes.
//!
//! The records are the bytes that the log has. Peers that hold all of them share one copy.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use tokio::sync::mpsc;
use understudy_cluster::{MemberId, Partition, PartitionSet};

use super::outbox::Parcel;
use crate::replication::{
    ClusterView,
    rpc::{BATCH_BYTES, Reply, messages::Verdict},
};

/// A coordinator that waits to hear about a group.
pub struct Waiter {
    /// Each parcel is acknowledged once, which bounds the channel.
    pub acks: mpsc::UnboundedSender<Ack>,
    /// The peers that the quorums need. The others are needed only if one of these fails, and get the group later.
    pub urgent: Vec<MemberId>,
}

/// A peer's answer to one parcel. A peer that does not answer sends none.
pub struct Ack {
    pub member: MemberId,
    pub items: Arc<[Item]>,
    /// The verdicts that are not `Verdict::PLAIN`, by their place in `items`.
    pub reply: Reply<BTreeMap<usize, Verdict>>,
}

/// One record of a shipment.
#[derive(Clone, Copy)]
pub struct Item {
    /// Which of the group's writes.
    pub index: usize,
    partition: Partition,
    /// Its number in this node's log, if it was stamped here just now.
    pub(super) seq: Option<u64>,
    length: usize,
}

#[derive(Default)]
pub struct Shipment {
    /// Each fits a message, and has either records that were just stamped, or none such.
    chunks: Vec<(Bytes, Arc<[Item]>)>,
}

impl Shipment {
    /// Takes each write's index, partition and record, and the record's number if it was stamped here just now.
    pub fn of<'a>(records: impl Iterator<Item = (usize, Partition, &'a [u8], Option<u64>)>) -> Self {
        let mut records = Vec::from_iter(records);
        records.sort_by_key(|(.., seq)| *seq);
        let (mut rest, mut chunks) = (&records[..], Vec::new());
        while let Some((.., first_seq)) = rest.first() {
            let mut bytes = 0;
            let fits = |(_, _, record, seq): &&(_, _, &[u8], Option<u64>)| {
                bytes += record.len();
                bytes - record.len() < BATCH_BYTES && seq.is_some() == first_seq.is_some()
            };
            let (chunk, later) = rest.split_at(rest.iter().take_while(fits).count());
            let items = chunk.iter().map(|&(index, partition, record, seq)| Item {
                index,
                partition,
                seq,
                length: record.len(),
            });
            chunks
                .push((Vec::from_iter(chunk.iter().map(|(_, _, record, _)| *record)).concat().into(), items.collect()));
            rest = later;
        }
        Self { chunks }
    }

    /// Queues the records for every peer that holds their partitions. Standbys are never waited for.
    ///
    /// It must run on the store's writer, which keeps the outboxes in log order.
    pub fn distribute(&self, view: &ClusterView, waiter: Option<&Waiter>) {
        self.deal(view, waiter, true);
    }

    /// For the holders that a new layout has added since `distribute`.
    pub fn distribute_again(&self, view: &ClusterView) {
        self.deal(view, None, false);
    }

    fn deal(&self, view: &ClusterView, waiter: Option<&Waiter>, is_in_log_order: bool) {
        for (peer, held) in view.peers.values() {
            let waiter = waiter.filter(|_| view.layout.placements().any(|it| it.slot_of(&peer.id).is_some()));
            for (records, items) in self.chunks.iter().filter_map(|(records, items)| share_of(*held, records, items)) {
                let (acks, is_urgent) = waiter.map(|it| (it.acks.clone(), it.urgent.contains(&peer.id))).unzip();
                let parcel = Parcel::new(records, items, *held, acks, is_urgent == Some(true));
                peer.outbox.push(parcel, is_in_log_order.then_some(view.version()));
            }
        }
    }
}

fn share_of(held: PartitionSet, records: &Bytes, items: &Arc<[Item]>) -> Option<(Bytes, Arc<[Item]>)> {
    if items.iter().all(|item| held.contains(item.partition)) {
        return Some((records.clone(), items.clone()));
    }
    let (mut rest, mut own_records, mut own_items) = (&records[..], Vec::new(), Vec::new());
    for item in items.iter() {
        let record = rest.split_off(..item.length)?;
        if held.contains(item.partition) {
            own_records.extend_from_slice(record);
            own_items.push(*item);
        }
    }
    own_records.shrink_to_fit();
    (!own_items.is_empty()).then(|| (own_records.into(), own_items.into()))
}

//! Sends what is in a peer's outbox, in batches, and passes the peer's answers to the groups that wait for them.

use std::{collections::BTreeMap, sync::atomic::Ordering::Relaxed, time::Duration};

use backon::{BackoffBuilder, ExponentialBuilder};
use futures::{StreamExt, stream::FuturesUnordered};
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::{
    outbox::{Need, Parcel},
    shipment::Ack,
};
use crate::replication::{
    MemberState, Peer, SeqRange,
    rpc::{self, Records, messages::Ship},
};

const MIN_BACKOFF: Duration = Duration::from_millis(20);
const MAX_BACKOFF: Duration = Duration::from_secs(2);
/// This many entries for a peer within `PACE` show that the node is busy.
const BUSY_FROM_ENTRIES: usize = 4;
/// Batches with nothing urgent then leave at most this often, as each costs the peer a request and a sync.
const PACE: Duration = Duration::from_millis(10);
/// A batch that is urgent or full sets out beside one that has been under way for this long. On a slow disk it would
/// otherwise miss the peer's next sync.
const OVERTAKE_AFTER: Duration = Duration::from_millis(1);
pub const MAX_IN_FLIGHT: usize = 4;

pub struct Shipper<'a> {
    pub state: &'a MemberState,
    pub rpc: &'a rpc::Client,
    pub batch_window: Duration,
    pub request_timeout: Duration,
}

impl Shipper<'_> {
    pub async fn run(self, peer: &Peer) {
        let backoff =
            ExponentialBuilder::new().with_min_delay(MIN_BACKOFF).with_max_delay(MAX_BACKOFF).without_max_times();
        let mut delays = backoff.build();
        loop {
            if self.ship_until_failure(peer).await {
                delays = backoff.build();
            }
            // The peer will pull these from the log. Writes that wait for it are told now, so that they need not time out.
            peer.outbox.abandon_all();
            let (resume, was_reachable) = (Instant::now() + delays.next().unwrap_or(MAX_BACKOFF), peer.is_reachable());
            loop {
                sleep(MIN_BACKOFF).await;
                if Instant::now() >= resume || peer.outbox.is_awaited() || (peer.is_reachable() && !was_reachable) {
                    break;
                }
            }
        }
    }

    /// Returns whether any batch got through.
    async fn ship_until_failure(&self, peer: &Peer) -> bool {
        let (mut in_flight, mut last_sent) = (FuturesUnordered::new(), Instant::now());
        let (mut counted_since, mut counted) = (last_sent, 0);
        let (mut has_delivered, mut has_failed) = (false, false);
        while !(has_failed && in_flight.is_empty()) {
            let has_room = !has_failed && in_flight.len() < MAX_IN_FLIGHT;
            let due = self.wait_until_due(peer, last_sent, in_flight.is_empty(), counted >= BUSY_FROM_ENTRIES);
            tokio::select! {
                biased;
                Some(delivered) = in_flight.next() => {
                    (has_delivered, has_failed) = (has_delivered || delivered, has_failed || !delivered);
                }
                () = due, if has_room => {
                    let batch = peer.outbox.take_batch();
                    last_sent = Instant::now();
                    if last_sent >= counted_since + PACE {
                        (counted_since, counted) = (last_sent, 0);
                    }
                    counted += batch.iter().map(|parcel| parcel.items.len()).sum::<usize>();
                    in_flight.push(self.ship(peer, batch));
                }
            }
        }
        has_delivered
    }

    async fn wait_until_due(&self, peer: &Peer, last_sent: Instant, is_idle: bool, is_busy: bool) {
        if is_idle {
            peer.outbox.wait_for(Need::Any).await;
            if is_busy && !peer.is_watched.load(Relaxed) {
                timeout_at(last_sent + PACE, peer.outbox.wait_for(Need::UrgentOrFull)).await.ok();
            }
        } else {
            sleep_until(last_sent + OVERTAKE_AFTER).await;
            peer.outbox.wait_for(Need::UrgentOrFull).await;
        }
        // From the oldest write on. If each batch waited anew, an outbox that needs several would keep falling behind.
        if !self.batch_window.is_zero()
            && let Some(queued_at) = peer.outbox.oldest_queued_at()
        {
            sleep_until(queued_at + self.batch_window).await;
        }
    }

    async fn ship(&self, peer: &Peer, batch: Vec<Parcel>) -> bool {
        let (Some(view), Some(first), Some(last)) = (self.state.view(), batch.first(), batch.last()) else {
            batch.iter().for_each(|parcel| peer.outbox.finish(parcel, parcel.items.len()));
            return true;
        };
        let incarnation = self.state.incarnation;
        let range = |((after, _), (_, through))| SeqRange { incarnation, after, through, partitions: first.partitions };
        let records = match &batch[..] {
            [only] => only.records.clone(),
            _ => Vec::from_iter(batch.iter().map(|parcel| &parcel.records[..])).concat().into(),
        };
        let (entries, bytes) = (batch.iter().map(|parcel| parcel.items.len()).sum::<usize>(), records.len());
        let awaited = batch.iter().any(|parcel| parcel.acks.is_some());
        let ship = Ship { entries: Records(records), range: first.span.zip(last.span).map(range), awaited };
        let reply = self.rpc.call(peer, view.version(), &ship, self.request_timeout).await;
        let error = reply.as_ref().err().map(ToString::to_string);
        tracing::debug!(event = "batch_out", peer = %peer.id, entries, bytes, error, "sent a batch");

        let Ok(reply) = reply else {
            batch.iter().for_each(|parcel| peer.outbox.finish(parcel, parcel.items.len()));
            return false;
        };
        let mut offset = 0;
        for parcel in batch {
            let verdicts = reply.body.range(offset..offset + parcel.items.len());
            let reply = reply.with(BTreeMap::from_iter(verdicts.map(|(at, verdict)| (at - offset, verdict.clone()))));
            offset += parcel.items.len();
            peer.outbox.finish(&parcel, reply.body.values().filter(|verdict| !verdict.stored).count());
            if let Some(acks) = parcel.acks {
                acks.send(Ack { member: peer.id.clone(), items: parcel.items, reply }).ok();
            }
        }
        true
    }
}

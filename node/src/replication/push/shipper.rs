//! Pushes this node's writes to a peer as soon as they are logged, and takes in what peers push.

use std::{collections::BTreeMap, sync::atomic::Ordering::Relaxed, time::Duration};

use backon::{BackoffBuilder, ExponentialBuilder};
use futures::{StreamExt, stream::FuturesUnordered};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, sleep_until, timeout_at};
use understudy_cluster::{Entry, MemberId, Stamp};

use super::{
    outbox::{Ack, Need, Provenance, QueuedWrite, Verdict, Waiter},
    quorum_targets::QuorumTargets,
};
use crate::{
    replication::{
        ClusterView, Replica,
        peer::Peer,
        rpc::{Entries, Refusal, Reply, Rpc},
        state::cursor::SeqRange,
    },
    storage::{Change, Durability, Outcome, Position, Source},
};

const MIN_BACKOFF: Duration = Duration::from_millis(20);
const MAX_BACKOFF: Duration = Duration::from_secs(2);
const RANGES_KEPT: usize = 2 + MAX_IN_FLIGHT;
/// This many entries for a peer within `PACE` show that the node is busy.
const BUSY_FROM_ENTRIES: usize = 4;
/// Batches with nothing urgent then leave at most this often, as each costs the peer a request and a sync.
const PACE: Duration = Duration::from_millis(10);
/// A batch that is urgent or full sets out beside one that has been under way for this long. On a slow disk it would
/// otherwise miss the peer's next sync.
const OVERTAKE_AFTER: Duration = Duration::from_millis(1);
const MAX_IN_FLIGHT: usize = 4;

/// The binary form of `POST /sync`.
#[derive(Serialize, Deserialize)]
pub struct Ship {
    pub entries: Entries,
    /// Says that the entries are all of the sender's writes in this range.
    #[serde(rename = "stretch")]
    pub range: Option<SeqRange>,
    /// A client waits, so the answer must mean "on disk" whatever the sync policy.
    pub awaited: bool,
}

impl Rpc for Ship {
    const KIND: &str = "sync";
    /// By the entry's index, those that are not `Verdict::PLAIN`.
    type Answer = BTreeMap<usize, Verdict>;
}

impl Replica {
    /// Queues an entry for every peer that holds its partition.
    ///
    /// Runs on the writer, which keeps the outboxes in log order. Standbys get the entry but are never waited for.
    /// Unless `waiter` is urgent, it is made so only for as many owners as a quorum takes.
    pub fn distribute(&self, view: &ClusterView, entry: &Entry, provenance: Provenance, waiter: Option<&Waiter>) {
        let (partition, ring) = (entry.partition(), &view.ring);
        let own = view.status.verified.then_some(&self.id);
        let is_reachable = |id: &MemberId| view.peer(id).is_some_and(|peer| peer.is_reachable());
        let mut waiter = waiter.map(|waiter| (waiter, QuorumTargets::new(ring, partition, own, is_reachable)));
        // Each node turns first to those after it, which spreads the urgent writes evenly.
        let holders = ring.holders(partition);
        let (before, after) = holders.split_at(holders.partition_point(|holder| *holder < self.id));
        for (peer, held) in after.iter().chain(before).filter_map(|holder| view.peers.get(holder)) {
            let waiter = waiter.as_mut().filter(|_| ring.is_owner(&peer.id, partition));
            let waiter = waiter.map(|(waiter, targets)| Waiter {
                is_urgent: waiter.is_urgent || targets.includes(&peer.id, peer.is_reachable()),
                ..Waiter::clone(waiter)
            });
            peer.outbox.push(entry.clone(), provenance, view.version(), *held, waiter);
        }
    }

    pub(crate) async fn run_shipper(&self, peer: &Peer) {
        let backoff =
            ExponentialBuilder::new().with_min_delay(MIN_BACKOFF).with_max_delay(MAX_BACKOFF).without_max_times();
        let mut delays = backoff.build();
        loop {
            if self.ship_until_failure(peer).await {
                delays = backoff.build();
            }
            // Nothing is sent twice: the peer's cursor finds it. Whoever waits is told at once.
            peer.outbox.abandon_all().iter().for_each(|write| tell(write, &peer.id, None));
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
                    counted += batch.len();
                    in_flight.push(self.ship(peer, batch));
                }
            }
        }
        has_delivered
    }

    async fn wait_until_due(&self, peer: &Peer, last_sent: Instant, is_line_free: bool, is_busy: bool) {
        if is_line_free {
            peer.outbox.wait_for(Need::Any).await;
            if is_busy {
                timeout_at(last_sent + PACE, peer.outbox.wait_for(Need::UrgentOrFull)).await.ok();
            }
        } else {
            sleep_until(last_sent + OVERTAKE_AFTER).await;
            peer.outbox.wait_for(Need::UrgentOrFull).await;
        }
        if !self.settings.batch_window.is_zero() {
            sleep(self.settings.batch_window).await;
        }
    }

    async fn ship(&self, peer: &Peer, batch: Vec<QueuedWrite>) -> bool {
        let (Some(view), Some(first), Some(last)) = (self.view(), batch.first(), batch.last()) else {
            peer.outbox.finish_batch(batch.len(), batch.iter());
            return true;
        };
        let incarnation = self.incarnation;
        let origin = |write: &QueuedWrite| write.origin_seq.map(|seq| Position { incarnation, seq });
        let range = |((after, _), (_, through))| SeqRange { incarnation, after, through, partitions: first.partitions };
        let ship = Ship {
            entries: Entries(batch.iter().map(|write| (write.entry.clone(), origin(write))).collect()),
            range: first.span.zip(last.span).map(range),
            awaited: batch.iter().any(|write| write.waiter.is_some()),
        };
        let reply = self.call(peer, view.version(), &ship, self.settings.request_timeout).await;
        let error = reply.as_ref().err().map(ToString::to_string);
        tracing::debug!(event = "batch_out", peer = %peer.id, entries = batch.len(), bytes = ship.entries.bytes(), error, "sent a batch");

        let verdict = |index| reply.as_ref().ok().map(|reply| reply.body.get(&index).unwrap_or(&Verdict::PLAIN));
        let failed =
            batch.iter().enumerate().filter(|(index, _)| verdict(*index).is_none_or(|verdict| !verdict.stored));
        peer.outbox.finish_batch(batch.len(), failed.map(|(_, write)| write));
        for (index, write) in batch.iter().enumerate() {
            let counts = reply
                .as_ref()
                .ok()
                .zip(write.waiter.as_ref())
                .is_some_and(|(reply, it)| reply.counts_under(it.version));
            tell(write, &peer.id, verdict(index).filter(|_| counts).cloned());
        }
        reply.is_ok()
    }

    pub(crate) async fn receive(&self, from: &MemberId, ship: Ship) -> Result<BTreeMap<usize, Verdict>, Refusal> {
        let Ship { entries, range, awaited } = ship;
        tracing::debug!(event = "batch_in", peer = %from, entries = entries.0.len(), bytes = entries.bytes(), "received a batch");
        let before = self.member_view()?.status;
        let partitions: Vec<_> = entries.0.iter().map(|(entry, _)| entry.partition()).collect();
        self.note_received(entries.0.iter().map(|(entry, _)| entry));
        let merge = |(entry, origin): (_, Option<_>)| Change::Merge {
            entry,
            source: origin.map_or(Source::Imported, Source::Shipped),
        };
        let durability = if awaited { Durability::Synced } else { Durability::Policy };
        let outcomes = self.store.apply(entries.0.into_iter().map(merge).collect(), durability).await?;

        // Whole before the entries were judged and still whole now, or the verdict could miss a higher stamp.
        let after = self.member_view()?.status;
        let complete = before.complete & after.complete;
        let verdicts = outcomes
            .into_iter()
            .zip(partitions)
            .map(|(outcome, partition)| self.verdict(outcome, complete.contains(partition)));
        let verdicts: BTreeMap<_, _> = verdicts.enumerate().filter(|(_, verdict)| *verdict != Verdict::PLAIN).collect();
        if let Some(range) = range.filter(|_| verdicts.values().all(|verdict| verdict.stored)) {
            self.note_range(from, SeqRange { partitions: range.partitions & before.held & after.held, ..range });
        }
        Ok(verdicts)
    }

    pub fn verdict(&self, outcome: Outcome, complete: bool) -> Verdict {
        match outcome {
            Outcome::Superseded { by } => Verdict { stored: true, complete, higher: Some(by) },
            Outcome::Doubtful { horizon } => {
                tracing::debug!(
                    event = "below_floor",
                    horizon,
                    "refused an entry that a purged tombstone may have hidden"
                );
                let higher = Some(Stamp { millis: horizon.saturating_add(1), counter: 0, node: self.id.clone() });
                Verdict { stored: false, complete, higher }
            }
            Outcome::Written { .. } | Outcome::Applied | Outcome::Unchanged => Verdict { complete, ..Verdict::PLAIN },
        }
    }

    pub fn note_received<'a>(&self, entries: impl Iterator<Item = &'a Entry>) {
        self.last_timestamp_received.fetch_max(entries.map(|entry| entry.stamp.millis).max().unwrap_or(0), Relaxed);
    }

    fn note_range(&self, from: &MemberId, mut range: SeqRange) {
        let mut progress = self.progress.lock();
        let Some(received) = progress.peers.get_mut(from).map(|peer| &mut peer.received) else { return };
        // Batches that were in flight together may be stored in either order.
        received.retain(|earlier| range.joined(earlier).map(|joined| range = joined).is_none());
        received.drain(..received.len().saturating_sub(RANGES_KEPT - 1));
        received.push(range);
    }
}

impl<T> Reply<T> {
    /// The fence: a replica that has a newer layout than the coordinator's does not count toward its quorum. New
    /// owners pull from replicas that have the new layout, and would miss what those accepted under the old one.
    pub fn counts_under(&self, version: understudy_cluster::LayoutVersion) -> bool {
        let is_fenced = self.version > Some(version);
        if is_fenced {
            tracing::debug!(event = "fenced", %version, "a replica with a newer layout does not count");
        }
        self.position.is_some() && !is_fenced
    }
}

fn tell(write: &QueuedWrite, member: &MemberId, verdict: Option<Verdict>) {
    if let Some(waiter) = &write.waiter {
        // The channel has room for every ack, so this fails only when nobody waits any more.
        waiter.acks.try_send(Ack { index: waiter.index, member: member.clone(), verdict }).ok();
    }
}

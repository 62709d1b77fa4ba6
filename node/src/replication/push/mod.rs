//! The fast way of replication: the member that stamps a write pushes it to the other replicas.
//!
//! ```text
//! distribute ─► outbox ─► Shipper ─── Ship ───► Receiver ─► store
//!    Ack ◄────────────────────┴───── Verdict ◄─────┘
//! ```
//!
//! The shipper does not retry a failed batch. What a peer misses, it pulls.

mod outbox;
mod quorum_targets;
mod receiver;
mod shipper;

pub(super) use outbox::Outbox;
pub use outbox::{Ack, Provenance, Waiter};
pub use receiver::Receiver;
pub(super) use shipper::MAX_IN_FLIGHT;
pub use shipper::Shipper;
use understudy_cluster::{Entry, MemberId};

use self::quorum_targets::QuorumTargets;
use super::ClusterView;

/// Queues an entry for every peer that holds its partition.
///
/// It must run on the store's writer, which keeps the outboxes in log order. Standbys get the entry but are never
/// waited for. Unless `waiter` is urgent already, it is made so only for as many owners as a quorum takes.
pub fn distribute(id: &MemberId, view: &ClusterView, entry: &Entry, provenance: Provenance, waiter: Option<&Waiter>) {
    let (partition, ring) = (entry.partition(), &view.ring);
    let own = view.status.phase.is_verified().then_some(id);
    let is_reachable = |id: &MemberId| view.peer(id).is_some_and(|peer| peer.is_reachable());
    let mut waiter = waiter.map(|waiter| (waiter, QuorumTargets::new(ring, partition, own, is_reachable)));
    // Each node turns first to those after it, which spreads the urgent writes evenly.
    let holders = ring.holders(partition);
    let (before, after) = holders.split_at(holders.partition_point(|holder| holder < id));
    for (peer, held) in after.iter().chain(before).filter_map(|holder| view.peers.get(holder)) {
        let waiter = waiter.as_mut().filter(|_| ring.is_owner(&peer.id, partition));
        let waiter = waiter.map(|(waiter, targets)| Waiter {
            is_urgent: waiter.is_urgent || targets.select(&peer.id, peer.is_reachable()),
            ..Waiter::clone(waiter)
        });
        peer.outbox.push(entry.clone(), provenance, view.version(), *held, waiter);
    }
}

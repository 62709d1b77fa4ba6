//! Finds the stamp that a write at `one` must get above, so that no difference between clocks lets an earlier write win.
//!
//! The owner that acknowledged the earlier write may be the only one that has it. Asking the owners costs a round trip
//! and no sync, and one that does not answer is passed over, so writes still succeed on both sides of a partition.

use std::sync::Arc;

use futures::future::join_all;
use tokio::time::timeout;
use understudy_cluster::{Partition, Stamp};

use super::{Linearizable, quorum::WAIT_FOR_EVERY_OWNER, routing::falls_silent};
use crate::replication::{ClusterView, Peer};

impl Linearizable {
    /// Of the entries that the other owners hold of `key`.
    pub(in crate::coordinator) async fn latest_stamp(&self, view: &ClusterView, key: &str) -> Option<Stamp> {
        let owners = view.ring.owners_in_turn(Partition::of(key), self.replica.id());
        let peers = owners.into_iter().filter_map(|owner| view.peer(owner));
        join_all(Vec::from_iter(peers.map(|peer| self.stamp_at(view, peer, key)))).await.into_iter().max()?
    }

    async fn stamp_at(&self, view: &ClusterView, peer: &Arc<Peer>, key: &str) -> Option<Stamp> {
        if peer.is_suspect() {
            return None;
        }
        tokio::select! {
            biased;
            reply = self.peeks.call(&self.replica, peer, view.version(), key.into()) => reply.ok()?.body.stamp,
            _ = timeout(WAIT_FOR_EVERY_OWNER, falls_silent(peer)) => None,
        }
    }
}

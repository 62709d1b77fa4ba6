//! Gathers a quorum of one key's owners, for one phase of a round or for a fast read.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, stream::FuturesUnordered};
use tokio::time::{Instant, timeout, timeout_at};
use understudy_cluster::{MemberId, Partition, api::PlainLevel};

use crate::{
    coordinator::{
        coalescer::{Batched, Coalescer},
        votes::{Shortfall, Votes},
        waves::HEDGE_AFTER,
    },
    replication::{ClusterView, Peer, Replica},
};

/// How long an owner that no quorum needs is waited for. One that takes longer does not count as being up.
pub(super) const WAIT_FOR_EVERY_OWNER: Duration = Duration::from_secs(1);

/// The owners that may vote, fixed before any of them is asked.
pub(super) struct Voters<'a> {
    replica: &'a Arc<Replica>,
    pub view: &'a ClusterView,
    pub partition: Partition,
    /// Best first, each with its generation at the start.
    peers: Vec<(&'a Arc<Peer>, Option<u64>)>,
    pub asks_every_owner: bool,
}

/// What an owner's answer means.
pub(super) enum Judgement {
    Counts {
        complete: bool,
    },
    Ignored,
    /// There is no point in going on.
    Ends,
}

impl<'a> Voters<'a> {
    pub fn new(replica: &'a Arc<Replica>, view: &'a ClusterView, partition: Partition, asks_every_owner: bool) -> Self {
        let owners = view.ring.owners_in_turn(partition, replica.id());
        let mut peers: Vec<_> =
            owners.into_iter().flat_map(|id| view.peer(id)).map(|it| (it, it.generation())).collect();
        peers.sort_by_cached_key(|(peer, _)| (peer.is_suspect(), !peer.serves().contains(partition)));
        let asks_every_owner = asks_every_owner || replica.settings.one_is_default;
        Self { replica, view, partition, peers, asks_every_owner }
    }

    pub fn shortfall(&self, votes: &Votes) -> Option<Shortfall> {
        votes.shortfall(&self.view.ring, self.partition, PlainLevel::Quorum)
    }

    /// The shortfall if every owner that can be reached voted.
    pub fn shortfall_at_best(&self) -> Option<Shortfall> {
        let (mut votes, peers) = (Votes::default(), self.peers.iter().filter(|(peer, _)| peer.is_reachable()));
        peers.map(|(peer, _)| &peer.id).chain([self.replica.id()]).for_each(|id| votes.count(id, true));
        self.shortfall(&votes)
    }

    /// This node's own vote, for work that it has just done. It has none if its layout or its volume has changed.
    pub fn own_vote(&self) -> Votes {
        let (mut votes, before) = (Votes::default(), &self.view.status);
        if let Some(now) = self.replica.view().filter(|now| now.version() == self.view.version())
            && before.phase.is_verified()
            && now.status.phase.is_verified()
            && before.refills == now.status.refills
        {
            votes.count(self.replica.id(), (before.complete & now.status.complete).contains(self.partition));
        }
        votes
    }

    /// False if another owner may have voted, lost its volume and been refilled from `member` since the start.
    pub fn is_same_generation(&self, member: &MemberId, generation: u64) -> bool {
        self.peers.iter().any(|(peer, known)| peer.id == *member && *known == Some(generation))
    }

    /// Asks just enough peers to complete `votes`, and the rest once one fails or is slow. Returns when there is a
    /// quorum, or no further answer can help. True if an answer was passed over only for its generation.
    ///
    /// With `asks_every_owner` it asks all peers that can be reached, and after the quorum also waits for the others.
    pub async fn gather<R: Batched<Item: Clone>>(
        &self,
        coalescer: &Coalescer<R>,
        item: R::Item,
        votes: &mut Votes,
        mut judge: impl FnMut(&'a Arc<Peer>, R::Share) -> Judgement,
    ) -> bool {
        let (version, item) = (self.view.version(), &item);
        let ask = |peer: &'a Arc<Peer>| async move {
            (peer, coalescer.call(self.replica, peer, version, item.clone()).await)
        };
        let (mut asked, mut hoped_for) = (FuturesUnordered::new(), votes.clone());
        let mut rest = self.peers.iter();
        let must_be_heard = |(peer, _): &(&Arc<Peer>, _)| self.asks_every_owner && peer.is_reachable();
        while (self.shortfall(&hoped_for).is_some() || rest.clone().any(must_be_heard))
            && let Some((peer, _)) = rest.next()
        {
            hoped_for.count(&peer.id, true);
            asked.push(ask(peer));
        }
        let mut met_new_generation = false;
        let patience = Instant::now() + WAIT_FOR_EVERY_OWNER;
        loop {
            let has_quorum = self.shortfall(votes).is_none();
            let answer = match rest.len() {
                _ if has_quorum && !self.asks_every_owner => break,
                _ if has_quorum => timeout_at(patience, asked.next()).await.ok().flatten(),
                0 => asked.next().await,
                _ => timeout(HEDGE_AFTER, asked.next()).await.ok().flatten(),
            };
            let Some((peer, reply)) = answer else {
                if has_quorum || rest.len() == 0 {
                    break;
                }
                asked.extend(rest.by_ref().map(|(peer, _)| ask(peer)));
                continue;
            };
            let Some(reply) = reply.ok().filter(|reply| reply.counts_under(version)) else { continue };
            let is_same_generation = self.is_same_generation(&peer.id, reply.generation);
            match judge(peer, reply.body) {
                Judgement::Counts { complete } if is_same_generation => votes.count(&peer.id, complete),
                Judgement::Counts { .. } => met_new_generation = true,
                Judgement::Ignored => {}
                Judgement::Ends => break,
            }
        }
        met_new_generation
    }
}

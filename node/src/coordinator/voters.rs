//! Decides whether an answer counts toward a quorum, and which owners to ask for one.
//!
//! An answer counts if its member was verified throughout (`Phase::is_verified`), is not fenced by a newer layout
//! (`Reply::counts_under`), and is still in the generation that it had before anyone was asked. One replica can answer,
//! lose its volume, and be refilled from a second before that has the entry. The second's answer then comes under a new
//! generation, and must not be counted with the first's.

use std::{sync::Arc, time::Duration};

use futures::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use tokio::time::{Instant, timeout, timeout_at};
use understudy_cluster::{MemberId, Partition, PartitionSet, api::PlainLevel};

use super::votes::{Shortfall, Votes};
use crate::replication::{
    ClusterView, Peer, Replica, Ring,
    rpc::{CallError, Reply, Rpc},
};

/// The second wave is asked once the first has been silent for this long.
pub(super) const HEDGE_AFTER: Duration = Duration::from_millis(50);
/// How long an owner that no quorum needs is waited for. One that takes longer does not count as being up.
pub(super) const WAIT_FOR_EVERY_OWNER: Duration = Duration::from_secs(1);

/// The members that may vote in one attempt of a group, fixed before any of them is asked.
pub(super) struct Voters<'a> {
    pub replica: &'a Arc<Replica>,
    pub view: Arc<ClusterView>,
    own_generation: u64,
    /// In the order of the view's peers.
    generations: Vec<Option<u64>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    Counts,
    /// The member is not verified, or has a newer layout. Others may make the quorum.
    Void,
    /// A pull may have missed what is being voted on. A new attempt may well succeed, at once.
    Overtaken,
}

/// Whom an attempt asks first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Breadth {
    /// As few peers as make the level.
    Peers(PlainLevel),
    /// The same, with this node in the lead, and then each item's owners rotated by this many places.
    Members(PlainLevel, usize),
    /// Every peer that can be reached, since any may be alone with a write at `one`. All their answers come together.
    EveryOwner,
}

impl Breadth {
    pub fn of_round(asks_every_owner: bool) -> Self {
        if asks_every_owner { Self::EveryOwner } else { Self::Peers(PlainLevel::Quorum) }
    }
}

/// The indices of the items for each member.
type Wave<'a> = Vec<(&'a MemberId, Vec<usize>)>;

impl<'a> Voters<'a> {
    pub fn new(replica: &'a Arc<Replica>, view: Arc<ClusterView>) -> Self {
        let generations = view.all_peers().map(|peer| peer.generation()).collect();
        Self { replica, view, own_generation: replica.state.generation(), generations }
    }

    pub fn ring(&self) -> &Ring {
        &self.view.ring
    }

    pub fn judge<T>(&self, member: &MemberId, reply: &Reply<T>) -> Standing {
        let place = self.view.peers.keys().position(|peer| peer == member);
        let known = place.map_or(Some(self.own_generation), |place| self.generations[place]);
        match reply.counts_under(self.view.version()) {
            false => Standing::Void,
            true if known != Some(reply.generation) => Standing::Overtaken,
            true => Standing::Counts,
        }
    }

    /// Judges work that this node has done itself, and says of which partitions it had a complete copy throughout.
    ///
    /// A new layout or generation here overtakes the peers' answers too: whoever pulled from this node during its sync
    /// has not found the entries.
    pub fn judge_own(&self) -> (Standing, PartitionSet) {
        let reply = Reply::new(&self.replica.state, Some(&self.view), ());
        let complete =
            self.replica.view().map_or(PartitionSet::NONE, |now| now.status.complete & self.view.status.complete);
        let is_overtaken = reply.version != Some(self.view.version()) || reply.generation != self.own_generation;
        (if is_overtaken { Standing::Overtaken } else { self.judge(self.replica.id(), &reply) }, complete)
    }

    /// The votes that a key starts with, given `judge_own`.
    pub fn own_vote(&self, partition: Partition, (standing, complete): &(Standing, PartitionSet)) -> Votes {
        let mut votes = Votes::none(partition);
        if *standing == Standing::Counts {
            votes.count(self.ring(), self.replica.id(), complete.contains(partition));
        }
        votes
    }

    pub fn is_quorum(&self, votes: &Votes) -> bool {
        votes.shortfall(self.ring(), PlainLevel::Quorum).is_none()
    }

    /// The shortfall if every owner that can be reached voted.
    pub fn shortfall_at_best(&self, partition: Partition) -> Option<Shortfall> {
        let (mut votes, peers) = (Votes::none(partition), self.view.all_peers().filter(|peer| peer.is_reachable()));
        peers.map(|peer| &peer.id).chain([self.replica.id()]).for_each(|id| votes.count(self.ring(), id, true));
        votes.shortfall(self.ring(), PlainLevel::Quorum)
    }

    /// Whether some member has begun a new generation. A new attempt then needs no pause: each new owner does that to
    /// its sources once, and a large rescale would otherwise use up the retries.
    pub fn were_overtaken(&self) -> bool {
        let generations = self.view.all_peers().map(|peer| peer.generation());
        self.replica.state.generation() != self.own_generation || !generations.eq(self.generations.iter().copied())
    }

    /// Deals out items, each with the votes that it has, to a first wave of owners and to a second of all the others.
    pub fn waves(&self, items: &[(usize, Votes)], breadth: Breadth) -> [Wave<'_>; 2] {
        let (ring, peers) = (self.ring(), self.best_first(items.iter().map(|(_, votes)| votes.partition).collect()));
        let (level, own, turn) = match breadth {
            Breadth::Peers(level) => (level, None, 0),
            Breadth::Members(level, turn) => (level, Some((self.replica.id(), false)), turn),
            Breadth::EveryOwner => (PlainLevel::Quorum, None, 0),
        };
        let is_always_asked = |peer: &Peer| breadth == Breadth::EveryOwner && peer.is_reachable();
        let members = Vec::from_iter(own.into_iter().chain(peers.iter().map(|it| (&it.id, is_always_asked(it)))));
        let mut waves = [(); 2].map(|()| Wave::from_iter(members.iter().map(|(id, _)| (*id, Vec::new()))));
        let mut owners = Vec::new();
        for &(item, mut votes) in items {
            let may_vote = |id| ring.is_owner(id, votes.partition) && !votes.includes(ring, id);
            owners.extend(members.iter().enumerate().filter(|(_, (id, _))| may_vote(id)));
            let turn = turn.checked_rem(owners.len()).unwrap_or(0);
            owners.rotate_left(turn);
            for (place, (id, is_always_asked)) in owners.drain(..) {
                let is_first = *is_always_asked || votes.needs(ring, id, level);
                waves[usize::from(!is_first)][place].1.push(item);
                if is_first {
                    votes.count(ring, id, true);
                }
            }
        }
        waves.map(|wave| wave.into_iter().filter(|(_, items)| !items.is_empty()).collect())
    }

    /// Among equals, each node turns to those that follow it by name, which spreads the work and keeps groups whole.
    fn best_first(&self, partitions: PartitionSet) -> Vec<&Arc<Peer>> {
        let (layout, mut peers) = (&self.view.layout, Vec::from_iter(self.view.all_peers()));
        let before = peers.partition_point(|peer| peer.id < *self.replica.id());
        peers.rotate_left(before);
        peers.sort_by_cached_key(|peer| {
            let is_behind = !((layout.owned_by(&peer.id) & partitions) - peer.serves()).is_empty();
            // An owner in both placements counts twice.
            (peer.is_suspect(), is_behind, layout.placements().any(|it| it.slot_of(&peer.id).is_none()))
        });
        peers
    }

    /// For `canvass`, if `member` is a peer.
    pub fn call<'v, R: Rpc + 'v>(
        &'v self,
        member: &'v MemberId,
        request: R,
    ) -> BoxFuture<'v, Result<Reply<R::Answer>, CallError>> {
        Box::pin(async move {
            let peer = self.view.peer(member).ok_or_else(|| CallError::Unreachable("it is no peer".into()))?;
            self.replica.rpc.call(peer, self.view.version(), &request, self.replica.settings.request_timeout).await
        })
    }

    /// Asks the first wave. `ask` sends one member the request for its items.
    pub fn canvass<'v, T: 'v, A>(&'v self, items: &[(usize, Votes)], breadth: Breadth, ask: A) -> Canvass<'v, T, A>
    where
        A: Fn(&'v MemberId, &[usize]) -> BoxFuture<'v, Result<Reply<T>, CallError>>,
    {
        let [first, second] = self.waves(items, breadth);
        let patience = (breadth == Breadth::EveryOwner).then(|| Instant::now() + WAIT_FOR_EVERY_OWNER);
        let mut canvass = Canvass { voters: self, ask, asked: FuturesUnordered::new(), second, patience };
        canvass.launch(first);
        canvass
    }
}

/// Requests for votes that are under way.
pub(super) struct Canvass<'v, T, A> {
    voters: &'v Voters<'v>,
    ask: A,
    asked: FuturesUnordered<BoxFuture<'v, Option<Answer<'v, T>>>>,
    second: Wave<'v>,
    patience: Option<Instant>,
}

pub(super) struct Answer<'v, T> {
    pub member: &'v MemberId,
    pub items: Vec<usize>,
    pub body: T,
    /// Otherwise it was overtaken: what it says is true, but it is no vote.
    pub counts: bool,
}

impl<'v, T: 'v, A: Fn(&'v MemberId, &[usize]) -> BoxFuture<'v, Result<Reply<T>, CallError>>> Canvass<'v, T, A> {
    /// While this is true, not even a quorum is enough.
    pub fn awaits_every_owner(&self) -> bool {
        self.patience.is_some()
    }

    /// Waits for further answers. Once the first wave has ended or is slow, the second is asked about the items that
    /// are still open. `None` if nobody is left to answer.
    pub async fn next(&mut self, is_open: impl Fn(usize) -> bool) -> Option<Vec<Answer<'v, T>>> {
        let mut answers = Vec::new();
        if let Some(patience) = self.patience.take() {
            while let Ok(Some(answer)) = timeout_at(patience, self.asked.next()).await {
                answers.extend(answer);
            }
            return Some(answers);
        }
        while answers.is_empty() {
            let answer = match self.second.is_empty() {
                true => Some(self.asked.next().await?),
                false => timeout(HEDGE_AFTER, self.asked.next()).await.ok().flatten(),
            };
            match answer {
                Some(answer) => answers.extend(answer),
                None => {
                    let mut second = std::mem::take(&mut self.second);
                    second.iter_mut().for_each(|(_, items)| items.retain(|item| is_open(*item)));
                    self.launch(second);
                }
            }
        }
        Some(answers)
    }

    fn launch(&mut self, wave: Wave<'v>) {
        let voters = self.voters;
        for (member, items) in wave.into_iter().filter(|(_, items)| !items.is_empty()) {
            let reply = (self.ask)(member, &items);
            self.asked.push(Box::pin(reply.map(move |reply| {
                let (standing, body) = reply.ok().map(|reply| (voters.judge(member, &reply), reply.body))?;
                (standing != Standing::Void).then_some(Answer {
                    member,
                    items,
                    body,
                    counts: standing == Standing::Counts,
                })
            })));
        }
    }
}

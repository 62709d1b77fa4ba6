//! One round for one key: prepare a ballot, apply the operations to the highest entry found, and have the result accepted.
//!
//! Both phases count by one layout, with the joint quorums and the fence of a quorum write.

use std::sync::Arc;

use tokio::{
    sync::{SemaphorePermit, mpsc},
    time::Instant,
};
use understudy_cluster::{Entry, Partition, Stamp, api::PlainLevel, stamp::HybridClock};

use super::{
    Linearizable,
    fold::{Base, Fold},
    quorum::{Judgement, Voters},
};
use crate::{
    coordinator::{
        owner_write::{Stored, log_and_push},
        retry_budget::RetryBudget,
        votes::Votes,
    },
    replication::{
        Ack, ClusterView, Peer,
        rpc::messages::{Ballot, EntryId, Fetch, Verdict, Vote},
    },
    storage::{self, BallotChange, Change, Durability, Resolution, state::State},
};

/// Room for the answer of every owner. The channel allocates only for what is in it.
const MAX_ACKS: usize = 1024;

pub(super) struct Round<'a> {
    node: &'a Linearizable,
    voters: Voters<'a>,
    key: &'a str,
}

/// Why a round was not chosen.
#[derive(Debug)]
pub(super) enum Setback {
    /// A replica knows of this higher ballot or stamp.
    Outbid(Stamp),
    /// Something changed under the round, and the next may well succeed.
    Changed,
    NoQuorum(String),
    Storage(storage::Error),
}

impl From<storage::Error> for Setback {
    fn from(error: storage::Error) -> Self {
        Self::Storage(error)
    }
}

fn too_many_promises() -> Setback {
    Setback::NoQuorum("its proposer has too many rounds to finish".into())
}

impl<'a> Round<'a> {
    pub fn new(node: &'a Linearizable, view: &'a ClusterView, key: &'a str, asks_every_owner: bool) -> Self {
        Self { node, voters: Voters::new(&node.replica, view, Partition::of(key), asks_every_owner), key }
    }

    /// The ballot is above `above`, and replaces it. From the accept on, the time allowed runs to `last_deadline`.
    pub async fn run(
        &self,
        above: &mut Option<Stamp>,
        fold: &mut Fold,
        retries: &mut RetryBudget<'_>,
        last_deadline: Instant,
    ) -> Result<(), Setback> {
        // A round with no hope would only leave a promise behind.
        if let Some(shortfall) = self.voters.shortfall_at_best() {
            return Err(Setback::NoQuorum(shortfall.describe()));
        }
        self.node.replica.metrics.linearizable_rounds.inc();
        let (held, _turn) = self.within(retries, self.take_turn()).await?;
        let (ballot, base) = self.within(retries, self.prepare(above, held, fold.to_finish.is_some())).await?;
        let entry = fold.apply(self.key, base, ballot, self.node.replica.cluster_time_ms());
        retries.extend_to(last_deadline);
        self.within(retries, self.accept(entry, fold)).await
    }

    /// Waits until there is memory for the key's value. That comes before the promise, which holds up reads of the key.
    async fn take_turn(&self) -> Result<(Option<Stamp>, Option<SemaphorePermit<'a>>), Setback> {
        let held = self.node.replica.store.look_up(vec![self.key.into()], State::version).await?.pop().flatten();
        let turn = self.node.round_values.take(held.as_ref().map_or(0, |held| held.size)).await;
        Ok((held.map(|held| held.stamp), turn))
    }

    async fn within<T>(
        &self,
        retries: &RetryBudget<'_>,
        phase: impl Future<Output = Result<T, Setback>>,
    ) -> Result<T, Setback> {
        tokio::select! {
            biased;
            outcome = phase => outcome,
            () = retries.new_layout_or_deadline(self.voters.view.version()) => {
                Err(Setback::NoQuorum("too few of the replicas answered in time".into()))
            }
        }
    }

    /// This node logs its own promise while the others do. It sends no accept before that is on disk, so it refuses the
    /// same ballot after a crash.
    async fn prepare(
        &self,
        above: &mut Option<Stamp>,
        held: Option<Stamp>,
        is_forced: bool,
    ) -> Result<(Stamp, Base), Setback> {
        let (replica, mut votes) = (&self.node.replica, self.voters.own_vote());
        let (ballot, counted_on, generation) =
            (self.draw_ballot(above.clone().max(held), is_forced)?, votes.clone(), replica.state.generation());
        // If this round is cut short, the next must not draw the same ballot before the promise has been logged.
        *above = Some(ballot.clone());
        let (mut highest, mut holder, mut outbid, mut horizon) = (None, None, None, 0);
        let judge = |peer, vote| match vote {
            Vote::Promised { held, horizon: theirs, complete } => {
                horizon = horizon.max(theirs);
                if held > highest {
                    (highest, holder) = (held, Some(peer));
                }
                Judgement::Counts { complete }
            }
            Vote::Refused(by) => {
                outbid = Some(by);
                Judgement::Ends
            }
            Vote::Abstained => Judgement::Ignored,
        };
        let request = Ballot { key: self.key.into(), stamp: ballot.clone(), is_forced };
        let promise = Change::Ballot(BallotChange::Promise { key: self.key.into(), ballot: ballot.clone(), is_forced });
        let (own, met_new_generation) = tokio::join!(
            replica.store.apply(vec![promise], Durability::Synced),
            self.voters.gather(&self.node.prepares, request, &mut votes, judge),
        );
        let own = match own?.pop() {
            Some(Resolution::Promised(own)) => own,
            Some(Resolution::Superseded { by }) => {
                return Err(Setback::Outbid(outbid.into_iter().fold(by, Stamp::max)));
            }
            _ => return Err(too_many_promises()),
        };
        outbid.map_or(Ok(()), |by| Err(Setback::Outbid(by)))?;
        // As with a peer's, this promise may have come too late for a member that was refilled from here.
        if self.voters.own_vote() != counted_on || replica.state.generation() != generation {
            return Err(Setback::Changed);
        }
        // The copy of a node that is no owner, or not verified, may have missed a purge.
        let is_voter = !counted_on.is_empty() && self.voters.view.ring.own().contains(self.voters.partition);
        let held = own.held.map(EntryId::from).filter(|_| is_voter);
        if held >= highest {
            (highest, holder) = (held, None);
        }
        self.require_quorum(&votes, met_new_generation)?;
        tracing::trace!(event = "prepared", key = self.key, promised = %ballot, "a quorum has promised");
        let base = match highest {
            Some(id) => Base::Entry(self.load(id, holder).await?),
            None => Base::Absent { horizon: horizon.max(own.horizon) },
        };
        Ok((ballot, base))
    }

    /// Above `above`, and above this node's promise for the key.
    fn draw_ballot(&self, above: Option<Stamp>, is_forced: bool) -> Result<Stamp, Setback> {
        let replica = &self.node.replica;
        let summary = replica.store.summary();
        let promise = summary.ballots.promise(self.key);
        if summary.ballots.is_full() && promise.is_none() && !is_forced {
            return Err(too_many_promises());
        }
        let highest = promise.max(above.as_ref());
        let (mut clock, now) = (HybridClock::new(replica.id().clone()), replica.clock.now());
        clock.note_wall_clock(now);
        Ok(clock.issue((now.as_millis() as u64).max(summary.horizon.saturating_add(1)), highest))
    }

    /// From `holder`, or from this node's own copy.
    async fn load(&self, id: EntryId, holder: Option<&Arc<Peer>>) -> Result<Entry, Setback> {
        let (replica, keys) = (&self.node.replica, vec![self.key.to_owned()]);
        let entry = match holder {
            None => replica.store.look_up(keys, State::get).await?.pop().flatten(),
            Some(peer) => {
                let (fetch, timeout) = (Fetch { keys }, replica.settings.request_timeout);
                let reply = Box::pin(replica.rpc.call(peer, self.voters.view.version(), &fetch, timeout)).await;
                reply.ok().and_then(|reply| reply.body.entries.without_origins().next())
            }
        };
        entry.filter(|entry| EntryId::from(entry.version()) == id).ok_or(Setback::Changed)
    }

    /// The entry is logged here and pushed as any write is. A replica counts only if it knows of nothing higher.
    async fn accept(&self, entry: Entry, fold: &mut Fold) -> Result<(), Setback> {
        let (sender, mut acks) = mpsc::channel(MAX_ACKS);
        let changes = vec![Change::Accept { entry }];
        match log_and_push(&self.node.replica, changes, Some((sender, PlainLevel::Quorum))).await {
            Ok(Stored { entries, .. }) if entries.is_empty() => {
                fold.withdraw();
                return Err(Setback::Changed);
            }
            Ok(Stored { view, may_be_missed, .. }) if may_be_missed || view.version() != self.voters.view.version() => {
                return Err(Setback::Changed);
            }
            Ok(_) => {}
            Err(error) => {
                if error.is_passing() {
                    fold.withdraw();
                }
                return Err(error.into());
            }
        }
        let (mut votes, mut met_new_generation) = (self.voters.own_vote(), false);
        while self.voters.shortfall(&votes).is_some()
            && let Some(Ack { member, verdict, generation, .. }) = acks.recv().await
        {
            match verdict {
                Some(Verdict { higher: Some(by), .. }) => return Err(Setback::Outbid(by)),
                Some(_) if generation.is_none_or(|it| !self.voters.is_same_generation(&member, it)) => {
                    met_new_generation = true
                }
                Some(Verdict { stored: true, complete, .. }) => votes.count(&member, complete),
                Some(_) | None => {}
            }
        }
        self.require_quorum(&votes, met_new_generation)
    }

    fn require_quorum(&self, votes: &Votes, met_new_generation: bool) -> Result<(), Setback> {
        match self.voters.shortfall(votes) {
            None => Ok(()),
            Some(_) if met_new_generation => Err(Setback::Changed),
            Some(shortfall) => Err(Setback::NoQuorum(shortfall.describe())),
        }
    }
}

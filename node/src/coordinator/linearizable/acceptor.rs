//! Answers the proposers and readers of a key, as one of its replicas. The writer's part is in `storage/commit/promise.rs`.

use understudy_cluster::Partition;

use super::Linearizable;
use crate::{
    coordinator::coalescer::Batched,
    replication::rpc::{
        Refusal,
        messages::{Ballot, Peek, Peeked, Prepare, Vote},
    },
    storage::{BallotChange, Change, Durability, INLINE_KEYS, Promised, Register, Resolution, state::State},
};

impl Linearizable {
    pub(in crate::coordinator) async fn answer_prepare(&self, prepare: Prepare) -> Result<Vec<Vote>, Refusal> {
        let before = self.replica.state.member_view()?.status;
        let partitions: Vec<_> = prepare.ballots.iter().map(|ballot| Partition::of(&ballot.key)).collect();
        let change =
            |Ballot { key, stamp, is_forced }| Change::Ballot(BallotChange::Promise { key, ballot: stamp, is_forced });
        let changes = prepare.ballots.into_iter().map(change).collect();
        let outcomes = self.replica.store.apply(changes, Durability::Synced).await?;
        let after = self.replica.state.member_view()?.status;
        let vote = |(outcome, partition)| match outcome {
            // A promise in a partition that is not held here may be dropped at any time.
            Resolution::Promised(Promised { held, horizon, .. }) if (before.held & after.held).contains(partition) => {
                let complete = (before.complete & after.complete).contains(partition);
                Vote::Promised { held: held.map(Into::into), horizon, complete }
            }
            Resolution::Superseded { by } => Vote::Refused(by),
            _ => Vote::Abstained,
        };
        Ok(outcomes.into_iter().zip(partitions).map(vote).collect())
    }

    pub(in crate::coordinator) async fn answer_peek(&self, Peek { keys }: Peek) -> Result<Vec<Peeked>, Refusal> {
        let (store, before) = (&self.replica.store, self.replica.state.member_view()?.status);
        let partitions: Vec<_> = keys.iter().map(|key| Partition::of(key)).collect();
        let registers = store.look_up(keys, State::register).await?;
        store.sync_through(registers.iter().flatten().map(|it| it.applied).max().unwrap_or(0)).await?;
        let after = self.replica.state.member_view()?.status;
        let peeked = |(register, partition): (Option<Register>, _)| Peeked {
            contested: register.as_ref().is_none_or(|it| it.promise.is_some()),
            stamp: register.as_ref().and_then(|it| it.held.as_ref()).map(|held| held.stamp.clone()),
            fingerprint: register.and_then(|it| it.held).map(|held| held.fingerprint),
            complete: (before.complete & after.complete).contains(partition),
        };
        Ok(registers.into_iter().zip(partitions).map(peeked).collect())
    }
}

impl Batched for Prepare {
    type Item = Ballot;
    type Share = Vote;
    const MAX_ITEMS: usize = 256;

    fn join(ballots: Vec<Ballot>) -> Self {
        Self { ballots }
    }

    fn split(&self, votes: Vec<Vote>) -> impl Iterator<Item = Vote> {
        votes.into_iter()
    }
}

impl Batched for Peek {
    type Item = String;
    type Share = Peeked;
    const MAX_ITEMS: usize = INLINE_KEYS;

    fn join(keys: Vec<String>) -> Self {
        Self { keys }
    }

    fn split(&self, peeked: Vec<Peeked>) -> impl Iterator<Item = Peeked> {
        peeked.into_iter()
    }
}

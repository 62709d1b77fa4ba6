//! Answers the proposers and readers of a key, as one of its replicas. The writer's part is in `storage/commit/promise.rs`.

use understudy_cluster::Partition;

use super::Linearizable;
use crate::{
    replication::rpc::{
        Refusal,
        messages::{Ballot, Peek, Peeked, Prepare, Vote},
    },
    storage::{BallotChange, Change, Register, Resolution, state::State},
};

impl Linearizable {
    pub(in crate::coordinator) async fn answer_prepare(&self, prepare: Prepare) -> Result<Vec<Vote>, Refusal> {
        let view = self.replica.state.member_view()?;
        let partitions: Vec<_> = prepare.ballots.iter().map(|ballot| Partition::of(&ballot.key)).collect();
        let change =
            |Ballot { key, stamp, is_forced }| Change::Ballot(BallotChange::Promise { key, ballot: stamp, is_forced });
        let changes = prepare.ballots.into_iter().map(change).collect();
        let outcomes = self.replica.store.promise(changes, view.ceiling_limit(self.replica.clock.now_ms())).await?;
        let (before, after) = (&view.status, self.replica.state.member_view()?.status);
        let (held, complete) = (before.held & after.held, before.complete & after.complete);
        let vote = |(outcome, partition)| match outcome {
            // A promise in a partition that is not held here may be dropped at any time.
            Resolution::Promised(it) if held.contains(partition) => Vote::Promised {
                held: it.held.map(Into::into),
                horizon: it.horizon,
                complete: complete.contains(partition),
            },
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
        let complete = before.complete & after.complete;
        let peeked = |(register, partition): (Option<Register>, _)| Peeked {
            contested: register.as_ref().is_none_or(|it| it.is_contested),
            stamp: register.as_ref().and_then(|it| it.held.as_ref()).map(|held| held.stamp.clone()),
            fingerprint: register.and_then(|it| it.held).map(|held| held.fingerprint),
            complete: complete.contains(partition),
        };
        Ok(registers.into_iter().zip(partitions).map(peeked).collect())
    }
}

//! Answers an operation that changes nothing without a round, and so without a write.
//!
//! If a quorum has the same entry on disk and no promise above it, that entry is chosen, and no later one is. The same
//! entry alone would prove nothing: repair also spreads entries that a promise has ruled out.

use std::time::Duration;

use tokio::time::timeout;
use understudy_cluster::{Entry, Partition};

use super::{
    Linearizable,
    fold::evaluate,
    quorum::{Judgement, Voters},
};
use crate::{
    operation::{Action, Operation, OperationResult},
    replication::{ClusterView, rpc::messages::Peeked},
    storage::{self, state::State},
};

/// A round can still be tried afterwards.
const PATIENCE: Duration = Duration::from_millis(500);

/// The operation needs a round.
pub(super) struct Miss {
    /// False if this node had no copy to try with.
    pub was_read: bool,
}

impl Linearizable {
    pub(super) async fn read_fast(&self, view: &ClusterView, operation: &Operation) -> Result<OperationResult, Miss> {
        let partition = Partition::of(&operation.key);
        if !(view.ring.own() & view.status.complete).contains(partition) || self.replica.store.watchdog().is_stalled() {
            return Err(Miss { was_read: false });
        }
        let always_writes =
            operation.condition.is_none() && matches!(operation.action, Action::Write(..) | Action::SetValue(_));
        if always_writes {
            return Err(Miss { was_read: true });
        }
        let outcome = timeout(PATIENCE, self.confirm_own_copy(view, partition, operation)).await;
        let outcome = outcome.ok().flatten().ok_or(Miss { was_read: true })?;
        self.replica.metrics.linearizable_fast_reads.inc();
        Ok(outcome)
    }

    async fn confirm_own_copy(
        &self,
        view: &ClusterView,
        partition: Partition,
        operation: &Operation,
    ) -> Option<OperationResult> {
        let (store, key) = (&self.replica.store, &operation.key);
        let (entry, applied) = store.look_up(vec![key.clone()], uncontested).await.ok()?.pop()??;
        let outcome = evaluate(operation, entry.as_ref(), self.replica.clock.now_ms())?;
        store.sync_through(applied).await.ok()?;

        let (voters, fingerprint) = (
            Voters::new(&self.replica, view, partition, operation.asks_every_owner),
            entry.as_ref().map(Entry::fingerprint),
        );
        let mut votes = voters.own_vote();
        let (stamp, mut is_outdated) = (entry.as_ref().map(|entry| &entry.stamp), false);
        let judge = |_, peeked: Peeked| match !peeked.contested && peeked.fingerprint == fingerprint {
            true => Judgement::Counts { complete: peeked.complete },
            // It may be a write at `one` that was acknowledged, and has reached no other owner yet.
            false if voters.asks_every_owner && peeked.stamp.as_ref() > stamp => {
                is_outdated = true;
                Judgement::Ends
            }
            false => Judgement::Ignored,
        };
        voters.gather(&self.peeks, key.clone(), &mut votes, judge).await;
        (voters.shortfall(&votes).is_none() && !is_outdated).then_some(outcome)
    }
}

/// The key's entry and the record as of which it is current, unless there is a promise above it.
fn uncontested(state: &State, key: &str) -> storage::Result<Option<(Option<Entry>, u64)>> {
    let entry = state.get(key)?;
    let register = state.register(key)?.filter(|register| register.promise.is_none());
    Ok(register.filter(|it| it.held == entry.as_ref().map(Entry::version)).map(|it| (entry, it.applied)))
}

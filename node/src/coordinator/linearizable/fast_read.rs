//! Answers an operation that changes nothing without a round, and so without a write.
//!
//! If a quorum has the same entry on disk and no promise above it, that entry is chosen, and no later one is. The same
//! entry alone would prove nothing: repair also spreads entries that a promise has ruled out.

use std::time::Duration;

use tokio::time::timeout;
use understudy_cluster::{Entry, Partition, Version};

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

/// What this node's own copy says of an operation.
#[derive(Default)]
pub(super) struct OwnCopy {
    /// False if this node has no copy to try with.
    pub was_read: bool,
    /// The size of the key's entry.
    pub bytes: usize,
    /// `None` if the operation needs a round.
    proposed: Option<Proposed>,
}

/// The outcome on this node's entry, which stands if a quorum has the same entry. The entry itself is not kept.
struct Proposed {
    outcome: OperationResult,
    held: Option<Version>,
    /// The record as of which the entry was current.
    applied: u64,
}

impl Linearizable {
    pub(super) async fn read_own_copy(&self, view: &ClusterView, operation: &Operation) -> OwnCopy {
        let (store, partition) = (&self.replica.store, Partition::of(&operation.key));
        if !(view.ring.own() & view.status.complete).contains(partition) || store.watchdog().is_stalled() {
            return OwnCopy::default();
        }
        let needs_a_round = OwnCopy { was_read: true, ..OwnCopy::default() };
        if operation.condition.is_none() && matches!(operation.action, Action::Write(..) | Action::SetValue(_)) {
            return needs_a_round;
        }
        let (is_quick, operation) = (store.is_at_hand(&operation.key), operation.clone());
        let now_ms = self.replica.cluster_time_ms();
        let read = store.run_lookups(is_quick, move |shared| try_on(&shared.state, &operation, now_ms));
        timeout(self.replica.settings.request_timeout, read).await.ok().and_then(Result::ok).unwrap_or(needs_a_round)
    }

    /// `None` if the operation needs a round.
    pub(super) async fn confirm(
        &self,
        view: &ClusterView,
        operation: &Operation,
        own_copy: OwnCopy,
    ) -> Option<OperationResult> {
        let outcome = timeout(PATIENCE, self.ask_owners(view, operation, own_copy.proposed?)).await.ok()??;
        self.replica.metrics.linearizable_fast_reads.inc();
        Some(outcome)
    }

    async fn ask_owners(&self, view: &ClusterView, operation: &Operation, own: Proposed) -> Option<OperationResult> {
        let (key, Proposed { outcome, held, applied }) = (&operation.key, own);
        self.replica.store.sync_through(applied).await.ok()?;
        let voters = Voters::new(&self.replica, view, Partition::of(key), operation.asks_every_owner);
        let fingerprint = held.as_ref().map(|held| held.fingerprint);
        let mut votes = voters.own_vote();
        let (stamp, mut is_outdated) = (held.as_ref().map(|held| &held.stamp), false);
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

/// Proposes no outcome if there is a promise above the key's entry.
fn try_on(state: &State, operation: &Operation, now_ms: u64) -> storage::Result<OwnCopy> {
    let entry = state.get(&operation.key)?;
    let (held, bytes) = (entry.as_ref().map(Entry::version), entry.as_ref().map_or(0, Entry::size));
    let outcome = evaluate(operation, entry.as_ref(), now_ms);
    drop(entry);
    let register = state.register(&operation.key)?.filter(|it| it.promise.is_none() && it.held == held);
    let proposed = outcome.zip(register).map(|(outcome, it)| Proposed { outcome, held, applied: it.applied });
    Ok(OwnCopy { was_read: true, bytes, proposed })
}

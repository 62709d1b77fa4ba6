//! Takes an operation to the proposer of its key, which may be this node.
//!
//! Safety does not depend on the choice. It only keeps two owners from proposing at once, and outbidding each other.

use std::{sync::Arc, time::Duration};

use futures::future::join_all;
use tokio::time::sleep;
use understudy_cluster::{
    LayoutVersion, MemberId, Partition,
    api::{Outcome, PlainLevel},
    capability::LINEARIZABLE,
};

use super::{Linearizable, TaskResult, not_applied, unknown};
use crate::{
    coordinator::{coalescer::Batched, limits::Room, retry_budget::RetryBudget, view_of, write::FORWARDING_MARGIN},
    operation::Action,
    replication::{
        ClusterView, Peer,
        rpc::{
            CallError, Refusal,
            messages::{Done, Proposal, Propose, Task},
        },
    },
};

/// A proposer that is further ahead would leave stamps that plain writes must climb over.
const MAX_CLOCK_LEAD_MS: i64 = 1_000;
const LOOK_AT_PEER_EVERY: Duration = Duration::from_millis(50);

impl Linearizable {
    pub(super) async fn route(self: &Arc<Self>, task: Task, was_read: bool) -> TaskResult {
        let (partition, is_write) = (Partition::of(task.key()), task.action().is_some_and(Action::is_write));
        let (mut retries, mut problem) = (RetryBudget::new(&self.replica), None);
        loop {
            let view = view_of(&self.replica)?;
            let owners = self.proposers(&view, partition);
            // Twice through the owners, the second time as a last resort.
            for turn in 0..2 * owners.len() {
                if retries.is_over() || self.replica.view().is_some_and(|now| now.version() != view.version()) {
                    break;
                }
                let (owner, last_resort) = (owners[turn % owners.len()], turn >= owners.len());
                let proposal = Proposal { task: task.clone(), last_resort, was_read };
                let answer = match view.peer(owner) {
                    Some(peer) if !last_resort && !peer.is_reachable() => continue,
                    Some(peer) => self.forward(&view, peer, proposal).await,
                    None => Ok(self.propose(view.version(), proposal).await),
                };
                match answer {
                    Ok(None) => {}
                    // Nothing was applied, and another owner may reach a quorum, or have room.
                    Ok(Some(Err(error))) if matches!(error.outcome(), Outcome::Unavailable | Outcome::NoRoom) => {
                        problem = Some(error)
                    }
                    Ok(Some(outcome)) => return outcome,
                    Err(error @ (CallError::Lost(_) | CallError::TimedOut)) if is_write => {
                        return Err(unknown(format_args!("it was passed to {owner}, and then {error}")));
                    }
                    Err(error) => problem = problem.or_else(|| Some(not_applied(format_args!("{owner}: {error}")))),
                }
            }
            let is_full = problem.as_ref().is_some_and(|error| error.outcome() == Outcome::NoRoom);
            if is_full || !retries.allows_another(view.version()).await {
                return Err(problem.unwrap_or_else(|| not_applied("no replica has caught up")));
            }
        }
    }

    /// In the partition's fixed order, but for those that seem to be down or on their way out.
    pub(super) fn proposers<'a>(&self, view: &'a ClusterView, partition: Partition) -> Vec<&'a MemberId> {
        let mut owners: Vec<_> = view.ring.proposers(&view.layout, partition).iter().collect();
        owners.sort_by_cached_key(|owner| {
            view.peer(owner).map_or((false, false), |peer| (peer.is_suspect(), peer.is_stopping()))
        });
        owners
    }

    pub(super) async fn forward(
        &self,
        view: &ClusterView,
        peer: &Arc<Peer>,
        proposal: Proposal,
    ) -> Result<Option<TaskResult>, CallError> {
        let (replica, version) = (&self.replica, view.version());
        if !matches!(proposal.task.action(), Some(Action::Get)) {
            return Ok(self.proposals.call(replica, peer, version, proposal).await?.body);
        }
        // A read goes alone, since the values of many might not fit one answer. It can also be taken elsewhere.
        let (last_resort, alone) = (proposal.last_resort, Propose::join(vec![proposal]));
        let call = replica.rpc.call(peer, version, &alone, replica.settings.request_timeout + Propose::MARGIN);
        tokio::select! {
            biased;
            reply = Box::pin(call) => Ok(reply?.body.pop().flatten()),
            () = falls_silent(peer), if !last_resort => Err(CallError::TimedOut),
        }
    }

    pub(in crate::coordinator) async fn answer_propose(
        self: &Arc<Self>,
        routed_under: LayoutVersion,
        propose: Propose,
    ) -> Result<Vec<Option<TaskResult>>, Refusal> {
        Ok(join_all(propose.proposals.into_iter().map(|proposal| self.propose(routed_under, proposal))).await)
    }

    /// `None` if this node declines, having done nothing.
    async fn propose(self: &Arc<Self>, routed_under: LayoutVersion, proposal: Proposal) -> Option<TaskResult> {
        let Proposal { task, last_resort, was_read } = proposal;
        let (in_hand, partition) = (self.writes_in_hand.token(), Partition::of(task.key()));
        let view = self.replica.state.member_view().ok()?;
        let is_able = view.layout.features.contains(LINEARIZABLE)
            && view.status.phase.is_verified()
            && view.ring.own().contains(partition)
            && !self.writes_in_hand.is_closed()
            && !self.replica.store.watchdog().is_stalled();
        let is_fit = || {
            view.status.phase.is_ready()
                && view.status.complete.contains(partition)
                && !self.replica.state.is_stopping()
                && !is_clock_ahead(&view)
                && !self.replica.is_full()
        };
        if !(is_able && (last_resort || is_fit())) {
            return None;
        }
        if let (Task::Run(operation), false) = (&task, was_read)
            && let own_copy = Box::pin(self.read_own_copy(&view, operation)).await
            && let Some(result) = Box::pin(self.confirm(&view, operation, own_copy)).await
        {
            return Some(result.map(Done::Decided));
        }
        // The round would fail and leave a promise, after which even a plain read of the key would need a round.
        if task.action().is_some_and(Action::stores_a_value)
            && let Err(error) = Room::in_view(&self.replica, &view).check(partition, PlainLevel::Quorum)
        {
            return Some(Err(error));
        }
        Some(self.enqueue(task, routed_under, in_hand).await)
    }
}

pub(super) async fn falls_silent(peer: &Peer) {
    sleep(LOOK_AT_PEER_EVERY).await;
    while !peer.is_suspect() {
        sleep(LOOK_AT_PEER_EVERY).await;
    }
}

fn is_clock_ahead(view: &ClusterView) -> bool {
    let behind = view.all_peers().filter(|peer| peer.skew_ms().is_some_and(|skew| skew < -MAX_CLOCK_LEAD_MS));
    2 * behind.count() > view.peers.len()
}

impl Batched for Propose {
    type Item = Proposal;
    type Share = Option<TaskResult>;
    const MAX_ITEMS: usize = 256;
    const MARGIN: Duration = FORWARDING_MARGIN;

    fn bytes(proposal: &Proposal) -> usize {
        proposal.task.action().and_then(Action::value).map_or(0, |value| value.bytes().len())
    }

    fn join(proposals: Vec<Proposal>) -> Self {
        Self { proposals }
    }

    fn split(&self, outcomes: Vec<Option<TaskResult>>) -> impl Iterator<Item = Option<TaskResult>> {
        outcomes.into_iter()
    }
}

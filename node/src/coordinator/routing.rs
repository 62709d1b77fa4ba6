//! For work that one replica can do: which to ask first, and whom to turn to when it cannot.

use std::{collections::BTreeMap, sync::Arc};

use futures::future::join_all;
use understudy_cluster::{
    MemberId, Partition, PartitionSet, Role,
    api::{ApiError, code},
};

use super::{Coordinator, retry_budget::RetryBudget};
use crate::replication::{ClusterView, Replica, rpc::messages::Handled};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Read,
    Write,
}

#[derive(Clone)]
pub(super) struct Choice {
    pub member: MemberId,
    /// No replica that has caught up could be found, so one that has not will do.
    pub last_resort: bool,
    partitions: PartitionSet,
}

pub(super) fn served_as_owner(replica: &Replica, view: &ClusterView) -> PartitionSet {
    (view.ring.current.own | (view.ring.own() & view.status.synced)) & up_to_date(replica, view)
}

fn up_to_date(replica: &Replica, view: &ClusterView) -> PartitionSet {
    let is_current = view.status.phase.is_ready() && !replica.store.watchdog().is_stalled();
    // A full member misses writes. Where all are full none are made, and it is as good as any.
    let better_served = if replica.is_full() { view.served_with_room() } else { PartitionSet::NONE };
    if is_current { view.status.complete - better_served } else { PartitionSet::NONE }
}

impl Coordinator {
    /// The partitions for which this node's own copy is as good as any.
    pub(super) fn served(&self, view: &ClusterView, purpose: Purpose) -> PartitionSet {
        match view.status.role {
            Role::Standby if purpose == Purpose::Read && self.standby_reads => {
                view.status.held & up_to_date(&self.replica, view)
            }
            _ => served_as_owner(&self.replica, view),
        }
    }

    /// The partitions for which this node's copy will do at `one` if no other can be had.
    pub(super) fn served_last(&self, view: &ClusterView) -> PartitionSet {
        let kept = if self.is_stranded(view) { view.status.complete } else { PartitionSet::NONE };
        view.ring.own() | kept
    }

    /// A node that is stopping or was demoted forwards, or it would keep taking writes that it must then hand over.
    fn prefers_itself(&self, view: &ClusterView, purpose: Purpose) -> bool {
        purpose == Purpose::Read && self.standby_reads
            || view.status.role == Role::Active && !self.replica.state.is_stopping()
    }

    /// The partitions for which this node is its own first choice.
    pub(super) fn served_first(&self, view: &ClusterView, purpose: Purpose) -> PartitionSet {
        if self.prefers_itself(view, purpose) { self.served(view, purpose) } else { PartitionSet::NONE }
    }

    /// Best first. The first partition rotates equally good peers, which shares out the load and keeps a key with one
    /// replica.
    fn choices(&self, view: &ClusterView, purpose: Purpose, partitions: &[Partition]) -> Vec<Choice> {
        let mut owned: BTreeMap<&MemberId, PartitionSet> = BTreeMap::new();
        for partition in partitions {
            let owners = view.ring.placements().flat_map(|owners| owners.of(*partition));
            owners.for_each(|owner| owned.entry(owner).or_default().insert(*partition));
        }
        let mut peers: Vec<_> = owned.into_iter().filter_map(|(id, owned)| Some((view.peer(id)?, owned))).collect();
        let turn = partitions.first().and_then(|first| first.index().checked_rem(peers.len()));
        peers.rotate_left(turn.unwrap_or(0));
        let is_leaving = |id| view.ring.next.is_some() && view.layout.role_of(id) == Role::Standby;
        peers.sort_by_cached_key(|(peer, _)| (peer.is_full(), peer.is_stopping() || is_leaving(&peer.id)));
        let (reachable, unreachable): (Vec<_>, Vec<_>) = peers.into_iter().partition(|(peer, _)| peer.is_reachable());
        let choice =
            |member: &MemberId, last_resort, partitions| Choice { member: member.clone(), last_resort, partitions };

        let mut choices: Vec<_> =
            reachable.iter().map(|(peer, owned)| choice(&peer.id, false, *owned & peer.serves())).collect();
        choices.insert(
            if self.prefers_itself(view, purpose) { 0 } else { choices.len() },
            choice(self.replica.id(), false, self.served(view, purpose)),
        );
        // What a peer serves is known only as of the last probe.
        choices.extend(reachable.iter().map(|(peer, owned)| choice(&peer.id, false, *owned - peer.serves())));
        choices.push(choice(self.replica.id(), true, self.served_last(view)));
        choices.extend(reachable.iter().chain(&unreachable).map(|(peer, owned)| choice(&peer.id, true, *owned)));
        choices
    }

    /// Has each item handled by one replica of its partition. `attempt` gets the indices of the items for a member.
    pub(super) async fn route<T, F: Future<Output = Result<Handled<T>, String>>>(
        &self,
        partitions: &[Partition],
        purpose: Purpose,
        attempt: impl Fn(Arc<ClusterView>, Choice, Vec<usize>) -> F,
    ) -> Vec<Result<T, ApiError>> {
        let mut results: Handled<T> = Vec::new();
        // Most requests end here, without a look at the peers.
        if let Some(view) = self.replica.view().filter(|_| !partitions.is_empty()) {
            let served = self.served_first(&view, purpose);
            if partitions.iter().all(|partition| served.contains(*partition)) {
                let own = Choice { member: self.replica.id().clone(), last_resort: false, partitions: served };
                results = attempt(view, own, (0..partitions.len()).collect()).await.unwrap_or_default();
            }
        }
        results.resize_with(partitions.len(), || None);
        if results.iter().all(Option::is_some) {
            return results.into_iter().flatten().collect();
        }
        Box::pin(self.try_each_replica(partitions, purpose, attempt, results)).await
    }

    async fn try_each_replica<T, F: Future<Output = Result<Handled<T>, String>>>(
        &self,
        partitions: &[Partition],
        purpose: Purpose,
        attempt: impl Fn(Arc<ClusterView>, Choice, Vec<usize>) -> F,
        mut results: Handled<T>,
    ) -> Vec<Result<T, ApiError>> {
        let mut retries = RetryBudget::new(&self.replica);
        let mut problem = None;
        while let Some(view) = self.replica.view() {
            let choices = self.choices(&view, purpose, partitions);
            let mut untried_from = vec![0; partitions.len()];
            while !retries.is_over() {
                let mut groups: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
                for item in (0..partitions.len()).filter(|item| results[*item].is_none()) {
                    let next = (untried_from[item]..choices.len())
                        .find(|it| choices[*it].partitions.contains(partitions[item]));
                    untried_from[item] = next.map_or(choices.len(), |next| next + 1);
                    next.into_iter().for_each(|next| groups.entry(next).or_default().push(item));
                }
                if groups.is_empty() {
                    break;
                }
                let attempts =
                    groups.iter().map(|(choice, items)| attempt(view.clone(), choices[*choice].clone(), items.clone()));
                let outcomes = join_all(attempts).await;
                for ((choice, items), outcome) in groups.into_iter().zip(outcomes) {
                    match outcome {
                        Ok(handled) => items.into_iter().zip(handled).for_each(|(item, result)| results[item] = result),
                        Err(error) => problem = Some(format!("{}: {error}", choices[choice].member)),
                    }
                }
            }
            if results.iter().all(Option::is_some) || !retries.allows_another(view.version()).await {
                break;
            }
        }
        let unavailable = || {
            let problem = problem.as_deref().unwrap_or("none has caught up");
            self.view().err().unwrap_or_else(|| {
                ApiError::new(code::UNAVAILABLE, format!("no replica can take the request ({problem})"))
            })
        };
        results.into_iter().map(|result| result.unwrap_or_else(|| Err(unavailable()))).collect()
    }
}

//! For work that one replica can do: which to ask first, and whom to turn to when it cannot.

use std::{collections::BTreeMap, sync::Arc};

use futures::future::join_all;
use understudy_cluster::{
    MemberId, Partition, PartitionSet, Role,
    api::{ApiError, code},
};

use super::{Coordinator, retry_budget::Patience};
use crate::replication::Standing;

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

/// For each item that a member was given, the result, or `None` if another member must be asked.
pub(super) type Handled<T> = Vec<Option<Result<T, ApiError>>>;

impl Coordinator {
    /// The partitions for which this node's own copy is as good as any.
    pub(super) fn served(&self, standing: &Standing, purpose: Purpose) -> PartitionSet {
        let claims = &standing.claims;
        let entitled = match claims.role {
            Role::Standby if purpose == Purpose::Read && self.standby_reads => claims.held,
            _ => standing.ring.current.own | (standing.ring.own() & claims.synced),
        };
        let is_current = claims.fresh && !self.replica.store.watchdog().is_stalled();
        if is_current { entitled & claims.complete } else { PartitionSet::NONE }
    }

    /// The partitions for which this node's copy will do at `one` if no other can be had.
    pub(super) fn served_last(&self, standing: &Standing) -> PartitionSet {
        let kept = if self.is_stranded(standing) { standing.claims.complete } else { PartitionSet::NONE };
        standing.ring.own() | kept
    }

    /// A node on its way out forwards, so that its last moments add nothing that it would have to hand over.
    fn prefers_itself(&self, standing: &Standing, purpose: Purpose) -> bool {
        purpose == Purpose::Read && self.standby_reads
            || standing.claims.role == Role::Active && !self.replica.is_stopping()
    }

    /// The partitions for which this node is its own first choice.
    pub(super) fn served_first(&self, standing: &Standing, purpose: Purpose) -> PartitionSet {
        if self.prefers_itself(standing, purpose) { self.served(standing, purpose) } else { PartitionSet::NONE }
    }

    /// Best first. The first partition rotates equally good peers, which shares out the load and keeps a key with one
    /// replica.
    fn choices(&self, standing: &Standing, purpose: Purpose, partitions: &[Partition]) -> Vec<Choice> {
        let mut owned: BTreeMap<&MemberId, PartitionSet> = BTreeMap::new();
        for partition in partitions {
            let owners = standing.ring.placements().flat_map(|owners| owners.of(*partition));
            owners.for_each(|owner| owned.entry(owner).or_default().insert(*partition));
        }
        let mut peers: Vec<_> = owned.into_iter().filter_map(|(id, owned)| Some((standing.peer(id)?, owned))).collect();
        let turn = partitions.first().and_then(|first| first.index().checked_rem(peers.len()));
        peers.rotate_left(turn.unwrap_or(0));
        let is_leaving = |id| standing.ring.next.is_some() && standing.layout.role_of(id) == Role::Standby;
        peers.sort_by_cached_key(|(peer, _)| peer.is_stopping() || is_leaving(&peer.id));
        let (reachable, unreachable): (Vec<_>, Vec<_>) = peers.into_iter().partition(|(peer, _)| peer.is_reachable());
        let choice =
            |member: &MemberId, last_resort, partitions| Choice { member: member.clone(), last_resort, partitions };

        let mut choices: Vec<_> =
            reachable.iter().map(|(peer, owned)| choice(&peer.id, false, *owned & peer.serves())).collect();
        choices.insert(
            if self.prefers_itself(standing, purpose) { 0 } else { choices.len() },
            choice(&self.replica.id, false, self.served(standing, purpose)),
        );
        // What a peer serves is known only as of the last probe.
        choices.extend(reachable.iter().map(|(peer, owned)| choice(&peer.id, false, *owned - peer.serves())));
        choices.push(choice(&self.replica.id, true, self.served_last(standing)));
        choices.extend(reachable.iter().chain(&unreachable).map(|(peer, owned)| choice(&peer.id, true, *owned)));
        choices
    }

    /// Has each item handled by one replica of its partition. `attempt` gets the indices of the items for a member.
    pub(super) async fn route<T, F: Future<Output = Result<Handled<T>, String>>>(
        &self,
        partitions: &[Partition],
        purpose: Purpose,
        attempt: impl Fn(Arc<Standing>, Choice, Vec<usize>) -> F,
    ) -> Vec<Result<T, ApiError>> {
        let mut results: Handled<T> = Vec::new();
        // Most requests end here, without a look at the peers.
        if let Some(standing) = self.replica.standing().filter(|_| !partitions.is_empty()) {
            let served = self.served_first(&standing, purpose);
            if partitions.iter().all(|partition| served.contains(*partition)) {
                let own = Choice { member: self.replica.id.clone(), last_resort: false, partitions: served };
                results = attempt(standing, own, (0..partitions.len()).collect()).await.unwrap_or_default();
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
        attempt: impl Fn(Arc<Standing>, Choice, Vec<usize>) -> F,
        mut results: Handled<T>,
    ) -> Vec<Result<T, ApiError>> {
        let mut patience = Patience::new(&self.replica);
        let mut problem = None;
        while let Some(standing) = self.replica.standing() {
            let choices = self.choices(&standing, purpose, partitions);
            let mut untried_from = vec![0; partitions.len()];
            while !patience.is_over() {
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
                let attempts = groups
                    .iter()
                    .map(|(choice, items)| attempt(standing.clone(), choices[*choice].clone(), items.clone()));
                let outcomes = join_all(attempts).await;
                for ((choice, items), outcome) in groups.into_iter().zip(outcomes) {
                    match outcome {
                        Ok(handled) => items.into_iter().zip(handled).for_each(|(item, result)| results[item] = result),
                        Err(error) => problem = Some(format!("{}: {error}", choices[choice].member)),
                    }
                }
            }
            if results.iter().all(Option::is_some) || !patience.allows_another(standing.version()).await {
                break;
            }
        }
        let unavailable = || {
            let problem = problem.as_deref().unwrap_or("none has caught up");
            self.standing().err().unwrap_or_else(|| {
                ApiError::new(code::UNAVAILABLE, format!("no replica can take the request ({problem})"))
            })
        };
        results.into_iter().map(|result| result.unwrap_or_else(|| Err(unavailable()))).collect()
    }
}

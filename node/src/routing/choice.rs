//! For work that one replica can do: which to ask first, and whom to turn to when it cannot.

use std::{collections::BTreeMap, sync::Arc};

use futures::future::join_all;
use understudy_cluster::{
    MemberId, Partition, PartitionSet, Role,
    api::{ApiError, code},
};

use super::{Coordinator, patience::Patience};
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
    /// The partitions that `member` owns in either placement.
    pub(super) fn owned(&self, standing: &Standing, member: &MemberId) -> PartitionSet {
        PartitionSet::union(standing.layout.placements().map(|placement| placement.owned_by(member)))
    }

    /// The partitions for which this node's own copy is as good as any.
    pub(super) fn served(&self, standing: &Standing, purpose: Purpose) -> PartitionSet {
        let claims = &standing.claims;
        let entitled = match claims.role {
            Role::Standby if purpose == Purpose::Read && self.standby_reads => claims.held,
            _ => {
                standing.layout.current.owned_by(&self.replica.id)
                    | (self.owned(standing, &self.replica.id) & claims.synced)
            }
        };
        if claims.fresh { entitled & claims.complete } else { PartitionSet::NONE }
    }

    fn own_choice(&self, standing: &Standing, purpose: Purpose) -> Choice {
        Choice { member: self.replica.id.clone(), last_resort: false, partitions: self.served(standing, purpose) }
    }

    /// A node on its way out forwards, so that its last moments add nothing that it would have to hand over.
    fn prefers_itself(&self, standing: &Standing, purpose: Purpose) -> bool {
        purpose == Purpose::Read && self.standby_reads
            || standing.claims.role == Role::Active && !self.replica.is_stopping()
    }

    /// Best first. `spread` rotates equally good peers, which shares out the load and keeps a key with one replica.
    fn choices(&self, standing: &Standing, purpose: Purpose, spread: Partition) -> Vec<Choice> {
        let mut peers: Vec<_> = standing.all_peers().map(|peer| (peer, self.owned(standing, &peer.id))).collect();
        let turn = spread.index().checked_rem(peers.len()).unwrap_or(0);
        peers.rotate_left(turn);
        peers.sort_by_cached_key(|(peer, _)| peer.is_stopping() || standing.layout.role_of(&peer.id) == Role::Standby);
        let (reachable, unreachable): (Vec<_>, Vec<_>) = peers.into_iter().partition(|(peer, _)| peer.is_reachable());
        let choice =
            |member: &MemberId, last_resort, partitions| Choice { member: member.clone(), last_resort, partitions };

        let mut choices: Vec<_> =
            reachable.iter().map(|(peer, owned)| choice(&peer.id, false, *owned & peer.serves())).collect();
        choices.insert(
            if self.prefers_itself(standing, purpose) { 0 } else { choices.len() },
            self.own_choice(standing, purpose),
        );
        // What a peer serves is known only as of the last probe.
        choices.extend(reachable.iter().map(|(peer, owned)| choice(&peer.id, false, *owned - peer.serves())));
        choices.push(choice(&self.replica.id, true, self.owned(standing, &self.replica.id)));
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
        let mut results: Handled<T> = partitions.iter().map(|_| None).collect();
        let mut patience = Patience::new(&self.replica);
        let mut problem = None;
        while let (Some(standing), Some(first)) = (self.replica.standing(), partitions.first()) {
            let choices = self.choices(&standing, purpose, *first);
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

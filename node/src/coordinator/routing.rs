//! For work that one replica can do: which to ask first, and whom to turn to when it cannot.

use std::{collections::BTreeMap, sync::Arc, vec};

use understudy_cluster::{
    MemberId, Partition, PartitionSet, Role,
    api::{ApiError, Outcome, code},
};

use super::{
    Coordinator,
    group::{Clients, Next, in_steps},
    retry_budget::RetryBudget,
    view_of,
};
use crate::replication::{ClusterView, Peer, Replica, rpc::CallError};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Read,
    Write,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Choice {
    pub member: MemberId,
    /// No replica that has caught up could be found, so one that has not will do.
    pub last_resort: bool,
    /// An owner seems to be down. A peer answers a message as a whole, so such items go apart from the others.
    pub may_be_slow: bool,
}

/// The items of a group that go on together, each with the members that it has yet to try.
struct Share {
    /// The member to try now, as chosen under that view.
    target: Option<(Arc<ClusterView>, Choice)>,
    legs: Vec<(usize, vec::IntoIter<Choice>)>,
    retries: RetryBudget,
}

/// Has each of `items` handled by one of its `choices`, which are best first. `attempt` answers the clients of the items
/// that a member has handled. The others go on to their next choices, and when those run out, start over after a pause.
pub(super) async fn route<T, F: Future<Output = Result<(), CallError>>>(
    replica: &Arc<Replica>,
    clients: &Clients<T>,
    items: Vec<usize>,
    choices: impl Fn(&ClusterView, usize) -> Vec<Choice>,
    attempt: impl Fn(Arc<ClusterView>, Choice, Vec<usize>) -> F,
) {
    let (choices, attempt) = (&choices, &attempt);
    let give_up =
        |item| clients.answer(item, Err(clients.problem(item).unwrap_or_else(|| unavailable("none has caught up"))));
    let step = |Share { target, mut legs, mut retries }, next: Next<Share>| async move {
        let (view, was_answered) = match (target, view_of(replica)) {
            (Some((view, choice)), _) => {
                let attempted =
                    attempt(view.clone(), choice.clone(), legs.iter().map(|(item, _)| *item).collect()).await;
                legs.retain(|(item, _)| clients.is_waiting(*item));
                for (item, _) in legs.iter().filter(|(item, _)| clients.problem(*item).is_none()) {
                    let problem =
                        attempted.as_ref().err().map(|error| unavailable(&format!("{}: {error}", choice.member)));
                    problem.into_iter().for_each(|problem| clients.note_problem(*item, problem));
                }
                (view, attempted.is_ok())
            }
            (None, Ok(view)) => {
                legs.iter_mut().for_each(|(item, left)| *left = choices(&view, *item).into_iter());
                (view, false)
            }
            (None, Err(error)) => return legs.iter().for_each(|(item, _)| clients.answer(*item, Err(error.clone()))),
        };
        // A pause frees no disk space.
        let found_no_room = |item| clients.problem(item).is_some_and(|problem| problem.outcome() == Outcome::NoRoom);
        // An item that was declined has only waited for the answers to others, and must not fail for that.
        let was_declined = |item| was_answered && (clients.problem(item).is_none() || found_no_room(item));
        let (has_time, is_same) = (!retries.is_over(), replica.view().is_some_and(|it| it.version() == view.version()));
        let mut shares: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (item, mut left) in legs {
            let choice = left.next().filter(|_| is_same && (has_time || was_declined(item)));
            shares.entry(choice).or_default().push((item, left));
        }
        let mut stuck = shares.remove(&None).unwrap_or_default();
        for (choice, legs) in shares {
            next.push(Share { target: choice.map(|choice| (view.clone(), choice)), legs, retries: retries.clone() });
        }
        stuck.extract_if(.., |(item, _)| found_no_room(*item)).for_each(|(item, _)| give_up(item));
        match !stuck.is_empty() && retries.allows_another(view.version()).await {
            true => next.push(Share { target: None, legs: stuck, retries }),
            false => stuck.into_iter().for_each(|(item, _)| give_up(item)),
        }
    };
    if !items.is_empty() {
        let legs = items.into_iter().map(|item| (item, Default::default())).collect();
        Box::pin(in_steps(Share { target: None, legs, retries: RetryBudget::new(replica) }, step)).await;
    }
}

fn unavailable(cause: &str) -> ApiError {
    ApiError::new(code::UNAVAILABLE, format!("no replica can take the request ({cause})"))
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

    /// Best first. The partition rotates equally good peers, which shares out the load and keeps a key with one replica.
    fn choices(&self, view: &ClusterView, purpose: Purpose, partition: Partition) -> Vec<Choice> {
        let mut peers = Vec::from_iter(view.ring.owners(partition).into_iter().filter_map(|id| view.peer(id)));
        let turn = partition.index().checked_rem(peers.len()).unwrap_or(0);
        peers.rotate_left(turn);
        let is_leaving = |id| view.ring.next.is_some() && view.layout.role_of(id) == Role::Standby;
        peers.sort_by_cached_key(|it| (!it.is_reachable(), it.is_full(), it.is_stopping() || is_leaving(&it.id)));
        let reachable = peers.iter().copied().filter(|peer| peer.is_reachable());
        // What a peer serves is known only as of the last probe, so those that seem not to are asked too.
        let (serving, behind): (Vec<&Arc<Peer>>, Vec<_>) =
            reachable.partition(|peer| peer.serves().contains(partition));
        let own = |partitions: PartitionSet| partitions.contains(partition).then_some(self.replica.id());
        let (served, is_first) = (own(self.served(view, purpose)), self.prefers_itself(view, purpose));

        let first = served.filter(|_| is_first).into_iter().chain(serving.iter().map(|peer| &peer.id));
        let willing = first.chain(served.filter(|_| !is_first)).chain(behind.iter().map(|peer| &peer.id));
        let last = own(self.served_last(view)).into_iter().chain(peers.iter().map(|peer| &peer.id));
        let may_be_slow = purpose == Purpose::Write && peers.iter().any(|peer| peer.is_suspect());
        let choice = |last_resort| move |id: &MemberId| Choice { member: id.clone(), last_resort, may_be_slow };
        willing.map(choice(false)).chain(last.map(choice(true))).collect()
    }

    /// As `route`, for items in these partitions.
    pub(super) async fn route<T, F: Future<Output = Result<(), CallError>>>(
        &self,
        clients: &Clients<T>,
        partitions: Vec<Partition>,
        purpose: Purpose,
        attempt: impl Fn(Arc<ClusterView>, Choice, Vec<usize>) -> F,
    ) {
        let view = self.replica.view();
        let served = view.as_ref().map_or(PartitionSet::NONE, |view| self.served_first(view, purpose));
        let (mut own, others): (Vec<_>, _) = (0..partitions.len()).partition(|item| served.contains(partitions[*item]));
        let choices = |view: &ClusterView, item: usize| self.choices(view, purpose, partitions[item]);
        // Most items end here, without a look at the peers.
        let here = async {
            let Some(view) = view.filter(|_| !own.is_empty()) else { return };
            let choice = Choice { member: self.replica.id().clone(), last_resort: false, may_be_slow: false };
            attempt(view, choice, own.clone()).await.ok();
            own.retain(|item| clients.is_waiting(*item));
            route(&self.replica, clients, own, choices, &attempt).await;
        };
        tokio::join!(biased; here, route(&self.replica, clients, others, choices, &attempt));
    }
}

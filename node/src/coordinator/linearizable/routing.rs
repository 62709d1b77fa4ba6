//! Takes a group of operations to the proposers of their keys, which may include this node.
//!
//! Safety does not depend on the choice. It only keeps two owners from proposing at once, and outbidding each other.

use std::sync::Arc;

use futures::future::join_all;
use parking_lot::Mutex;
use understudy_cluster::{
    LayoutVersion, MemberId, Partition, PartitionSet,
    api::{Outcome, PlainLevel},
    capability::LINEARIZABLE,
};

use super::{Linearizable, Sequence, TaskResult, unanswered};
use crate::{
    coordinator::{
        group::Clients,
        limits::Room,
        routing::{Choice, route},
        write::FORWARDING_MARGIN,
    },
    operation::{Action, Decision},
    replication::{
        ClusterView, Peer,
        rpc::{
            CallError, Refusal,
            messages::{Done, Handled, Proposal, Propose, Task},
        },
    },
};

/// A proposer that is further ahead would leave stamps that plain writes must climb over.
const MAX_CLOCK_LEAD_MS: i64 = 1_000;

/// A sequence on its way to a proposer.
#[derive(Clone, Copy)]
pub(super) struct Offer {
    pub item: usize,
    /// No owner that is fit to propose could be found, so any must.
    pub last_resort: bool,
    /// The sender has tried to answer it from a read.
    pub was_read: bool,
}

fn has_read(tasks: &[Task]) -> bool {
    tasks.iter().any(|task| matches!(task.action(), Some(Action::Get)))
}

fn has_write(tasks: &[Task]) -> bool {
    tasks.iter().any(|task| task.action().is_some_and(Action::is_write))
}

impl Linearizable {
    pub(super) async fn route(
        self: &Arc<Self>,
        sequences: &[Sequence],
        clients: &Clients<Vec<TaskResult>>,
        mut items: Vec<usize>,
    ) {
        let partition = |item: usize| Partition::of(sequences[item][0].key());
        // Twice through the owners, the second time as a last resort.
        let choices = |view: &ClusterView, item| {
            let owners = self.proposers(view, partition(item));
            let reachable = owners.iter().filter(|owner| view.peer(owner).is_none_or(|peer| peer.is_reachable()));
            let may_be_slow = owners.last().and_then(|owner| view.peer(owner)).is_some_and(|peer| peer.is_suspect());
            let choice =
                |last_resort| move |id: &&MemberId| Choice { member: MemberId::clone(id), last_resort, may_be_slow };
            reachable.map(choice(false)).chain(owners.iter().map(choice(true))).collect()
        };
        let settle = |item, mut results: Vec<TaskResult>| {
            // Nothing was applied, and another owner may reach a quorum, or have room.
            let may_try_another = |it: &TaskResult| {
                it.as_ref().is_err_and(|it| matches!(it.outcome(), Outcome::Unavailable | Outcome::NoRoom))
            };
            match results.iter().all(may_try_another).then(|| results.pop()?.err()).flatten() {
                Some(error) => clients.note_problem(item, error),
                None => clients.answer(item, Ok(results)),
            }
        };
        let attempt = |view: Arc<ClusterView>, Choice { member, last_resort, .. }, items: Vec<usize>| async move {
            let readable = self.readable(&view);
            let offer = |item| Offer { item, last_resort, was_read: readable.contains(partition(item)) };
            let mut offers = Vec::from_iter(items.into_iter().map(offer));
            let Some(peer) = view.peer(&member) else {
                self.propose(view.version(), sequences, offers, &settle).await;
                return Ok(());
            };
            // A read goes alone, since the values of many might not fit one answer.
            let mut messages =
                Vec::from_iter(offers.extract_if(.., |it| has_read(&sequences[it.item])).map(|it| vec![it]));
            messages.extend((!offers.is_empty()).then_some(offers));
            let sent = messages.into_iter().map(|offers| self.forward(&view, peer, sequences, offers, &settle));
            join_all(Vec::from_iter(sent)).await.into_iter().collect()
        };
        // A read leaves a proposer that has fallen silent, and must not wait for a write that cannot.
        let reads = Vec::from_iter(items.extract_if(.., |item| !has_write(&sequences[*item])));
        let route = |items| route(&self.replica, clients, items, &choices, &attempt);
        tokio::join!(biased; route(items), route(reads));
    }

    /// In the partition's fixed order, but for those that seem to be down or on their way out.
    pub(super) fn proposers<'a>(&self, view: &'a ClusterView, partition: Partition) -> Vec<&'a MemberId> {
        let mut owners: Vec<_> = view.ring.proposers(&view.layout, partition).iter().collect();
        owners.sort_by_cached_key(|owner| {
            view.peer(owner).map_or((false, false), |peer| (peer.is_suspect(), peer.is_stopping()))
        });
        owners
    }

    /// As `propose`, at a peer.
    pub(super) async fn forward(
        &self,
        view: &ClusterView,
        peer: &Peer,
        sequences: &[Sequence],
        offers: Vec<Offer>,
        settle: &(impl Fn(usize, Vec<TaskResult>) + Sync),
    ) -> Result<(), CallError> {
        let mut propose = Propose { proposals: Vec::with_capacity(offers.len()) };
        for &Offer { item, last_resort, was_read } in &offers {
            let proposal =
                |(place, task): (_, &Task)| Proposal { task: task.clone(), last_resort, was_read, follows: place > 0 };
            propose.proposals.extend(sequences[item].iter().enumerate().map(proposal));
        }
        let only_reads = |it: &Offer| has_read(&sequences[it.item]) && !has_write(&sequences[it.item]);
        let may_go_elsewhere = offers.iter().all(|offer| only_reads(offer) && !offer.last_resort);
        let timeout = self.replica.settings.request_timeout + FORWARDING_MARGIN;
        let reply = tokio::select! {
            biased;
            reply = self.replica.rpc.call(peer, view.version(), &propose, timeout) => reply,
            () = peer.falls_silent(), if may_go_elsewhere => Err(CallError::TimedOut),
        };
        let (mut handled, error) = match reply {
            Ok(reply) => (reply.body.into_iter(), None),
            Err(error @ (CallError::Lost(_) | CallError::TimedOut)) => (Vec::new().into_iter(), Some(error)),
            Err(error) => return Err(error),
        };
        for Offer { item, .. } in offers {
            let (tasks, results) = (&sequences[item], Vec::from_iter(handled.by_ref().take(sequences[item].len())));
            if results.len() < tasks.len() && has_write(tasks) {
                let cause = error.as_ref().map_or("its answer was short".into(), ToString::to_string);
                settle(item, unanswered(tasks, &format!("it was passed to {}, and then {cause}", peer.id)));
            } else if let Some(mut results) =
                results.into_iter().collect::<Option<Vec<_>>>().filter(|it| it.len() == tasks.len())
            {
                reads_of(tasks, &mut results).reduce(|earlier, read| {
                    read.value = read.value.take().or_else(|| earlier.value.clone());
                    read
                });
                settle(item, results);
            }
        }
        error.map_or(Ok(()), Err)
    }

    pub(in crate::coordinator) async fn answer_propose(
        self: &Arc<Self>,
        routed_under: LayoutVersion,
        Propose { proposals }: Propose,
    ) -> Result<Handled<Done>, Refusal> {
        let (mut sequences, mut offers, mut starts) = (Vec::<Sequence>::new(), Vec::new(), Vec::new());
        let handled = Mutex::new(vec![None; proposals.len()]);
        for (place, Proposal { task, last_resort, was_read, follows }) in proposals.into_iter().enumerate() {
            match sequences.last_mut().filter(|tasks| follows && tasks[0].key() == task.key()) {
                Some(tasks) => tasks.push(task),
                None => {
                    offers.push(Offer { item: sequences.len(), last_resort, was_read });
                    sequences.push(vec![task]);
                    starts.push(place);
                }
            }
        }
        let settle = |item: usize, mut results: Vec<TaskResult>| {
            // A read that finds what the one before it found leaves the value out, which bounds the answer.
            reads_of(&sequences[item], &mut results).reduce(|earlier, read| match read.value == earlier.value {
                true => {
                    read.value = None;
                    earlier
                }
                false => read,
            });
            handled.lock()[starts[item]..].iter_mut().zip(results).for_each(|(place, result)| *place = Some(result));
        };
        self.propose(routed_under, &sequences, offers, &settle).await;
        Ok(handled.into_inner())
    }

    /// Gives `settle` the results of each sequence that this node takes. It declines the others, having done nothing.
    async fn propose(
        self: &Arc<Self>,
        routed_under: LayoutVersion,
        sequences: &[Sequence],
        mut offers: Vec<Offer>,
        settle: &(impl Fn(usize, Vec<TaskResult>) + Sync),
    ) {
        let (_in_hand, replica) = (self.writes_in_hand.token(), &self.replica);
        let Ok(view) = replica.state.member_view() else { return };
        let is_able = view.layout.features.contains(LINEARIZABLE)
            && view.status.phase.is_verified()
            && !self.writes_in_hand.is_closed()
            && !replica.store.watchdog().is_stalled();
        let is_fit = view.status.phase.is_ready()
            && !replica.state.is_stopping()
            && !is_clock_ahead(&view)
            && !replica.is_full();
        let able = if is_able { view.ring.own() } else { PartitionSet::NONE };
        let fit = if is_fit { able & view.status.complete } else { PartitionSet::NONE };
        let partition = |item: usize| Partition::of(sequences[item][0].key());
        offers.retain(|offer| if offer.last_resort { &able } else { &fit }.contains(partition(offer.item)));

        let room = &Room::in_view(replica, &view);
        let in_rounds = |items: Vec<(usize, usize)>| async move {
            let mut items = Vec::from_iter(items.into_iter().map(|(item, _)| item));
            // The round would fail and leave a promise, after which even a plain read of the key would need a round.
            items.retain(|item| {
                let needs_room = sequences[*item].iter().any(|task| task.action().is_some_and(Action::stores_a_value));
                let refuse = |error| settle(*item, vec![Err(error); sequences[*item].len()]);
                !needs_room || room.check(partition(*item), PlainLevel::Quorum).map_err(refuse).is_ok()
            });
            self.enqueue(routed_under, sequences, items, settle).await;
        };
        let unread = Vec::from_iter(offers.extract_if(.., |offer| !offer.was_read).map(|offer| offer.item));
        let read = async {
            if !unread.is_empty() {
                // Boxed, since only a sender that is no owner needs this.
                Box::pin(self.read_first(sequences, unread, settle, &in_rounds)).await;
            }
        };
        tokio::join!(biased; in_rounds(offers.into_iter().map(|offer| (offer.item, 0)).collect()), read);
    }
}

/// The decisions of the reads among `tasks` that found a value.
fn reads_of<'a>(tasks: &[Task], results: &'a mut [TaskResult]) -> impl Iterator<Item = &'a mut Decision> {
    tasks.iter().zip(results).filter_map(|(task, result)| match (task.action(), result) {
        (Some(Action::Get), Ok(Done::Decided(decision))) => Some(decision),
        _ => None,
    })
}

fn is_clock_ahead(view: &ClusterView) -> bool {
    let behind = view.all_peers().filter(|peer| peer.skew_ms().is_some_and(|skew| skew < -MAX_CLOCK_LEAD_MS));
    2 * behind.count() > view.peers.len()
}

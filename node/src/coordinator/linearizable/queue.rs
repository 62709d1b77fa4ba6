//! Runs one round at a time for each key, and folds the operations that arrive meanwhile into the next.

use std::{
    collections::{HashMap, VecDeque, hash_map},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::oneshot,
    time::{Instant, sleep, timeout_at},
};
use tokio_util::task::task_tracker::TaskTrackerToken;
use understudy_cluster::{
    LayoutVersion, Stamp,
    api::{ApiError, code},
};

use super::{
    Linearizable, Outcome,
    fold::Fold,
    not_applied,
    round::{Round, Setback},
    unknown,
};
use crate::{
    coordinator::{
        retry_budget::{RetryBudget, with_lead},
        storage_error,
        write::FORWARDING_MARGIN,
    },
    replication::rpc::messages::{Action, Operation},
};

/// Over all keys.
const MAX_OPERATIONS: usize = 16_384;
const MAX_OPERATIONS_IN_A_ROUND: usize = 1024;

#[derive(Default)]
pub(super) struct Queues(Mutex<Waiting>);

#[derive(Default)]
struct Waiting {
    /// A key is here for as long as its task runs.
    by_key: HashMap<String, VecDeque<(Operation, Caller)>>,
    /// With those that are in a round.
    operations: usize,
}

struct Caller {
    deadline: Instant,
    /// The layout by which the operation was sent here.
    routed_under: LayoutVersion,
    answer: oneshot::Sender<Outcome>,
    /// Keeps a stopping node from closing its store.
    _in_hand: TaskTrackerToken,
}

impl Queues {
    /// Whether an operation is waiting that is to finish the round of this ballot.
    pub fn is_given_up(&self, key: &str, ballot: &Stamp) -> bool {
        let finishes =
            |(operation, _): &(Operation, _)| matches!(&operation.action, Action::Finish(it) if it >= ballot);
        self.0.lock().by_key.get(key).is_some_and(|queue| queue.iter().any(finishes))
    }
}

impl Linearizable {
    pub(super) async fn enqueue(
        self: &Arc<Self>,
        operation: Operation,
        routed_under: LayoutVersion,
        in_hand: TaskTrackerToken,
    ) -> Outcome {
        let ((answer, outcome), is_write) = (oneshot::channel(), operation.action.is_write());
        let deadline = Instant::now() + self.replica.settings.request_timeout;
        self.push(operation, Caller { deadline, routed_under, answer, _in_hand: in_hand })?;
        let outcome = timeout_at(deadline + FORWARDING_MARGIN / 2, outcome).await.ok().and_then(Result::ok);
        let cause = "its round did not end in time";
        outcome.unwrap_or_else(|| Err(if is_write { unknown(cause) } else { not_applied(cause) }))
    }

    fn push(self: &Arc<Self>, operation: Operation, caller: Caller) -> Result<(), ApiError> {
        let mut waiting = self.queues.0.lock();
        if waiting.operations >= MAX_OPERATIONS {
            return Err(ApiError::new(code::OVERLOADED, "this node has too many linearizable requests in hand"));
        }
        waiting.operations += 1;
        match waiting.by_key.entry(operation.key.clone()) {
            hash_map::Entry::Occupied(mut queue) => queue.get_mut().push_back((operation, caller)),
            hash_map::Entry::Vacant(place) => {
                let key = place.key().clone();
                place.insert([(operation, caller)].into());
                drop(waiting);
                // A task of its own, since a round must go on even if the client that began it has gone.
                self.replica.spawn(self.clone().serve_key(key));
            }
        }
        Ok(())
    }

    async fn serve_key(self: Arc<Self>, key: String) {
        let mut taken = Vec::new();
        let mut answered = 0;
        while self.take(&key, answered, &mut taken) {
            answered = taken.len();
            let now = Instant::now();
            let is_late = |(_, caller): &mut (Operation, Caller)| caller.deadline <= now;
            for (_, caller) in taken.extract_if(.., is_late) {
                caller.answer.send(Err(not_applied("it waited too long for the key's earlier requests"))).ok();
            }
            let (operations, callers): (Vec<_>, Vec<_>) = taken.drain(..).unzip();
            if let (Some(first), Some(last)) = (callers.first(), callers.last()) {
                let routed_under = callers.iter().fold(first.routed_under, |latest, it| latest.max(it.routed_under));
                let outcomes = self.decide(&key, operations, routed_under, first.deadline, last.deadline).await;
                callers.into_iter().zip(outcomes).for_each(|(caller, outcome)| drop(caller.answer.send(outcome)));
            }
        }
    }

    /// False if nothing waits, which ends the key's task.
    fn take(&self, key: &str, answered: usize, taken: &mut Vec<(Operation, Caller)>) -> bool {
        let mut waiting = self.queues.0.lock();
        waiting.operations -= answered;
        match waiting.by_key.get_mut(key).filter(|queue| !queue.is_empty()) {
            Some(queue) => taken.extend(queue.drain(..queue.len().min(MAX_OPERATIONS_IN_A_ROUND))),
            None => drop(waiting.by_key.remove(key)),
        }
        !taken.is_empty()
    }

    /// Runs rounds until one is chosen. Once the operations may have been applied, it goes on to the last one's deadline.
    async fn decide(
        &self,
        key: &str,
        operations: Vec<Operation>,
        routed_under: LayoutVersion,
        first_deadline: Instant,
        last_deadline: Instant,
    ) -> Vec<Outcome> {
        let (mut fold, mut retries) = (Fold::new(operations), RetryBudget::until(&self.replica, first_deadline));
        let (mut above, mut outbid_by, mut lead) = (fold.ballot_to_finish(), None, Duration::ZERO);
        let mut stayed_under = routed_under;
        loop {
            let Ok(view) = self.replica.state.member_view() else {
                return fold.give_up(not_applied("its proposer has left the cluster"));
            };
            if stayed_under < view.version() {
                match Box::pin(self.step_aside(&view, key, above.clone(), &mut fold, &retries)).await {
                    Some(outcomes) => return outcomes,
                    None => stayed_under = view.version(),
                }
                continue;
            }
            if let Some(rival) = self.rival_ballot(key, outbid_by.take()).filter(|rival| Some(rival) > above.as_ref()) {
                Box::pin(self.wait_for_round(key, &rival, lead)).await;
                above = above.max(Some(with_lead(&self.replica, rival, lead)));
            }
            let Some(view) = self.replica.state.member_view().ok().filter(|now| now.version() == view.version()) else {
                continue;
            };
            let (round, began) = (Round::new(self, &view, key, fold.asks_every_owner()), Instant::now());
            let setback = match round.run(&mut above, &mut fold, &mut retries, last_deadline).await {
                Ok(()) => return fold.into_outcomes(),
                Err(setback) => setback,
            };
            tracing::debug!(event = "round_failed", key, ?setback, "a round was not chosen");
            lead += began.elapsed();
            match setback {
                Setback::Storage(error) => return fold.give_up(storage_error(&error)),
                Setback::NoQuorum(cause) if !retries.allows_another(view.version()).await => {
                    return fold.give_up(not_applied(cause));
                }
                Setback::NoQuorum(_) => {}
                Setback::Outbid(_) | Setback::Changed if retries.is_over() => {
                    return fold.give_up(not_applied("other requests for the key kept coming first"));
                }
                Setback::Changed => sleep(Duration::from_millis(1)).await,
                Setback::Outbid(ballot) => {
                    self.replica.metrics.linearizable_conflicts.inc();
                    outbid_by = Some(ballot);
                }
            }
        }
    }
}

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
    Linearizable, TaskResult,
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
    operation::{Action, OperationResult},
    replication::rpc::messages::{Done, Task},
};

/// Over all keys.
const MAX_OPERATIONS: usize = 16_384;
const MAX_OPERATIONS_IN_A_ROUND: usize = 1024;

#[derive(Default)]
pub(super) struct Queues(Mutex<Waiting>);

#[derive(Default)]
struct Waiting {
    /// A key is here for as long as `serve_key` runs for it.
    by_key: HashMap<String, VecDeque<(Task, Caller)>>,
    /// With those that are in a round.
    operations: usize,
}

struct Caller {
    deadline: Instant,
    /// The layout by which the operation was sent here.
    routed_under: LayoutVersion,
    answer: oneshot::Sender<TaskResult>,
    /// Keeps a stopping node from closing its store.
    _in_hand: TaskTrackerToken,
}

impl Queues {
    /// Whether a task is waiting to finish the round of this ballot.
    pub fn is_given_up(&self, key: &str, ballot: &Stamp) -> bool {
        let finishes = |(task, _): &(Task, _)| matches!(task, Task::Finish { ballot: it, .. } if it >= ballot);
        self.0.lock().by_key.get(key).is_some_and(|queue| queue.iter().any(finishes))
    }
}

impl Linearizable {
    pub(super) async fn enqueue(
        self: &Arc<Self>,
        task: Task,
        routed_under: LayoutVersion,
        in_hand: TaskTrackerToken,
    ) -> TaskResult {
        let ((answer, outcome), is_write) = (oneshot::channel(), task.action().is_some_and(Action::is_write));
        let deadline = Instant::now() + self.replica.settings.request_timeout;
        self.push(task, Caller { deadline, routed_under, answer, _in_hand: in_hand })?;
        let outcome = timeout_at(deadline + FORWARDING_MARGIN / 2, outcome).await.ok().and_then(Result::ok);
        let cause = "its round did not end in time";
        outcome.unwrap_or_else(|| Err(if is_write { unknown(cause) } else { not_applied(cause) }))
    }

    fn push(self: &Arc<Self>, task: Task, caller: Caller) -> Result<(), ApiError> {
        let mut waiting = self.queues.0.lock();
        if waiting.operations >= MAX_OPERATIONS {
            return Err(ApiError::new(code::OVERLOADED, "this node has too many linearizable requests in hand"));
        }
        waiting.operations += 1;
        match waiting.by_key.entry(task.key().into()) {
            hash_map::Entry::Occupied(mut queue) => queue.get_mut().push_back((task, caller)),
            hash_map::Entry::Vacant(place) => {
                let key = place.key().clone();
                place.insert([(task, caller)].into());
                drop(waiting);
                // Spawned, since a round must go on even if the client that began it has gone.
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
            let is_late = |(_, caller): &mut (Task, Caller)| caller.deadline <= now;
            for (_, caller) in taken.extract_if(.., is_late) {
                caller.answer.send(Err(not_applied("it waited too long for the key's earlier requests"))).ok();
            }
            self.serve_tasks(&key, &mut taken).await;
        }
    }

    /// Answers all of `tasks` from one chosen round.
    async fn serve_tasks(&self, key: &str, tasks: &mut Vec<(Task, Caller)>) {
        let (Some((_, first)), Some((_, last))) = (tasks.first(), tasks.last()) else { return };
        let routed_under = tasks.iter().fold(first.routed_under, |latest, (_, it)| latest.max(it.routed_under));
        let (first_deadline, last_deadline) = (first.deadline, last.deadline);
        let (mut operations, mut clients, mut to_finish, mut finishers) = (Vec::new(), Vec::new(), None, Vec::new());
        for (task, caller) in tasks.drain(..) {
            match task {
                Task::Run(operation) => {
                    operations.push(operation);
                    clients.push(caller);
                }
                Task::Finish { ballot, .. } => {
                    to_finish = to_finish.max(Some(ballot));
                    finishers.push(caller);
                }
            }
        }
        let mut fold = Fold::new(operations, to_finish);
        let results = self.decide(key, &mut fold, routed_under, first_deadline, last_deadline).await;
        for (client, result) in clients.into_iter().zip(results) {
            client.answer.send(result.map(Done::Decided)).ok();
        }
        for finisher in finishers {
            let chosen = fold.chosen.clone().unwrap_or_else(|| Err(not_applied("its proposer has stepped aside")));
            finisher.answer.send(chosen.map(|(ballot, lineage)| Done::Finished(ballot, lineage))).ok();
        }
    }

    /// False if nothing waits, which ends `serve_key`.
    fn take(&self, key: &str, answered: usize, taken: &mut Vec<(Task, Caller)>) -> bool {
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
        fold: &mut Fold,
        routed_under: LayoutVersion,
        first_deadline: Instant,
        last_deadline: Instant,
    ) -> Vec<OperationResult> {
        let mut retries = RetryBudget::until(&self.replica, first_deadline);
        let (mut above, mut outbid_by, mut lead) = (fold.to_finish.clone(), None, Duration::ZERO);
        let mut stayed_under = routed_under;
        loop {
            let Ok(view) = self.replica.state.member_view() else {
                return fold.give_up(not_applied("its proposer has left the cluster"));
            };
            if stayed_under < view.version() {
                match Box::pin(self.step_aside(&view, key, above.clone(), fold, &retries)).await {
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
            let setback = match round.run(&mut above, fold, &mut retries, last_deadline).await {
                Ok(()) => return fold.choose(),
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

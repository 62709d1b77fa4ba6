//! Linearizable operations: CASPaxos on each key, with stamps as ballots and the stored entry as the accepted value.
//!
//! | Step | Module |
//! | --- | --- |
//! | Operations that would change nothing are answered if a quorum agrees on their keys | `fast_read` |
//! | The others go to each key's proposer, which is its first owner that is up | `routing` |
//! | The proposer runs one round at a time for a key, for all that has queued up | `queue` |
//! | The rounds of many keys prepare their ballots, and have their entries accepted, as one group | `round` |
//! | In between, the operations are applied to the entry that was found, each at most once | `fold` |
//! | A key whose round has failed pauses, or waits for a `rival`, or leaves the key to a `successor` | `setback` |
//! | Replicas promise and answer | `acceptor` |
//! | A round whose proposer has gone is finished in the background | `finisher` |
//! | Operations on large values take turns | `value_budget` |

mod acceptor;
mod fast_read;
mod finisher;
mod fold;
mod queue;
mod rival;
mod round;
mod routing;
mod setback;
mod successor;
mod value_budget;

use std::sync::Arc;

use futures::future::join_all;
use tokio::sync::oneshot;
use tokio_util::task::TaskTracker;
use understudy_cluster::{
    MemberId,
    api::{ApiError, Outcome, code},
    capability::{EXPIRY_CHANGE, LINEARIZABLE, SEQUENCE},
};

use self::{
    queue::{Queues, Ticket},
    value_budget::ValueBudget,
};
use super::{
    group::{Clients, Lanes, Request, answer},
    limits::check_memory,
    view_of,
};
use crate::{
    operation::{Action, Operation, OperationResult},
    replication::{
        ClusterView, Replica,
        rpc::messages::{Done, Task},
    },
    storage::SMALL_ENTRY_BYTES,
};

/// Of requests, and of keys in a round. Their small values then fill one message at most.
const MAX_GROUP: usize = 256;

type TaskResult = Result<Done, ApiError>;
/// Tasks for one key that go through the same round, in their order. Usually there is one.
type Sequence = Vec<Task>;

pub struct Linearizable {
    replica: Arc<Replica>,
    writes_in_hand: TaskTracker,
    /// By whether they ask every owner.
    requests: Lanes<bool, Request<Sequence, Vec<TaskResult>>>,
    queues: Queues,
    rounds: Lanes<(), Ticket>,
    /// By the successor that is to finish this node's rounds.
    finishes: Lanes<MemberId, Request<Sequence, Vec<TaskResult>>>,
    /// For the operations that this node has taken from clients, and apart from it for the rounds that those wait for.
    operation_values: ValueBudget,
    round_values: ValueBudget,
}

impl Linearizable {
    pub(super) fn start(replica: Arc<Replica>, writes_in_hand: TaskTracker) -> Arc<Self> {
        let [operation_values, round_values] = [replica.settings.max_value_bytes; 2].map(ValueBudget::new);
        let this = Arc::new(Self {
            replica,
            writes_in_hand,
            requests: Lanes::of_at_most(MAX_GROUP),
            queues: Queues::default(),
            rounds: Lanes::of_at_most(MAX_GROUP),
            finishes: Lanes::of_at_most(MAX_GROUP),
            operation_values,
            round_values,
        });
        this.replica.spawn(this.clone().finish_abandoned_rounds());
        this
    }

    /// A read of a key that has no value fails with `not_found`.
    pub async fn execute(self: &Arc<Self>, operation: Operation) -> OperationResult {
        self.check(&*view_of(&self.replica)?, &operation)?;
        let result = self.submit(vec![Task::Run(operation)]).await?.pop();
        self.decision(result.unwrap_or_else(|| Err(unknown("its proposer gave no answer"))))
    }

    /// Runs operations on one key in their order, and in one round where it can. Each succeeds or fails alone.
    pub async fn execute_all(self: &Arc<Self>, operations: Vec<Operation>) -> Vec<OperationResult> {
        let is_allowed =
            |view: Arc<ClusterView>| view.has(SEQUENCE) && operations.iter().all(|it| self.check(&view, it).is_ok());
        if operations.len() > 1 && self.replica.view().is_some_and(is_allowed) {
            match self.submit(operations.iter().cloned().map(Task::Run).collect()).await {
                Ok(results) => return results.into_iter().map(|result| self.decision(result)).collect(),
                // Its deletes and reads need no room.
                Err(error) if error.outcome() == Outcome::NoRoom => {}
                Err(error) => return vec![Err(error); operations.len()],
            }
        }
        let mut results = Vec::with_capacity(operations.len());
        for operation in operations {
            results.push(self.execute(operation).await);
        }
        results
    }

    /// Fails unless the cluster may store what linearizable rounds write.
    pub fn check_enabled(&self) -> Result<(), ApiError> {
        check_enabled(&*view_of(&self.replica)?)
    }

    fn check(&self, view: &ClusterView, operation: &Operation) -> Result<(), ApiError> {
        check_enabled(view)?;
        if matches!(operation.action, Action::SetValue(_) | Action::SetExpiry(_)) {
            view.require(EXPIRY_CHANGE, "PATCH and keepTtl")?;
        }
        check_memory(&self.replica, operation.action.value())
    }

    /// A result for each task, or the error for which none was applied.
    async fn submit(self: &Arc<Self>, tasks: Sequence) -> Result<Vec<TaskResult>, ApiError> {
        let ((client, results), asks_every_owner) = (oneshot::channel(), self.asks_every_owner(&tasks));
        let bytes = tasks.iter().filter_map(|task| task.action()?.value()).map(|value| value.bytes().len()).sum();
        if let Some(group) = self.requests.join(asks_every_owner, (tasks, client), bytes) {
            let this = self.clone();
            self.replica.spawn(async move { group.run(|requests| this.run_group(requests)).await });
        }
        answer(results).await
    }

    async fn run_group(self: &Arc<Self>, requests: Vec<Request<Sequence, Vec<TaskResult>>>) {
        let (sequences, clients) = &Clients::of(requests);
        let to_proposers = |items: Vec<(usize, usize)>| async move {
            let (large, small): (Vec<_>, Vec<_>) = items.into_iter().partition(|(_, bytes)| *bytes > SMALL_ENTRY_BYTES);
            let in_turn = |(item, bytes)| async move {
                // Waited for here, so that an operation's time limit begins only with its turn.
                let _turn = self.operation_values.take(bytes).await;
                self.route(sequences, clients, vec![item]).await;
            };
            let small = self.route(sequences, clients, small.into_iter().map(|(item, _)| item).collect());
            tokio::join!(biased; small, join_all(large.into_iter().map(in_turn)));
        };
        let settle = |item, results| clients.answer(item, Ok(results));
        self.read_first(sequences, (0..sequences.len()).collect(), settle, to_proposers).await;
    }

    fn asks_every_owner(&self, tasks: &[Task]) -> bool {
        self.replica.settings.one_is_default || tasks.iter().filter_map(Task::operation).any(|it| it.asks_every_owner)
    }

    fn decision(&self, result: TaskResult) -> OperationResult {
        match result {
            Ok(Done::Decided(decision)) => Ok(decision),
            Ok(Done::Finished(..)) => Err(unknown("its proposer gave the answer to another task")),
            Err(error) => {
                self.replica.metrics.linearizable_unknown.inc_by((error.outcome() == Outcome::Unconfirmed).into());
                Err(error)
            }
        }
    }
}

fn check_enabled(view: &ClusterView) -> Result<(), ApiError> {
    view.require(LINEARIZABLE, "linearizable and conditional requests")
}

fn not_applied(cause: impl std::fmt::Display) -> ApiError {
    ApiError::new(code::UNAVAILABLE, format!("the linearizable request was not applied: {cause}"))
}

fn unknown(cause: impl std::fmt::Display) -> ApiError {
    ApiError::new(code::OUTCOME_UNKNOWN, format!("the write may or may not be applied, at most once: {cause}"))
}

/// The results of tasks that a proposer may have begun, and has not answered.
fn unanswered(tasks: &[Task], cause: &str) -> Vec<TaskResult> {
    let is_write = |task: &Task| task.action().is_some_and(Action::is_write);
    tasks.iter().map(|task| Err(if is_write(task) { unknown(cause) } else { not_applied(cause) })).collect()
}

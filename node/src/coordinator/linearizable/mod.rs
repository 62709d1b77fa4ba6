//! Linearizable operations: CASPaxos on each key, with stamps as ballots and the stored entry as the accepted value.
//!
//! | Step | Module |
//! | --- | --- |
//! | An operation that would change nothing is answered if a quorum agrees on the key | `fast_read` |
//! | Any other goes to the key's proposer, which is its first owner that is up | `routing` |
//! | The proposer runs one round at a time for the key, for all that has queued up | `queue` |
//! | A round prepares a ballot and has the new entry accepted, each time by a `quorum` | `round` |
//! | In between, the operations are applied to the entry that was found, each at most once | `fold` |
//! | A proposer that meets another lets it finish its round | `rival` |
//! | A proposer that a new layout has displaced steps aside | `successor` |
//! | Replicas promise and answer | `acceptor` |
//! | A round whose proposer has gone is finished in the background | `finisher` |
//! | Operations on large values take turns | `value_budget` |
//! | Where `one` is the default, a plain write first asks the owners what they hold | `latest_stamp` |

mod acceptor;
mod fast_read;
mod finisher;
mod fold;
mod latest_stamp;
mod queue;
mod quorum;
mod rival;
mod round;
mod routing;
mod successor;
mod value_budget;

use std::sync::Arc;

use tokio_util::task::TaskTracker;
use understudy_cluster::{
    api::{ApiError, Outcome, code},
    capability::{EXPIRY_CHANGE, LINEARIZABLE},
};

use self::{queue::Queues, value_budget::ValueBudget};
use super::{coalescer::Coalescer, limits::check_memory, view_of};
use crate::{
    operation::{Action, Operation, OperationResult},
    replication::{
        ClusterView, Replica,
        rpc::messages::{Done, Peek, Prepare, Propose, Task},
    },
};

type TaskResult = Result<Done, ApiError>;

pub struct Linearizable {
    replica: Arc<Replica>,
    writes_in_hand: TaskTracker,
    queues: Queues,
    /// For the operations that this node has taken from clients, and apart from it for the rounds that those wait for.
    operation_values: ValueBudget,
    round_values: ValueBudget,
    proposals: Coalescer<Propose>,
    prepares: Coalescer<Prepare>,
    peeks: Coalescer<Peek>,
}

impl Linearizable {
    pub(super) fn start(replica: Arc<Replica>, writes_in_hand: TaskTracker) -> Arc<Self> {
        let (queues, proposals, prepares, peeks) = Default::default();
        let [operation_values, round_values] = [replica.settings.max_value_bytes; 2].map(ValueBudget::new);
        let this = Arc::new(Self {
            replica,
            writes_in_hand,
            queues,
            operation_values,
            round_values,
            proposals,
            prepares,
            peeks,
        });
        this.replica.spawn(this.clone().finish_abandoned_rounds());
        this
    }

    /// A read of a key that has no value fails with `not_found`.
    pub async fn execute(self: &Arc<Self>, operation: Operation) -> OperationResult {
        let view = view_of(&self.replica)?;
        check_enabled(&view)?;
        if matches!(operation.action, Action::SetValue(_) | Action::SetExpiry(_)) {
            view.require(EXPIRY_CHANGE, "PATCH and keepTtl")?;
        }
        check_memory(&self.replica, operation.action.value())?;
        let own_copy = self.read_own_copy(&view, &operation).await;
        // Waited for here, so that an operation's time limit begins only with its turn.
        let _turn = self.operation_values.take(own_copy.bytes).await;
        let was_read = own_copy.was_read;
        if let Some(outcome) = self.confirm(&view, &operation, own_copy).await {
            return outcome;
        }
        // Boxed, or every fast read would carry the size of this.
        match Box::pin(self.route(Task::Run(operation), was_read)).await {
            Ok(Done::Decided(decision)) => Ok(decision),
            Ok(Done::Finished(..)) => Err(unknown("its proposer gave the answer to another task")),
            Err(error) => {
                self.replica.metrics.linearizable_unknown.inc_by((error.outcome() == Outcome::Unconfirmed).into());
                Err(error)
            }
        }
    }

    /// Fails unless the cluster may store what linearizable rounds write.
    pub fn check_enabled(&self) -> Result<(), ApiError> {
        check_enabled(&*view_of(&self.replica)?)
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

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

use std::sync::Arc;

use tokio_util::task::TaskTracker;
use understudy_cluster::{
    api::{ApiError, code},
    capability::EXPIRY_CHANGE,
    ids,
};

use self::queue::Queues;
use super::{coalescer::Coalescer, view_of};
use crate::replication::{
    ClusterView, Replica,
    rpc::messages::{Action, Decision, Operation, Peek, Prepare, Propose},
};

/// An error says that nothing was applied, unless its code is `outcome_unknown`.
type Outcome = Result<Decision, ApiError>;

pub struct Linearizable {
    replica: Arc<Replica>,
    writes_in_hand: TaskTracker,
    queues: Queues,
    proposals: Coalescer<Propose>,
    prepares: Coalescer<Prepare>,
    peeks: Coalescer<Peek>,
}

impl Linearizable {
    pub(super) fn start(replica: Arc<Replica>, writes_in_hand: TaskTracker) -> Arc<Self> {
        let (queues, proposals, prepares, peeks) = Default::default();
        let this = Arc::new(Self { replica, writes_in_hand, queues, proposals, prepares, peeks });
        this.replica.spawn(this.clone().finish_abandoned_rounds());
        this
    }

    /// A read of a key that has no value fails with `not_found`.
    pub async fn execute(self: &Arc<Self>, operation: Operation) -> Outcome {
        let view = view_of(&self.replica)?;
        check_enabled(&view)?;
        if matches!(operation.action, Action::SetValue(_) | Action::SetExpiry(_)) {
            check_expiry_changes(&view)?;
        }
        let was_read = match self.read_fast(&view, &operation).await {
            Ok(outcome) => return outcome,
            Err(miss) => miss.was_read,
        };
        // Boxed, or every fast read would carry the size of this.
        let outcome = Box::pin(self.route(operation, was_read)).await;
        if outcome.as_ref().is_err_and(|error| error.code == code::OUTCOME_UNKNOWN) {
            self.replica.metrics.linearizable_unknown.inc();
        }
        outcome
    }

    /// Fails unless the cluster may store what linearizable rounds write.
    pub fn check_enabled(&self) -> Result<(), ApiError> {
        check_enabled(&*view_of(&self.replica)?)
    }
}

fn check_enabled(view: &ClusterView) -> Result<(), ApiError> {
    const HOW: &str = "run `kvctl enable-linearizable`, after which no member can be rolled back to version 0.1.0";
    let older = ids::list(view.all_peers().filter(|peer| peer.lacks_linearizable()).map(|peer| &peer.id));
    let problem = match (older.is_empty(), view.layout.is_linearizable()) {
        (true, true) => return Ok(()),
        (true, false) => format!("they are off in an upgraded cluster; to turn them on, {HOW}"),
        (false, true) => format!("an older version runs on {older}; upgrade it"),
        (false, false) => format!("an older version runs on {older}; upgrade it, and then {HOW}"),
    };
    Err(ApiError::new(code::NOT_ENABLED, format!("linearizable and conditional requests are refused: {problem}")))
}

fn check_expiry_changes(view: &ClusterView) -> Result<(), ApiError> {
    let older = ids::list(view.all_peers().filter(|peer| peer.lacks(EXPIRY_CHANGE)).map(|peer| &peer.id));
    let problem = match older.as_str() {
        "" if view.layout.features.contains(EXPIRY_CHANGE) => return Ok(()),
        "" => "they begin once every member is up, and the members and their controller are of this version".into(),
        older => format!("an older version runs on {older}; upgrade it"),
    };
    Err(ApiError::new(code::NOT_ENABLED, format!("PATCH and keepTtl are refused: {problem}")))
}

impl Action {
    fn is_write(&self) -> bool {
        !matches!(self, Action::Get | Action::Finish(_))
    }

    /// Whether it needs room on the disk. A delete does not.
    fn stores_a_value(&self) -> bool {
        self.is_write() && !matches!(self, Action::Write(None, _))
    }
}

fn not_applied(cause: impl std::fmt::Display) -> ApiError {
    ApiError::new(code::UNAVAILABLE, format!("the linearizable request was not applied: {cause}"))
}

fn unknown(cause: impl std::fmt::Display) -> ApiError {
    ApiError::new(code::OUTCOME_UNKNOWN, format!("the write may or may not be applied, at most once: {cause}"))
}

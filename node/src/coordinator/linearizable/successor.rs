//! Lets a proposer step aside once a new layout has made another the first for its key.
//!
//! Otherwise each change would add a rival, and they could outbid each other until their requests time out. Operations
//! that were not applied go back to their routers. What became of an accept is learnt from a round of the successor's.

use understudy_cluster::{Partition, Stamp};

use super::{Linearizable, fold::Fold, not_applied};
use crate::{
    coordinator::retry_budget::RetryBudget,
    operation::OperationResult,
    replication::{
        ClusterView,
        rpc::messages::{Done, Proposal, Task},
    },
};

impl Linearizable {
    /// The outcomes, or `None` if this node must run a round itself. `above` covers every ballot that it has drawn.
    pub(super) async fn step_aside(
        &self,
        view: &ClusterView,
        key: &str,
        above: Option<Stamp>,
        fold: &mut Fold,
        retries: &RetryBudget<'_>,
    ) -> Option<Vec<OperationResult>> {
        let successor = view.peer(self.proposers(view, Partition::of(key)).first()?)?;
        let moved = not_applied(format_args!("{} has become its proposer", successor.id));
        let Some(ballot) = above else { return Some(fold.give_up(moved)) };
        let task = Task::Finish { key: key.into(), ballot };
        let finished = tokio::select! {
            biased;
            answer = self.forward(view, successor, Proposal { task, last_resort: false, was_read: true }) => answer,
            // Under a later layout the successor could be waiting for this node.
            () = retries.new_layout_or_deadline(view.version()) => return None,
        };
        let Ok(Some(Ok(Done::Finished(_, lineage)))) = finished else { return None };
        Some(fold.settle(&lineage, moved))
    }
}

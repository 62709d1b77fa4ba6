//! Lets a proposer step aside once a new layout has made another the first for its key.
//!
//! Otherwise each change would add a rival, and they could outbid each other until their requests time out. Operations
//! that were not applied go back to their routers. What became of an accept is learnt from a round of the successor's.

use std::sync::Arc;

use tokio::sync::oneshot;
use understudy_cluster::MemberId;

use super::{Linearizable, Sequence, TaskResult, not_applied, queue::Seat, routing::Offer};
use crate::{
    coordinator::group::{Clients, Request, answer},
    operation::OperationResult,
    replication::{
        ClusterView,
        rpc::messages::{Done, Task},
    },
};

impl Linearizable {
    /// The results, or `None` if this node must run a round itself.
    pub(super) async fn step_aside(
        self: &Arc<Self>,
        view: &ClusterView,
        seat: &mut Seat,
    ) -> Option<Vec<OperationResult>> {
        let successor = view.peer(self.proposers(view, seat.partition).first()?)?;
        let moved = not_applied(format_args!("{} has become its proposer", successor.id));
        let Some(ballot) = seat.above.clone() else { return Some(seat.fold.give_up(moved)) };
        let (finish, (client, finished)) = (vec![Task::Finish { key: seat.key.clone(), ballot }], oneshot::channel());
        if let Some(group) = self.finishes.join(successor.id.clone(), (finish, client), 0) {
            let (this, id) = (self.clone(), successor.id.clone());
            self.replica.spawn(async move { group.run(|requests| this.ask_successor(&id, requests)).await });
        }
        // Under a later layout the successor could be waiting for this node.
        let finished = seat.retries.within(view.version(), answer(finished)).await?.ok()?.pop()?;
        let Ok(Done::Finished(_, lineage)) = finished else { return None };
        Some(seat.fold.settle(&lineage, moved))
    }

    async fn ask_successor(&self, successor: &MemberId, requests: Vec<Request<Sequence, Vec<TaskResult>>>) {
        let ((sequences, clients), Some(view)) = (Clients::of(requests), self.replica.view()) else { return };
        let Some(peer) = view.peer(successor) else { return };
        let offers = (0..sequences.len()).map(|item| Offer { item, last_resort: false, was_read: true }).collect();
        self.forward(&view, peer, &sequences, offers, &|item, results| clients.answer(item, Ok(results))).await.ok();
    }
}

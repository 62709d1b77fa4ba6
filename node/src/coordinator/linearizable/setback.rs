//! What becomes of a key whose round was not chosen: it gives up, or waits by itself and then joins a later group.

use std::{sync::Arc, time::Duration};

use tokio::time::{sleep, timeout_at};
use understudy_cluster::{LayoutVersion, Stamp};

use super::{
    Linearizable, not_applied,
    queue::{Seat, Ticket},
};
use crate::{
    coordinator::{retry_budget::with_lead, storage_error},
    operation::OperationResult,
    storage,
};

#[derive(Clone, Debug)]
pub(super) enum Setback {
    /// There is a new layout, or another proposer's round to wait for.
    NotBegun,
    /// A replica knows of this higher ballot or stamp.
    Outbid(Stamp),
    /// Something changed under the round, and the next may well succeed.
    Changed,
    /// The key's entry has this many bytes.
    NeedsMemory(usize),
    NoQuorum(String),
    Storage(storage::Error),
}

impl From<storage::Error> for Setback {
    fn from(error: storage::Error) -> Self {
        Self::Storage(error)
    }
}

impl Linearizable {
    /// `version` is the layout that the round counted by.
    pub(super) fn set_back(self: &Arc<Self>, mut seat: Box<Seat>, setback: Setback, version: LayoutVersion) {
        tracing::debug!(event = "round_failed", key = seat.key, ?setback, "a round was not chosen");
        let this = self.clone();
        self.replica.spawn(async move {
            match this.recover(&mut seat, setback, version).await {
                Some(results) => this.leave_seat(*seat, results),
                None => this.join_round(Ticket::Again(seat)),
            }
        });
    }

    /// The results, or `None` once it is time for another round.
    async fn recover(
        self: &Arc<Self>,
        seat: &mut Seat,
        setback: Setback,
        version: LayoutVersion,
    ) -> Option<Vec<OperationResult>> {
        let mut outbid_by = None;
        match setback {
            Setback::Storage(error) => return Some(seat.fold.give_up(storage_error(&error))),
            Setback::NoQuorum(cause) if !seat.retries.allows_another(version).await => {
                return Some(seat.fold.give_up(not_applied(cause)));
            }
            Setback::NeedsMemory(bytes) => {
                seat.memory = timeout_at(seat.retries.deadline, self.round_values.take(bytes)).await.ok().flatten();
            }
            Setback::NotBegun | Setback::NoQuorum(_) => {}
            Setback::Outbid(_) | Setback::Changed if seat.retries.is_over() => {
                return Some(seat.fold.give_up(not_applied("other requests for the key kept coming first")));
            }
            Setback::Changed => sleep(Duration::from_millis(1)).await,
            Setback::Outbid(ballot) => {
                self.replica.metrics.linearizable_conflicts.inc();
                outbid_by = Some(ballot);
            }
        }
        while let Some(view) = self.replica.state.member_view().ok().filter(|view| seat.stayed_under < view.version()) {
            match self.step_aside(&view, seat).await {
                Some(results) => return Some(results),
                None => seat.stayed_under = view.version(),
            }
        }
        if let Some(rival) = self.rival_ballot(seat, outbid_by) {
            self.wait_for_round(&seat.key, &rival, seat.lost_time).await;
            seat.above = seat.above.take().max(Some(with_lead(&self.replica, rival, seat.lost_time)));
        }
        None
    }
}

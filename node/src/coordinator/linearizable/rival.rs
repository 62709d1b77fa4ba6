//! Lets another proposer of a key finish its round.
//!
//! A key has two proposers for a moment when a new layout is on its way, or members differ on who is up. If each retried
//! after a pause, the busier one would keep outbidding the other. So the lower ballot waits for the higher one's entry,
//! which every owner is sent, and the two take turns.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use understudy_cluster::{Partition, Stamp};

use super::{Linearizable, queue::Seat};
use crate::storage::state::State;

/// For a rival that is up, but has given its round up.
const PATIENCE: Duration = Duration::from_millis(500);
const MAX_HEAD_START: Duration = Duration::from_millis(200);
const LOOK_EVERY: Duration = Duration::from_millis(1);

impl Linearizable {
    /// The higher of what refused the last round and a ballot that this node has promised to another, unless the seat's
    /// next ballot will be above that anyway.
    pub(super) fn rival_ballot(&self, seat: &Seat, outbid_by: Option<Stamp>) -> Option<Stamp> {
        let summary = self.replica.store.summary();
        let promised = summary.ballots.promise(&seat.key).filter(|ballot| ballot.node != *self.replica.id());
        outbid_by.max(promised.cloned()).filter(|rival| Some(rival) > seat.above.as_ref())
    }

    /// `own_rounds` is the time that this node's failed rounds have taken, and so a measure of the rival's.
    pub(super) async fn wait_for_round(&self, key: &str, ballot: &Stamp, own_rounds: Duration) {
        let view = self.replica.view();
        let Some(rival) = view.as_ref().and_then(|view| view.peer(&ballot.node)) else { return };
        // A node that has lost the partition is not sent the entry.
        let (is_held, began) = (view.iter().any(|view| view.status.held.contains(Partition::of(key))), Instant::now());
        let goes_on = || !rival.is_suspect() && !self.queues.is_given_up(key, ballot);
        while is_held && began.elapsed() < PATIENCE && goes_on() && self.is_under_way(key, ballot).await {
            sleep(LOOK_EVERY).await;
        }
        // The entry may have come here first, and a prepare would overtake it on its way to the other owners.
        if goes_on() {
            sleep(own_rounds.max(began.elapsed()).min(MAX_HEAD_START).mul_f64(0.5 + fastrand::f64())).await;
        }
    }

    async fn is_under_way(&self, key: &str, ballot: &Stamp) -> bool {
        let registers = self.replica.store.look_up(vec![key.into()], State::register).await;
        let Some(register) = registers.ok().and_then(|mut it| it.pop().flatten()) else { return false };
        // Two ballots of the same instant refuse each other, and only the lower may wait.
        let own_is_higher = register.promise.is_some_and(|it| it.node == *self.replica.id() && it > *ballot);
        !own_is_higher && register.held.is_none_or(|held| held.stamp < *ballot)
    }
}

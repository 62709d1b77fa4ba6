//! Lets another proposer of a key finish its round.
//!
//! A key has two proposers for a moment when the layout changes, or when members differ on who is up. If each retried
//! after a pause, the busier one would keep outbidding the other. So the lower ballot waits for the higher one's entry,
//! which every owner is sent, and the two take turns.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use understudy_cluster::{Partition, Stamp};

use super::Linearizable;
use crate::storage::state::State;

/// For a rival that is up, but has given its round up.
const PATIENCE: Duration = Duration::from_millis(500);
const LOOK_EVERY: Duration = Duration::from_millis(1);

impl Linearizable {
    /// The higher of what refused the last round, and a ballot that this node has promised to another.
    pub(super) fn rival_ballot(&self, key: &str, outbid_by: Option<Stamp>) -> Option<Stamp> {
        let summary = self.replica.store.summary();
        outbid_by.max(summary.ballots.promise(key).filter(|ballot| ballot.node != *self.replica.id()).cloned())
    }

    /// A node that has lost the partition is not sent the entry, and goes by the time that its own rounds have taken.
    pub(super) async fn wait_for_round(&self, key: &str, ballot: &Stamp, own_rounds: Duration) {
        let is_held = self.replica.view().is_some_and(|view| view.status.held.contains(Partition::of(key)));
        let patience = if is_held { PATIENCE } else { own_rounds.min(PATIENCE).mul_f64(fastrand::f64()) };
        let deadline = Instant::now() + patience;
        while Instant::now() < deadline && self.is_under_way(key, ballot).await {
            sleep(LOOK_EVERY).await;
        }
    }

    async fn is_under_way(&self, key: &str, ballot: &Stamp) -> bool {
        let is_up = self.replica.view().is_some_and(|view| view.peer(&ballot.node).is_some_and(|it| !it.is_suspect()));
        let registers = self.replica.store.look_up(vec![key.into()], State::register).await;
        let Some(register) = registers.ok().and_then(|mut it| it.pop().flatten()) else { return false };
        // Two ballots of the same instant refuse each other, and only the lower may wait.
        let own_is_higher = register.promise.is_some_and(|it| it.node == *self.replica.id() && it > *ballot);
        is_up && !own_is_higher && register.held.is_none_or(|held| held.stamp < *ballot)
    }
}

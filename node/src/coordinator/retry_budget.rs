//! How long, and how often, a request is tried again.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep_until};
use understudy_cluster::{LayoutVersion, Stamp};

use super::voters::Voters;
use crate::replication::Replica;

/// Together long enough for a new layout to reach this node, and short enough that a hopeless request fails soon.
const PAUSES_MS: [u64; 4] = [20, 80, 300, 1000];

const MAX_LEAD: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(super) struct RetryBudget {
    replica: Arc<Replica>,
    pub deadline: Instant,
    pauses_taken: usize,
}

impl RetryBudget {
    pub fn new(replica: &Arc<Replica>) -> Self {
        Self::until(replica, Instant::now() + replica.settings.request_timeout)
    }

    pub fn until(replica: &Arc<Replica>, deadline: Instant) -> Self {
        Self { replica: replica.clone(), deadline, pauses_taken: 0 }
    }

    pub fn is_over(&self) -> bool {
        Instant::now() >= self.deadline
    }

    /// Ends when there is no more point in waiting for answers to an attempt that was made under `version`.
    async fn new_layout_or_deadline(&self, version: LayoutVersion) {
        let mut view = self.replica.state.watch_view();
        tokio::select! {
            biased;
            _ = view.wait_for(|now| now.as_ref().is_some_and(|now| now.version() != version)) => {}
            () = sleep_until(self.deadline) => {}
        }
    }

    /// `None` if `new_layout_or_deadline` comes first.
    pub async fn within<F: Future>(&self, version: LayoutVersion, work: F) -> Option<F::Output> {
        tokio::select! {
            biased;
            done = work => Some(done),
            () = self.new_layout_or_deadline(version) => None,
        }
    }

    /// Pauses after an attempt under `version` has failed. False if there is to be no other.
    pub async fn allows_another(&mut self, version: LayoutVersion) -> bool {
        // A new layout is a new chance, and costs none of the pauses.
        if self.replica.view().is_some_and(|now| now.version() == version) {
            let Some(pause_ms) = PAUSES_MS.get(self.pauses_taken) else { return false };
            self.pauses_taken += 1;
            tokio::time::timeout(Duration::from_millis(*pause_ms), self.new_layout_or_deadline(version)).await.ok();
        }
        !self.is_over()
    }

    /// As `allows_another`, but with no pause if the voters were overtaken.
    pub async fn allows_another_after(&mut self, voters: &Voters<'_>) -> bool {
        !self.is_over() && (voters.were_overtaken() || self.allows_another(voters.view.version()).await)
    }
}

/// What to get above after losing to `stamp`, if a rival goes on issuing stamps and may get `lead` further meanwhile.
///
/// A rival's stamps rise by its clock, or else by their counters. So this goes no further ahead of the fastest clock
/// than `lead`, and rivals cannot drive each other into the future.
pub(super) fn with_lead(replica: &Replica, stamp: Stamp, lead: Duration) -> Stamp {
    let skew_ms = replica.view().and_then(|view| view.all_peers().filter_map(|peer| peer.skew_ms()).max());
    let fastest_ms = replica.clock.now_ms().saturating_add_signed(skew_ms.unwrap_or(0).max(0));
    let ahead_ms = stamp.millis.min(fastest_ms).saturating_add(lead.min(MAX_LEAD).as_millis() as u64);
    Stamp::ahead_of_clocks(ahead_ms.max(stamp.millis.saturating_add(1)), stamp.node)
}

//! Frees the space of expired values while purges are blocked, as when a member is down.
//!
//! Each replica replaces an expired value with a tombstone of the same stamp. The tombstone overrides older versions
//! just as the value did, so no coordination is needed, and it also wins over the value itself when replicas exchange
//! entries. The replacement cannot be undone, so the value must have expired by every member's clock that this node
//! knows, and this node must know a majority of the clocks.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use understudy_cluster::{Partition, PartitionSet};

use crate::{
    clock::Clock,
    metrics::Metrics,
    replication::{ClusterView, MemberState},
    storage::{self, Change, Durability, Resolution, Shared, Store},
};

const CHECK_EVERY: Duration = Duration::from_secs(1);
/// Gives the purge time to remove a value first when all members are up, which saves writing a second tombstone.
const LEFT_TO_THE_PURGE: Duration = Duration::from_secs(3);
/// Each scan resumes where the last one ended, and so misses values that arrive long after they expired. Restarting
/// from the beginning finds them.
const START_OVER_EVERY: Duration = Duration::from_secs(600);
const PAUSE_BETWEEN_STEPS: Duration = Duration::from_millis(20);
const ROWS_PER_STEP: usize = 2048;
/// Limits a step because the writer rereads each value while client writes wait.
const BYTES_PER_STEP: usize = 4 << 20;

/// A row of the index of dead entries: the time at which the entry died, and its key.
type DeadRow = (u64, String);

pub struct Expirer<'a> {
    pub state: &'a MemberState,
    pub store: &'a Store,
    pub clock: &'a dyn Clock,
    pub metrics: &'a Metrics,
    pub grace: Duration,
}

impl Expirer<'_> {
    pub async fn run(self) {
        let (mut after, mut began) = (None, Instant::now());
        loop {
            if began.elapsed() >= START_OVER_EVERY {
                (after, began) = (None, Instant::now());
            }
            sleep(CHECK_EVERY).await;
            if let Err(error) = self.free_expired(&mut after).await {
                tracing::debug!(%error, "freeing expired values waits");
            }
        }
    }

    async fn free_expired(&self, after: &mut Option<DeadRow>) -> storage::Result<()> {
        loop {
            let Some(view) = self.state.view().filter(|it| it.status.phase.is_verified()) else { return Ok(()) };
            let Some(now_ms) = self.slowest_known_clock(&view) else { return Ok(()) };
            let due_ms = now_ms.saturating_sub((self.grace + LEFT_TO_THE_PURGE).as_millis() as u64);
            let (held, from) = (view.status.held, after.clone());
            let (changes, last) = self.store.blocking(move |shared| find(shared, held, from, due_ms)).await?;
            let Some(last) = last else { return Ok(()) };
            if !changes.is_empty() {
                let outcomes = self.store.apply(changes, Durability::Policy).await?;
                let freed = outcomes.iter().filter(|outcome| **outcome == Resolution::Applied);
                self.metrics.expired_values_freed.inc_by(freed.count() as u64);
            }
            *after = Some(last);
            sleep(PAUSE_BETWEEN_STEPS).await;
        }
    }

    /// The earliest time on any known clock, or `None` until this node has read the clocks of a majority since it
    /// started. A single peer is not enough, because two members may share a machine and its clock.
    fn slowest_known_clock(&self, view: &ClusterView) -> Option<u64> {
        let of_peers = view.all_peers().filter_map(|peer| peer.clock_now_ms());
        let clocks: Vec<_> = of_peers.chain([self.clock.now_ms()]).collect();
        clocks.iter().copied().min().filter(|_| 2 * clocks.len() > view.layout.members.len())
    }
}

/// Finds the expired values for one step. Returns the changes that free them, and the last index row visited.
fn find(
    shared: &Shared,
    held: PartitionSet,
    after: Option<DeadRow>,
    due_ms: u64,
) -> storage::Result<(Vec<Change>, Option<DeadRow>)> {
    let (mut changes, mut last, mut bytes) = (Vec::new(), None, 0);
    for row in shared.state.view_of_dead(due_ms).dead(after.as_ref(), due_ms).take(ROWS_PER_STEP) {
        let (_, key) = last.insert(row?);
        let version = held.contains(Partition::of(key)).then(|| shared.state.version(key)).transpose()?.flatten();
        if let Some(value) = version.filter(|it| !it.is_tombstone && it.dead_since().is_some_and(|at| at <= due_ms)) {
            changes.push(Change::Expire { key: key.clone(), fingerprint: value.fingerprint });
            bytes += value.size;
        }
        if bytes >= BYTES_PER_STEP {
            break;
        }
    }
    Ok((changes, last))
}

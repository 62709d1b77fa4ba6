//! Frees the bytes of expired values that the purge cannot take, as when a member is away.
//!
//! Each holder replaces such a value by a tombstone with the same stamp. That hides older versions just as the value
//! did, so it needs no other member, and it wins over the value wherever the two meet. But it cannot be undone, so a
//! value must have expired by every clock that this node knows, and those must be a majority's.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use understudy_cluster::{Partition, PartitionSet};

use crate::{
    clock::Clock,
    metrics::Metrics,
    replication::{ClusterView, MemberState},
    storage::{self, Change, Durability, Outcome, Shared, Store},
};

const CHECK_EVERY: Duration = Duration::from_secs(1);
/// With all members there, the purge takes a value first, which saves writing its tombstone twice.
const LEFT_TO_THE_PURGE: Duration = Duration::from_secs(3);
/// A scan goes on where the last one ended, and so misses values that arrive long after they expired.
const START_OVER_EVERY: Duration = Duration::from_secs(600);
const PAUSE_BETWEEN_STEPS: Duration = Duration::from_millis(20);
const ROWS_PER_STEP: usize = 2048;
/// The writer reads each value again, and clients' writes wait behind that.
const BYTES_PER_STEP: usize = 4 << 20;

/// A row of the index of dead entries: since when, and the key.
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
                let freed = outcomes.iter().filter(|outcome| **outcome == Outcome::Applied);
                self.metrics.expired_values_freed.inc_by(freed.count() as u64);
            }
            *after = Some(last);
            sleep(PAUSE_BETWEEN_STEPS).await;
        }
    }

    /// `None` unless this node has read the clocks of a majority since it started. Two members may share one machine.
    fn slowest_known_clock(&self, view: &ClusterView) -> Option<u64> {
        let of_peers = view.all_peers().filter_map(|peer| peer.clock_now_ms());
        let clocks: Vec<_> = of_peers.chain([self.clock.now_ms()]).collect();
        clocks.iter().copied().min().filter(|_| 2 * clocks.len() > view.layout.members.len())
    }
}

/// One step's changes, and the last row that it looked at.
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

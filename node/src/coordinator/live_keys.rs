//! Counts the values on this node that have not expired.
//!
//! The state's totals include an expired value until its bytes are freed, many minutes later. Finding those takes a scan
//! of the index of dead entries, so a count is reused for a time that grows with what it cost.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::Mutex,
    time::{Instant, timeout},
};

use crate::{
    replication::Replica,
    storage::{self, Shared},
};

/// However often the status is asked for, counting takes no more than this share of one core.
const TIME_SHARE: u32 = 50;
/// Well within the time that another member waits for this one's status.
const PATIENCE: Duration = Duration::from_secs(1);

/// The last count, and when the next may be taken.
#[derive(Default)]
pub(super) struct LiveKeys(Arc<Mutex<Option<(u64, Instant)>>>);

impl LiveKeys {
    /// `None` if counting takes long. It then goes on, and a later call gets the result.
    pub async fn count(&self, replica: &Arc<Replica>) -> Option<u64> {
        let count = async {
            let mut last = self.0.clone().lock_owned().await;
            if let Some((live, _)) = last.filter(|(_, due)| Instant::now() < *due) {
                return Some(live);
            }
            let (owner, now_ms) = (replica.clone(), replica.cluster_time_ms());
            let counting = replica.executor.spawn(async move {
                let began = Instant::now();
                let newest_ms = owner.store.frontier().newest_ms();
                let live = owner.store.blocking(move |shared| count_live(shared, now_ms, newest_ms)).await.ok()?;
                *last = Some((live, began + began.elapsed() * TIME_SHARE));
                Some(live)
            });
            counting.await.ok()?
        };
        timeout(PATIENCE, count).await.ok()?
    }
}

/// `newest_ms` is the time of the latest stamp that was stored.
fn count_live(shared: &Shared, now_ms: u64, newest_ms: u64) -> storage::Result<u64> {
    let view = shared.state.view();
    let total = view.summary.total();
    let mut live = total.values + total.tombstones;
    // A tombstone from a fast clock is listed under a time that has yet to come, among the values that will expire.
    for row in view.dead(None, now_ms.max(newest_ms)) {
        let (since, key) = row?;
        if since <= now_ms || shared.state.version(&key)?.is_some_and(|version| version.is_tombstone) {
            live = live.saturating_sub(1);
        }
    }
    Ok(live.min(total.values))
}

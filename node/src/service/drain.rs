//! The steps of a clean stop, from the announcement until the store is closed.

use std::time::Duration;

use tokio::time::{sleep, timeout};
use understudy_cluster::Role;

use crate::{coordinator::Coordinator, replication::ClusterView, storage};

/// For each of the steps that depend on others: the handover, the last requests, and the flush.
const STEP_TIMEOUT: Duration = Duration::from_secs(5);

/// `close_clients` stops taking clients' requests, and waits for those in hand.
pub async fn drain_and_close(
    coordinator: &Coordinator,
    drain_period: Duration,
    close_clients: impl Future<Output = ()>,
) -> storage::Result<()> {
    let replica = &coordinator.replica;
    tracing::info!(event = "stopping", "handing over, and finishing the last requests");
    replica.state.announce_stop();
    sleep(drain_period).await;
    // The member that takes over may need this one's copy to catch up: at factor 1 there is no other.
    let is_needed =
        |now: &ClusterView| now.status.role == Role::Standby && now.layout.current.slot_of(replica.id()).is_some();
    timeout(STEP_TIMEOUT, replica.state.watch_view().wait_for(|now| !now.as_deref().is_some_and(is_needed))).await.ok();
    timeout(STEP_TIMEOUT, close_clients).await.ok();
    timeout(STEP_TIMEOUT, coordinator.finish_writes()).await.ok();
    let mut stalled = replica.store.watchdog().subscribe();
    tokio::select! {
        biased;
        closed = replica.flush_and_close(STEP_TIMEOUT) => closed,
        _ = stalled.wait_for(|is_stalled| *is_stalled) => {
            Err(storage::Error::Io { action: "cannot close the store".into(), cause: "the disk does not answer".into() })
        }
    }
}

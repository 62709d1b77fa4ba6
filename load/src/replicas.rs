//! The end of a run of writes: a rate means little while replicas still have work queued.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use understudy_cluster::api::{NodeStatus, PerMember};

use super::Fault;

const SHORTEST_PAUSE: Duration = Duration::from_millis(2);

/// Waits until each member that answers holds the writes of every other one that does.
pub async fn wait_for_replicas<F, E>(status: impl Fn() -> F, patience: Duration) -> Result<(), Fault>
where
    F: Future<Output = Result<PerMember<NodeStatus>, E>>,
    E: ToString,
{
    let began = Instant::now();
    loop {
        let members = status().await.map_err(Fault::new)?.members;
        let present: Vec<_> = members.into_iter().filter_map(|member| member.result).collect();
        let lags =
            present.iter().flat_map(|from| present.iter().map(|to| from.replication_lag_per_peer.get(&to.node_id)));
        match lags.flatten().sum::<u64>() {
            0 => return Ok(()),
            lag if began.elapsed() >= patience => {
                return Err(Fault::new(format!("after {patience:?} the replicas still lack {lag} writes")));
            }
            _ => sleep(SHORTEST_PAUSE.max(began.elapsed() / 20)).await,
        }
    }
}

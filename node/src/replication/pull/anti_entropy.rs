//! Repairs differences that no log shows, by comparing digests.

use std::time::Duration;

use tokio::time::sleep;
use understudy_cluster::{PartitionSet, api::RepairInfo};

use super::{Pull, PullError, Puller};
use crate::{
    metrics::PullCause,
    replication::{Peer, rpc::Refusal},
};

/// Long enough for writes in flight to arrive, and for the followers to have had a turn.
const SETTLE: Duration = Duration::from_secs(2);

pub struct AntiEntropy<'a>(pub Puller<'a>);

impl AntiEntropy<'_> {
    pub async fn run(self, interval: Duration) {
        loop {
            // Spread out, so that nodes that started together do not all scan together.
            sleep(interval.mul_f64(0.75 + fastrand::f64() / 2.0)).await;
            let Some(view) = self.0.state.view() else { continue };
            for peer in view.all_peers().filter(|peer| peer.is_reachable()) {
                if let Err(error) = self.repair_from(peer, true).await {
                    tracing::debug!(peer = %peer.id, %error, "a repair ended early");
                }
            }
        }
    }

    /// Compares with every peer now, and fails if one could not be compared with.
    pub async fn repair(self) -> Result<RepairInfo, Refusal> {
        let (mut total, mut failure) = (RepairInfo::default(), None);
        for peer in self.0.state.member_view()?.all_peers() {
            match self.repair_from(peer, false).await {
                Ok(info) => {
                    total.differing_partitions += info.differing_partitions;
                    total.repaired_entries += info.repaired_entries;
                }
                Err(error) => failure = Some(Refusal(format!("could not compare with {}: {error}", peer.id))),
            }
        }
        failure.map_or(Ok(total), Err)
    }

    async fn repair_from(&self, peer: &Peer, only_lasting: bool) -> Result<RepairInfo, PullError> {
        let target = peer.target.borrow().ok_or(PullError::SourceChanged)?;
        let shared = self.0.state.view().map_or(PartitionSet::NONE, |view| view.status.complete & target.complete);
        if shared.is_empty() {
            return Ok(RepairInfo::default());
        }
        let mut pull = Pull::new(self.0, peer, target);
        let mut differences = pull.differences(shared).await?;
        if only_lasting && !differences.is_empty() {
            // Digests are sums, so a real difference keeps its value while both copies take the same writes.
            sleep(SETTLE).await;
            let later = pull.differences(differences.keys().copied().collect()).await?;
            differences.retain(|partition, difference| later.get(partition) == Some(difference));
        }
        let differing: PartitionSet = differences.into_keys().collect();
        if !differing.is_empty() {
            pull.transfer(differing, PullCause::Digest).await?;
        }
        Ok(RepairInfo { differing_partitions: differing.len(), repaired_entries: pull.stored_entries })
    }
}

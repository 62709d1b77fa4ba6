//! Finds and repairs differences that no log shows: by comparing digests, and when a quorum read meets a stale replica.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use understudy_cluster::{MemberId, PartitionSet, api::RepairInfo};

use super::{Pull, PullError};
use crate::{
    metrics::PullCause,
    replication::{
        Replica,
        peer::Peer,
        rpc::{Refusal, Rpc},
    },
};

/// Long enough for writes in flight to arrive, and for the followers to have had a turn.
const SETTLE: Duration = Duration::from_secs(2);

/// `source` has newer entries for these keys. They are fetched and not sent along, since only a pull is safe against
/// a purge that overtakes it.
#[derive(Serialize, Deserialize)]
pub struct ReadRepair {
    pub source: MemberId,
    pub keys: Vec<String>,
}

impl Rpc for ReadRepair {
    const KIND: &str = "mend";
    type Answer = ();
}

impl Replica {
    pub(crate) async fn run_repair(&self) {
        loop {
            // Spread out, so that nodes that started together do not all scan together.
            sleep(self.settings.repair_interval.mul_f64(0.75 + fastrand::f64() / 2.0)).await;
            let Some(view) = self.view() else { continue };
            for peer in view.all_peers().filter(|peer| peer.is_reachable()) {
                if let Err(error) = self.repair_from(peer, true).await {
                    tracing::debug!(peer = %peer.id, %error, "a repair ended early");
                }
            }
        }
    }

    /// Compares with every peer now, and fails if one could not be compared with.
    pub async fn repair(&self) -> Result<RepairInfo, Refusal> {
        let (mut total, mut failure) = (RepairInfo::default(), None);
        for peer in self.member_view()?.all_peers() {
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
        let shared = self.view().map_or(PartitionSet::NONE, |view| view.status.complete & target.complete);
        if shared.is_empty() {
            return Ok(RepairInfo::default());
        }
        let mut pull = Pull::new(self, peer, target);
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

    /// Has `stale` fetch the keys in the background. Dropped when too many are under way: following finds them too.
    pub fn start_read_repair(self: &Arc<Self>, stale: MemberId, repair: ReadRepair) {
        let Ok(permit) = self.read_repairs.clone().try_acquire_owned() else { return };
        let replica = self.clone();
        self.spawn(async move {
            let Some(view) = replica.view() else { return };
            match view.peer(&stale) {
                Some(peer) => drop(replica.call(peer, view.version(), &repair, replica.settings.request_timeout).await),
                None => drop(replica.answer_read_repair(repair).await),
            }
            drop(permit);
        });
    }

    pub(crate) async fn answer_read_repair(&self, repair: ReadRepair) -> Result<(), Refusal> {
        let view = self.member_view()?;
        let source = view.peer(&repair.source).and_then(|peer| Some((peer, (*peer.target.borrow())?)));
        let (peer, target) = source.ok_or_else(|| Refusal(format!("{} cannot be reached", repair.source)))?;
        Pull::new(self, peer, target)
            .fetch(repair.keys, PullCause::Read)
            .await
            .map_err(|error| Refusal(error.to_string()))
    }
}

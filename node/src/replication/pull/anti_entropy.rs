//! Finds and mends differences that no log shows: by comparing digests, and when a quorum read meets a stale replica.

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
        rpc::{Ask, Refusal},
    },
};

/// Long enough for writes in flight to arrive, and for the followers to have had a turn.
const SETTLE: Duration = Duration::from_secs(2);

/// `source` has newer entries for these keys. They are fetched and not sent along, since only a pull is safe against
/// a purge that overtakes it.
#[derive(Serialize, Deserialize)]
pub struct Mend {
    pub source: MemberId,
    pub keys: Vec<String>,
}

impl Ask for Mend {
    const KIND: &str = "mend";
    type Answer = ();
}

impl Replica {
    pub(crate) async fn run_repair(&self) {
        loop {
            // Spread out, so that nodes that started together do not all scan together.
            sleep(self.settings.repair_interval.mul_f64(0.75 + fastrand::f64() / 2.0)).await;
            let Some(standing) = self.standing() else { continue };
            for peer in standing.all_peers().filter(|peer| peer.is_reachable()) {
                if let Err(error) = self.repair_from(peer, true).await {
                    tracing::debug!(peer = %peer.id, %error, "a repair ended early");
                }
            }
        }
    }

    /// Compares with every peer now, and fails if one could not be compared with.
    pub async fn repair(&self) -> Result<RepairInfo, Refusal> {
        let (mut total, mut failure) = (RepairInfo::default(), None);
        for peer in self.member_standing()?.all_peers() {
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
        let goal = peer.goal.borrow().ok_or(PullError::SourceChanged)?;
        let shared = self.standing().map_or(PartitionSet::NONE, |standing| standing.claims.complete & goal.complete);
        if shared.is_empty() {
            return Ok(RepairInfo::default());
        }
        let mut pull = Pull::new(self, peer, goal);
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
    pub fn start_read_repair(self: &Arc<Self>, stale: MemberId, mend: Mend) {
        let Ok(permit) = self.read_repairs.clone().try_acquire_owned() else { return };
        let replica = self.clone();
        self.spawn(async move {
            let Some(standing) = replica.standing() else { return };
            match standing.peer(&stale) {
                Some(peer) => {
                    drop(replica.call(peer, standing.version(), &mend, replica.settings.request_timeout).await)
                }
                None => drop(replica.answer_mend(mend).await),
            }
            drop(permit);
        });
    }

    pub(crate) async fn answer_mend(&self, mend: Mend) -> Result<(), Refusal> {
        let standing = self.member_standing()?;
        let source = standing.peer(&mend.source).and_then(|peer| Some((peer, (*peer.goal.borrow())?)));
        let (peer, goal) = source.ok_or_else(|| Refusal(format!("{} cannot be reached", mend.source)))?;
        Pull::new(self, peer, goal).fetch(mend.keys, PullCause::Read).await.map_err(|error| Refusal(error.to_string()))
    }
}

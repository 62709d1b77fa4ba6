//! Takes data off this node: partitions that have moved away, and what a restored or removed volume must not keep.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use understudy_cluster::{Partition, PartitionSet};

use crate::{
    replication::{
        Replica, Standing,
        state::{persistent::Recovery, progress::Contact},
    },
    storage,
    storage::{Change, Durability},
};

const CHECK_EVERY: Duration = Duration::from_millis(250);
/// Clients' writes wait behind a step.
const REMOVALS_PER_STEP: usize = 512;
/// How long a restored node waits for peers that are themselves just starting.
const WAIT_FOR_PEERS: Duration = Duration::from_secs(10);

impl Replica {
    pub(crate) async fn run_evictor(&self) {
        loop {
            sleep(CHECK_EVERY).await;
            let recovery = self.progress.lock().memory.recovery;
            let outcome = match recovery {
                Some(recovery) => self.recover(recovery).await,
                None => self.drop_leftovers().await,
            };
            if let Err(error) = outcome {
                tracing::warn!(%error, "could not drop data");
            }
        }
    }

    pub fn has_leftovers(&self, standing: &Standing) -> bool {
        !(self.store.summary().occupied() - standing.claims.held).is_empty()
    }

    /// The partitions that this node no longer holds, and of which every owner has read all that it ever stored.
    fn handed_over(&self) -> PartitionSet {
        let Some(standing) = self.standing().filter(|it| it.claims.verified && it.layout.is_settled()) else {
            return PartitionSet::NONE;
        };
        let leftovers = self.store.summary().occupied() - standing.claims.held;
        let is_read = |partition: &Partition| {
            let last_stored = Some(self.store.last_stored(*partition));
            let mut owners = standing.layout.current.owners(*partition).map(|owner| standing.peer(owner));
            owners.all(|owner| owner.is_some_and(|owner| owner.known.lock().cursors.seq_of(*partition) >= last_stored))
        };
        leftovers.iter().filter(is_read).collect()
    }

    async fn drop_leftovers(&self) -> storage::Result<()> {
        let partitions = self.handed_over();
        if !partitions.is_empty() {
            let entries = self.evict(partitions, u64::MAX, || self.handed_over()).await?;
            tracing::info!(
                event = "partitions_dropped",
                partitions = partitions.len(),
                entries,
                "dropped data that its owners hold"
            );
        }
        Ok(())
    }

    async fn recover(&self, recovery: Recovery) -> storage::Result<()> {
        // Saved first: after a crash halfway, the node must not take what is left for a whole copy.
        self.save(|_| {}).await?;
        let (through, partitions) = match recovery {
            Recovery::DiscardAll => (u64::MAX, PartitionSet::ALL),
            Recovery::DiscardThrough(0) => (0, PartitionSet::NONE),
            Recovery::DiscardThrough(floor) => (floor, self.replaceable().await),
        };
        if !(self.store.summary().occupied() & partitions).is_empty() {
            // Later entries stay: nothing that could have deleted them has been purged, and peers may lack them.
            let entries = self.evict(partitions, through, || partitions).await?;
            tracing::warn!(
                event = "data_discarded",
                entries,
                ?recovery,
                "discarded entries that may have been deleted meanwhile"
            );
        }
        if let Recovery::DiscardThrough(millis) = recovery {
            self.store.apply(vec![Change::RaiseFloor { millis }], Durability::Policy).await?;
        }
        self.store.sync().await?;
        self.save(|memory| memory.recovery = memory.recovery.filter(|pending| *pending != recovery)).await?;
        self.probe_all();
        Ok(())
    }

    /// The partitions of which a peer has a whole copy. Where none has, as when every volume was restored, an old
    /// copy is the only one, and losing it would be worse than reviving a deleted key.
    async fn replaceable(&self) -> PartitionSet {
        let deadline = Instant::now() + WAIT_FOR_PEERS;
        loop {
            let Some(standing) = self.standing() else { return PartitionSet::NONE };
            let is_absent = |id| self.progress.lock().peers.get(id).is_none_or(|peer| peer.contact == Contact::Absent);
            let goals: Vec<_> =
                standing.all_peers().filter(|peer| !is_absent(&peer.id)).map(|peer| *peer.goal.borrow()).collect();
            if goals.iter().all(Option::is_some) || Instant::now() >= deadline {
                return PartitionSet::union(goals.into_iter().flatten().map(|goal| goal.complete));
            }
            sleep(CHECK_EVERY).await;
        }
    }

    /// Removes the entries of `partitions` up to the time `through`, if `allowed` still has their partition after they were read.
    async fn evict(
        &self,
        partitions: PartitionSet,
        through: u64,
        allowed: impl Fn() -> PartitionSet,
    ) -> storage::Result<usize> {
        let (mut after, mut removed): (Option<String>, _) = (None, 0);
        loop {
            let step = self.store.blocking(move |shared| {
                let mut found = Vec::new();
                let paused_at = shared.scan_in_background(after.as_deref(), |row| {
                    if partitions.contains(row.partition()?) {
                        let version = row.version()?;
                        found.extend(
                            (version.stamp.millis <= through).then_some((row.key()?.to_owned(), version.fingerprint)),
                        );
                    }
                    Ok(found.len() >= REMOVALS_PER_STEP)
                })?;
                Ok((found, paused_at))
            });
            let (found, paused_at) = step.await?;
            // No layout is adopted meanwhile, so a partition cannot come back between the check and the removal.
            let saving = self.saving.lock().await;
            let allowed = allowed();
            let found = found.into_iter().filter(|(key, _)| allowed.contains(Partition::of(key)));
            let removals: Vec<_> = found.map(|(key, fingerprint)| Change::Remove { key, fingerprint }).collect();
            removed += self.store.apply(removals, Durability::Policy).await?.len();
            drop(saving);
            after = paused_at;
            if after.is_none() || allowed.is_empty() {
                return Ok(removed);
            }
        }
    }
}

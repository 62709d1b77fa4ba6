//! Removes data that this node should no longer have.
//!
//! Usually that is a partition that has moved away, which the cleaner drops once every owner has pulled all of this
//! node's writes to it. The other case is a node that may have missed a purge, because its volume was restored or it
//! was removed from the cluster. That node discards the entries that could resurrect deleted keys.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use understudy_cluster::{Partition, PartitionSet};

use crate::{
    replication::{Discard, MemberState},
    storage::{self, BallotChange, Change, Durability, Store},
};

const CHECK_EVERY: Duration = Duration::from_millis(250);
/// Kept small because client writes queue behind each step.
const REMOVALS_PER_STEP: usize = 512;
/// How long a restored node waits for peers that are still starting.
const WAIT_FOR_PEERS: Duration = Duration::from_secs(10);

pub struct Cleaner<'a> {
    pub state: &'a MemberState,
    pub store: &'a Store,
}

impl Cleaner<'_> {
    pub async fn run(self) {
        loop {
            sleep(CHECK_EVERY).await;
            let discard = self.state.pending_discard();
            let outcome = match discard {
                Some(discard) => self.discard_outdated(discard).await,
                None => self.drop_leftovers().await,
            };
            if let Err(error) = outcome {
                tracing::warn!(%error, "could not drop data");
            }
        }
    }

    /// The partitions that are safe to drop: this node no longer replicates them, and every owner has pulled this
    /// node's log past their last write.
    fn handed_over(&self) -> PartitionSet {
        let Some(view) = self.state.view().filter(|it| it.status.phase.is_verified() && it.layout.is_settled()) else {
            return PartitionSet::NONE;
        };
        let leftovers = self.store.summary().occupied() - view.status.held;
        let is_read = |partition: &Partition| {
            let last_stored = Some(self.store.last_stored(*partition));
            let mut owners = view.layout.current.owners(*partition).map(|owner| view.peer(owner));
            owners.all(|owner| owner.is_some_and(|owner| owner.info.lock().cursors.seq_of(*partition) >= last_stored))
        };
        leftovers.iter().filter(is_read).collect()
    }

    /// Drops the promises for partitions that have moved away. Once the layout is settled, the new owners have copied
    /// them.
    async fn drop_promises(&self) -> storage::Result<()> {
        let unwanted = || {
            let Some(view) = self.state.view().filter(|view| view.layout.is_settled()) else { return Vec::new() };
            let summary = self.store.summary();
            let keys = summary.ballots.promises().map(|(key, _)| key);
            let keys = keys.filter(|key| !view.status.held.contains(Partition::of(key)));
            keys.map(|key| Change::Ballot(BallotChange::Drop { key: key.clone() })).collect()
        };
        if !unwanted().is_empty() {
            let _layout_held = self.state.hold_layout().await;
            self.store.apply(unwanted(), Durability::Policy).await?;
        }
        Ok(())
    }

    async fn drop_leftovers(&self) -> storage::Result<()> {
        self.drop_promises().await?;
        let partitions = self.handed_over();
        if !partitions.is_empty() {
            let entries = self.remove_entries(partitions, u64::MAX, || self.handed_over()).await?;
            tracing::info!(
                event = "partitions_dropped",
                partitions = partitions.len(),
                entries,
                "dropped data that its owners hold"
            );
        }
        Ok(())
    }

    async fn discard_outdated(&self, discard: Discard) -> storage::Result<()> {
        // Persist the pending discard first, so that after a crash halfway the node does not mistake the remaining
        // entries for a complete copy.
        self.state.save().await?;
        let (through, partitions) = match discard {
            Discard::All => (u64::MAX, PartitionSet::ALL),
            Discard::Through(0) => (0, PartitionSet::NONE),
            Discard::Through(horizon) => (horizon, self.replaceable().await),
        };
        if !(self.store.summary().occupied() & partitions).is_empty() {
            // Keep entries newer than `through`: no tombstone for them can have been purged, and peers may lack them.
            let entries = self.remove_entries(partitions, through, || partitions).await?;
            tracing::warn!(
                event = "data_discarded",
                entries,
                recovery = format!("Discard{discard:?}"),
                "discarded entries that may have been deleted meanwhile"
            );
        }
        if let Discard::Through(millis) = discard {
            self.store.apply(vec![Change::RaiseHorizon { millis }], Durability::Policy).await?;
        }
        self.store.sync().await?;
        self.state.finish_discard(discard).await
    }

    /// The partitions of which some peer has a complete copy. If no peer has one, as when every volume was restored,
    /// this node keeps its old copy: losing the data would be worse than resurrecting a deleted key.
    async fn replaceable(&self) -> PartitionSet {
        let deadline = Instant::now() + WAIT_FOR_PEERS;
        loop {
            let Some(view) = self.state.view() else { return PartitionSet::NONE };
            let present = view.all_peers().filter(|peer| !self.state.is_absent(&peer.id));
            let targets: Vec<_> = present.map(|peer| *peer.target.borrow()).collect();
            if targets.iter().all(Option::is_some) || Instant::now() >= deadline {
                return PartitionSet::union(targets.into_iter().flatten().map(|target| target.complete));
            }
            sleep(CHECK_EVERY).await;
        }
    }

    /// Removes the entries of `partitions` that are stamped up to `through`. Each step skips the partitions that
    /// `allowed` no longer returns.
    async fn remove_entries(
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
            // Block layout changes, so that a partition cannot return to this node between the check and the removal.
            let layout_held = self.state.hold_layout().await;
            let allowed = allowed();
            let found = found.into_iter().filter(|(key, _)| allowed.contains(Partition::of(key)));
            let removals: Vec<_> = found.map(|(key, fingerprint)| Change::Remove { key, fingerprint }).collect();
            removed += self.store.apply(removals, Durability::Policy).await?.len();
            drop(layout_held);
            after = paused_at;
            if after.is_none() || allowed.is_empty() {
                return Ok(removed);
            }
        }
    }
}

//! Moves the promises of linearizable rounds along with a partition.
//!
//! A member counts in a partition's quorums once it has pulled from enough owners. Without their promises it could then
//! accept a round that they have ruled out.

use understudy_cluster::PartitionSet;

use super::{Pull, PullError};
use crate::{
    replication::{
        ClusterView,
        rpc::messages::{Promised, Promises},
    },
    storage::{BallotChange, Change, Durability},
};

impl Pull<'_> {
    /// Also moves the target on to the entries by which earlier promises have ended.
    pub(super) async fn inherit_promises(
        &mut self,
        partitions: PartitionSet,
        view: &ClusterView,
    ) -> Result<(), PullError> {
        if partitions.is_empty() {
            return Ok(());
        }
        // The loss of a volume leaves no copy complete. A standby too may have voted, in a layout that it has yet to see.
        let has_kept_votes = (partitions - view.status.complete).is_empty();
        let Promised { ballots, watermarks, horizon, seq, inherited, unsettled } =
            self.ask(&Promises { partitions, has_kept_votes, takes_ceilings: true }).await?;
        self.check_undisturbed()?;
        let promises = ballots.into_iter().map(|(key, ballot)| BallotChange::Inherit { key, ballot });
        let watermarks = (partitions.iter().zip(watermarks))
            .filter_map(|(partition, millis)| Some(BallotChange::InheritWatermark { partition, millis: millis? }));
        let mut changes: Vec<_> = promises.chain(watermarks).map(Change::Ballot).collect();
        // For a key with no entry, the horizon stands for the ballots of the tombstone that was purged.
        if horizon > self.puller.store.summary().horizon {
            changes.push(Change::RaiseHorizon { millis: horizon });
        }
        // A ceiling slows the reads of every key until it is settled, so only a member that may vote in another's place
        // takes one over.
        let takes_over_votes = !has_kept_votes || view.layout.next.is_some();
        if takes_over_votes && (unsettled > 0 || inherited > self.puller.store.summary().ballots.ceilings.inherited) {
            changes.push(Change::Ballot(BallotChange::InheritCeiling { inherited, unsettled }));
        }
        if !changes.is_empty() {
            self.puller.store.apply(changes, Durability::Synced).await?;
        }
        self.target.position.seq = self.target.position.seq.max(seq);
        Ok(())
    }
}

//! Stores a group of changes on the replicas: logs it here, pushes the same records, and hears the owners' verdicts.
//!
//! Plain writes and the accepts of linearizable rounds both go this way. The push does not wait for this node's sync,
//! so a quorum takes the time of one.

use std::sync::Arc;

use tokio::sync::mpsc;
use understudy_cluster::{MemberId, Partition, api::PlainLevel};

use super::voters::{Breadth, Standing, Voters};
use crate::{
    replication::{Ack, ClusterView, Replica, Shipment, Waiter, rpc::messages::Verdict},
    storage::{self, Change, Durability, Logged, MergeSource, Resolution, wal::record::append_entry},
};

/// Returns each change's outcome, and the view after the sync: whoever pulls under a later layout finds the entries.
///
/// With `waiter`, the changes are synced whatever the policy. An accept that is refused here goes nowhere.
pub(super) async fn log_and_push(
    replica: &Arc<Replica>,
    changes: Vec<Change>,
    waiter: Option<Waiter>,
) -> storage::Result<(Vec<Resolution>, Arc<ClusterView>)> {
    let outgoing: Vec<_> = changes.iter().map(|change| (partition_of(change), stamped_record(change))).collect();
    let durability = if waiter.is_some() { Durability::Synced } else { Durability::Policy };
    let (before, after) = (replica.state.clone(), replica.state.clone());
    // Both run on the writer, so that they happen in log order, and even if the client has gone.
    let push = move |logged: Logged| {
        let records =
            outgoing.iter().enumerate().filter_map(|(index, (partition, record))| match logged.outcomes[index] {
                Resolution::Written { seq, .. } => Some((index, *partition, logged.record(index), Some(seq))),
                _ => Some((index, *partition, record.as_deref()?, None)),
            });
        let (shipment, view) = (Shipment::of(records), before.view()?);
        shipment.distribute(&view, waiter.as_ref());
        Some((logged.outcomes, shipment, view.version()))
    };
    let synced = move |pushed: Option<(_, Shipment, _)>| {
        let ((outcomes, shipment, version), view) = pushed.zip(after.view()).ok_or(storage::Error::Stopped)?;
        if view.version() != version {
            // A stop waits only for the outboxes, so a new holder's must have the entries too.
            shipment.distribute_again(&view);
        }
        Ok((outcomes, view))
    };
    replica.store.submit(changes, durability, push, synced).await
}

fn partition_of(change: &Change) -> Partition {
    Partition::of(change.key().unwrap_or_default())
}

/// An entry that has its stamp already is pushed even if this node does not log it.
fn stamped_record(change: &Change) -> Option<Vec<u8>> {
    let Change::Merge { entry, source } = change else { return None };
    let mut record = Vec::new();
    append_entry(entry, if let MergeSource::Shipped(origin) = source { Some(*origin) } else { None }, &mut record);
    Some(record)
}

/// A group that is on this node's disk, and on its way to the other owners.
pub(super) struct Commit<'a> {
    voters: &'a Voters<'a>,
    pub outcomes: Vec<Resolution>,
    /// Each change's partition, until this node's own verdicts have been given.
    own: Option<Vec<Partition>>,
    acks: mpsc::UnboundedReceiver<Ack>,
    /// No further verdict counts, and a new attempt may well succeed.
    pub was_overtaken: bool,
}

impl<'a> Commit<'a> {
    pub async fn begin(voters: &'a Voters<'a>, changes: Vec<Change>, level: PlainLevel) -> storage::Result<Self> {
        let (partitions, own) = (Vec::from_iter(changes.iter().map(partition_of)), voters.judge_own());
        let items = Vec::from_iter(partitions.iter().map(|partition| voters.own_vote(*partition, &own)).enumerate());
        let [first, _] = voters.waves(&items, Breadth::Peers(level));
        let (sender, acks) = mpsc::unbounded_channel();
        let waiter = Waiter { acks: sender, urgent: first.into_iter().map(|(member, _)| member.clone()).collect() };
        let (outcomes, _) = log_and_push(voters.replica, changes, Some(waiter)).await?;
        Ok(Self { voters, outcomes, own: Some(partitions), acks, was_overtaken: false })
    }

    /// The next member whose answer counts, with its verdicts by the changes' indices. This node is the first.
    pub async fn next(&mut self) -> Option<(MemberId, Vec<(usize, Verdict)>)> {
        if let Some(partitions) = self.own.take() {
            let (id, (standing, complete)) = (self.voters.replica.id(), self.voters.judge_own());
            if self.counts(standing) {
                let verdict = |(outcome, partition): (&Resolution, _)| {
                    Verdict::of(outcome.clone(), complete.contains(partition), id)
                };
                return Some((id.clone(), self.outcomes.iter().zip(partitions).map(verdict).enumerate().collect()));
            }
        }
        while !self.was_overtaken {
            let Ack { member, items, mut reply } = self.acks.recv().await?;
            if self.counts(self.voters.judge(&member, &reply)) {
                let verdicts = (0..items.len()).map(|place| reply.body.remove(&place).unwrap_or(Verdict::PLAIN));
                return Some((member, items.iter().map(|item| item.index).zip(verdicts).collect()));
            }
        }
        None
    }

    fn counts(&mut self, standing: Standing) -> bool {
        self.was_overtaken = standing == Standing::Overtaken;
        standing == Standing::Counts
    }
}

//! A write at the owner that stamps it: logged here, and queued for the other replicas.
//!
//! At `one` that is all. At `quorum` and `all`, `quorum_write` then waits for their answers.

use std::sync::Arc;

use futures::future::join_all;
use tokio::sync::mpsc;
use understudy_cluster::{Entry, LayoutVersion, Partition, api::PlainLevel};

use super::{Coordinator, limits::Room, routing::Purpose, storage_error, votes::Shortfall};
use crate::{
    replication::{
        Ack, ClusterView, Provenance, Replica, Waiter, distribute,
        rpc::{
            Refusal,
            messages::{Handled, Write, Written},
        },
    },
    storage::{self, Change, Durability, MergeSource, Resolution},
};

/// Changes that are in this node's log and in the outboxes of its peers.
pub(super) struct Stored {
    /// Read after the sync, so whoever pulls from this node under a later layout finds them.
    pub view: Arc<ClusterView>,
    /// During the sync, a new owner or a member that had answered and then lost its volume may have pulled from this
    /// node, and not found them. The answers to this push then make no quorum.
    pub may_be_missed: bool,
    pub entries: Vec<(Entry, Provenance, Resolution)>,
}

/// Changes that are on their way to the peers, and wait for this node's sync.
struct Pushed {
    replica: Arc<Replica>,
    version: LayoutVersion,
    generation: u64,
    entries: Vec<(Entry, Provenance, Resolution)>,
}

impl Pushed {
    fn synced(self) -> Option<Stored> {
        let Self { replica, version, generation, entries } = self;
        let view = replica.view()?;
        if view.version() != version {
            // A stop waits only for the outboxes, so a new holder's must have them too.
            entries
                .iter()
                .for_each(|(entry, provenance, _)| distribute(replica.id(), &view, entry, provenance.resent(), None));
        }
        let may_be_missed = view.version() != version || replica.state.generation() != generation;
        Some(Stored { view, may_be_missed, entries })
    }
}

impl From<Entry> for Write {
    fn from(Entry { key, stamp, value, expires_at, lineage }: Entry) -> Self {
        Self { key, value, expires_at, stamp: Some(stamp), lineage, above: None }
    }
}

impl Write {
    fn into_change(self) -> Change {
        let Self { key, value, expires_at, stamp, lineage, above } = self;
        match stamp {
            Some(stamp) => {
                Change::Merge { entry: Entry { key, stamp, value, expires_at, lineage }, source: MergeSource::Imported }
            }
            None => Change::Write { key, value, expires_at, above },
        }
    }
}

impl Coordinator {
    /// Declines the writes of partitions that this node does not serve. With `last_resort`, owning them is enough.
    pub(super) async fn write_as_owner(
        &self,
        mut writes: Vec<Write>,
        level: PlainLevel,
        last_resort: bool,
    ) -> Result<Handled<Written>, Refusal> {
        let _in_hand = self.writes_in_hand.token();
        if self.writes_in_hand.is_closed() {
            return Err(Refusal("it is stopping".into()));
        }
        if self.replica.store.watchdog().is_stalled() {
            return Err(Refusal("its disk does not answer".into()));
        }
        if let Some(earliest_ms) = writes.iter().filter_map(|write| Some(write.stamp.as_ref()?.millis)).min() {
            Box::pin(self.replica.state.prepare_import(earliest_ms)).await?;
        }
        if level == PlainLevel::One && self.replica.settings.one_is_default {
            Box::pin(self.raise_above_other_owners(&mut writes)).await?;
        }
        let view = self.replica.state.member_view()?;
        let accepted = match last_resort {
            true if level == PlainLevel::One => self.served_last(&view),
            true => view.ring.own(),
            false => self.served(&view, Purpose::Write),
        };
        let room = Room::in_view(&self.replica, &view);
        let mut changes = Vec::with_capacity(writes.len());
        let admit = |write: Write| {
            let partition = Partition::of(&write.key);
            let admitted = if write.value.is_some() { room.check(partition, level) } else { Ok(()) };
            accepted.contains(partition).then(|| admitted.map(|()| changes.push(write.into_change())))
        };
        let admissions: Vec<_> = writes.into_iter().map(admit).collect();
        let results = match level {
            _ if changes.is_empty() => Vec::new(),
            PlainLevel::One => self.write_at_one(changes).await,
            level => Box::pin(self.write_to_quorum(changes, level)).await.into_iter().map(Some).collect(),
        };
        let mut results = results.into_iter();
        let result = |admission: Option<Result<(), _>>| match admission? {
            Ok(()) => results.next().flatten(),
            Err(error) => Some(Err(error)),
        };
        Ok(admissions.into_iter().map(result).collect())
    }

    async fn raise_above_other_owners(&self, writes: &mut [Write]) -> Result<(), Refusal> {
        let view = &self.replica.state.member_view()?;
        let mut raising = Vec::with_capacity(writes.len());
        for write in writes.iter_mut().filter(|write| write.stamp.is_none()) {
            raising.push(async move {
                write.above = write.above.take().max(self.linearizable.latest_stamp(view, &write.key).await);
            });
        }
        join_all(raising).await;
        Ok(())
    }

    async fn write_at_one(&self, changes: Vec<Change>) -> Handled<Written> {
        let count = changes.len();
        match log_and_push(&self.replica, changes, None).await {
            Ok(Stored { view, entries, .. }) => {
                // A node that lost the partition meanwhile may be removed before it has handed the write over.
                let result = |(entry, _, outcome): (Entry, _, _)| {
                    let (partition, level) = (entry.partition(), PlainLevel::One);
                    Some(match view.status.held.contains(partition) {
                        true => Ok(written(entry, &outcome)),
                        false => Err(Shortfall::unheard(&view.ring, partition, level).of_write(level)),
                    })
                };
                entries.into_iter().map(result).collect()
            }
            Err(error) => vec![Some(Err(storage_error(&error))); count],
        }
    }
}

/// The push does not wait for this node's sync, but the result does.
///
/// With `acks`, the changes are synced whatever the policy, and each owner's answer to each is sent there.
pub(super) async fn log_and_push(
    replica: &Arc<Replica>,
    changes: Vec<Change>,
    acks: Option<(mpsc::Sender<Ack>, PlainLevel)>,
) -> storage::Result<Stored> {
    let merged: Vec<_> = changes.iter().map(merged_entry).collect();
    let durability = if acks.is_some() { Durability::Synced } else { Durability::Policy };
    let (store, replica) = (&replica.store, replica.clone());
    // On the writer, so that it happens in log order, and even if the client has gone.
    let push = move |outcomes: Vec<Resolution>| {
        let (view, generation) = (replica.view()?, replica.state.generation());
        let mut entries = Vec::with_capacity(outcomes.len());
        for (index, (outcome, merged)) in outcomes.into_iter().zip(merged).enumerate() {
            let (entry, provenance) = match &outcome {
                Resolution::Written { entry, seq } => (entry.clone(), Provenance::Logged(*seq)),
                _ => match merged {
                    Some(merged) => merged,
                    // An accept that was refused here goes nowhere, and has no place in the result.
                    None => continue,
                },
            };
            let op = if entry.value.is_some() { "PUT" } else { "DELETE" };
            tracing::debug!(event = "write", op, key = entry.key, stamp = %entry.stamp, bytes = entry.size(), "logged a write");
            let waiter = acks.clone().map(|(acks, level)| Waiter {
                index,
                version: view.version(),
                acks,
                is_urgent: level == PlainLevel::All,
            });
            distribute(replica.id(), &view, &entry, provenance, waiter.as_ref());
            entries.push((entry, provenance, outcome));
        }
        Some(Pushed { replica, version: view.version(), generation, entries })
    };
    store
        .submit(changes, durability, push, |pushed| pushed.and_then(Pushed::synced).ok_or(storage::Error::Stopped))
        .await
}

pub(super) fn written(entry: Entry, outcome: &Resolution) -> Written {
    Written { stamp: entry.stamp, applied: matches!(outcome, Resolution::Written { .. } | Resolution::Applied) }
}

fn merged_entry(change: &Change) -> Option<(Entry, Provenance)> {
    match change {
        Change::Merge { entry, source: MergeSource::Shipped(origin) } => {
            Some((entry.clone(), Provenance::Resent(origin.seq)))
        }
        Change::Merge { entry, .. } => Some((entry.clone(), Provenance::Imported)),
        _ => None,
    }
}

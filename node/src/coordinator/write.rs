//! Takes writes to an owner of their keys, and stores them there.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};
use understudy_cluster::{
    Entry, Partition, Stamp, Value,
    api::{ApiError, Consistency},
};

use super::{
    Coordinator, LocalRpc,
    routing::{Choice, Handled, Purpose},
    storage_error,
    votes::Shortfall,
};
use crate::{
    replication::{
        Ack, ClusterView, Provenance, Waiter, rpc,
        rpc::{CallError, Refusal, Rpc},
    },
    storage,
    storage::{Change, Durability, Outcome, Source},
};

/// The owner's own time limit must end first, since its answer says more than a timeout does.
const FORWARDING_MARGIN: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Write {
    pub key: String,
    /// `None` deletes.
    #[serde(with = "rpc::optional_value")]
    pub value: Option<Value>,
    pub expires_at: Option<u64>,
    /// Set for an entry from outside, which keeps its stamp and may therefore lose.
    pub stamp: Option<Stamp>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Written {
    pub stamp: Stamp,
    /// False for an entry from outside that was there already, or lost to a higher stamp.
    pub applied: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Forward {
    writes: Vec<Write>,
    level: Consistency,
    last_resort: bool,
}

impl Rpc for Forward {
    const KIND: &str = "write";
    const MEMBERS_ONLY: bool = false;
    type Answer = Handled<Written>;
}

/// Changes that are in this node's log and in the outboxes of its peers.
pub(super) struct Stored {
    /// Read after the log was written, so whoever pulls from this node under a later layout finds them.
    pub view: Arc<ClusterView>,
    pub entries: Vec<(Entry, Provenance, Outcome)>,
}

impl From<Entry> for Write {
    fn from(Entry { key, stamp, value, expires_at }: Entry) -> Self {
        Self { key, value, expires_at, stamp: Some(stamp) }
    }
}

impl Write {
    pub(super) fn into_change(self) -> Change {
        let Self { key, value, expires_at, stamp } = self;
        match stamp {
            Some(stamp) => Change::Merge { entry: Entry { key, stamp, value, expires_at }, source: Source::Imported },
            None => Change::Write { key, value, expires_at, above: None },
        }
    }
}

impl LocalRpc for Forward {
    async fn run(self, coordinator: &Coordinator) -> Result<Handled<Written>, Refusal> {
        let _in_hand = coordinator.writes_in_hand.token();
        if coordinator.writes_in_hand.is_closed() {
            return Err(Refusal("it is stopping".into()));
        }
        if coordinator.replica.store.watchdog().is_stalled() {
            return Err(Refusal("its disk does not answer".into()));
        }
        let view = coordinator.replica.member_view()?;
        let accepted = match self.last_resort {
            true if self.level == Consistency::One => coordinator.served_last(&view),
            true => view.ring.own(),
            false => coordinator.served(&view, Purpose::Write),
        };
        let is_accepted: Vec<_> =
            self.writes.iter().map(|write| accepted.contains(Partition::of(&write.key))).collect();
        let writes = self.writes.into_iter().zip(&is_accepted).filter(|(_, is_accepted)| **is_accepted);
        let changes: Vec<_> = writes.map(|(write, _)| write.into_change()).collect();
        let mut results = match self.level {
            _ if changes.is_empty() => Vec::new(),
            Consistency::One => coordinator.write_here(changes).await,
            level => Box::pin(coordinator.write_to_quorum(changes, level)).await.into_iter().map(Some).collect(),
        }
        .into_iter();
        Ok(is_accepted
            .into_iter()
            .map(|is_accepted| if is_accepted { results.next().flatten() } else { None })
            .collect())
    }
}

impl Coordinator {
    /// A result for each write. Those of one key are stored in no particular order.
    pub async fn write(&self, writes: Vec<Write>, level: Consistency) -> Vec<Result<Written, ApiError>> {
        let partitions: Vec<_> = writes.iter().map(|write| Partition::of(&write.key)).collect();
        // For each write that an owner may have stored without acknowledging it, the error that says so.
        let doubts = Mutex::new(BTreeMap::new());
        let (writes, partitions, doubts) = (&writes, &partitions, &doubts);
        let attempt = |view: Arc<ClusterView>, choice: Choice, items: Vec<usize>| async move {
            let forward = Forward {
                writes: items.iter().map(|item| writes[*item].clone()).collect(),
                level,
                last_resort: choice.last_resort,
            };
            let timeout = self.replica.settings.request_timeout + FORWARDING_MARGIN;
            let unheard = |item: &usize| Shortfall::unheard(&view.ring, partitions[*item], level).of_write(level);
            let mut handled = match self.ask(&view, &choice.member, forward, timeout).await {
                Ok(reply) => reply.body,
                // Never repeated: the owner may yet stamp it, above any later write.
                Err(CallError::Lost(_) | CallError::TimedOut) => {
                    return Ok(items.iter().map(|item| Some(Err(unheard(item)))).collect());
                }
                Err(
                    error @ (CallError::Unreachable(_)
                    | CallError::PortClosed
                    | CallError::Refused(_)
                    | CallError::Unsupported(_)),
                ) => return Err(error.to_string()),
            };
            // If another owner stamps it too, the forgotten copy can outrank a later write by the skew between clocks,
            // which `one` permits and quorums do not.
            if level == Consistency::One {
                let is_in_doubt =
                    |result: &mut Result<_, ApiError>| result.as_ref().is_err_and(|it| it.required.is_some());
                for (item, result) in items.iter().zip(&mut handled) {
                    doubts.lock().extend(result.take_if(is_in_doubt).and_then(Result::err).map(|error| (*item, error)));
                }
            }
            Ok(handled)
        };
        let results = self.route(partitions, Purpose::Write, attempt).await.into_iter().enumerate();
        results.map(|(item, result)| result.map_err(|error| doubts.lock().remove(&item).unwrap_or(error))).collect()
    }

    async fn write_here(&self, changes: Vec<Change>) -> Handled<Written> {
        let count = changes.len();
        match self.store_and_send(changes, None).await {
            Ok(Stored { view, entries }) => {
                // A node that lost the partition meanwhile may be removed before it has handed the write over.
                let result = |(entry, _, outcome): (Entry, _, _)| {
                    let (partition, level) = (entry.partition(), Consistency::One);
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

    /// With `acks`, the changes are synced whatever the policy, and each owner's answer to each is sent there.
    pub(super) async fn store_and_send(
        &self,
        changes: Vec<Change>,
        acks: Option<(mpsc::Sender<Ack>, Consistency)>,
    ) -> storage::Result<Stored> {
        let merged: Vec<_> = changes.iter().map(merged_entry).collect();
        let durability = if acks.is_some() { Durability::Synced } else { Durability::Policy };
        let (replica, (sender, stored)) = (self.replica.clone(), oneshot::channel());
        // On the writer, so that it happens in log order, and even if the client has gone.
        let send = move |outcomes: Vec<Outcome>| {
            let view = replica.view().ok_or(storage::Error::Stopped)?;
            let mut entries = Vec::with_capacity(outcomes.len());
            for (index, (outcome, merged)) in outcomes.into_iter().zip(merged).enumerate() {
                let (entry, provenance) = match &outcome {
                    Outcome::Written { entry, seq } => (entry.clone(), Provenance::Logged(*seq)),
                    _ => merged.ok_or(storage::Error::Stopped)?,
                };
                let op = if entry.value.is_some() { "PUT" } else { "DELETE" };
                tracing::debug!(event = "write", op, key = entry.key, stamp = %entry.stamp, bytes = entry.size(), "stored a write");
                let waiter = acks.clone().map(|(acks, level)| Waiter {
                    index,
                    version: view.version(),
                    acks,
                    is_urgent: level == Consistency::All,
                });
                replica.distribute(&view, &entry, provenance, waiter.as_ref());
                entries.push((entry, provenance, outcome));
            }
            Ok(Stored { view, entries })
        };
        self.replica.store.submit(
            changes,
            durability,
            Box::new(move |outcomes| drop(sender.send(outcomes.and_then(send)))),
        )?;
        stored.await.map_err(|_| storage::Error::Stopped)?
    }
}

pub(super) fn written(entry: Entry, outcome: &Outcome) -> Written {
    Written { stamp: entry.stamp, applied: matches!(outcome, Outcome::Written { .. } | Outcome::Applied) }
}

fn merged_entry(change: &Change) -> Option<(Entry, Provenance)> {
    match change {
        Change::Merge { entry, source: Source::Shipped(origin) } => {
            Some((entry.clone(), Provenance::Resent(origin.seq)))
        }
        Change::Merge { entry, .. } => Some((entry.clone(), Provenance::Imported)),
        _ => None,
    }
}

//! A group of writes at the owner that stamps them: admitted, logged, and queued for the other replicas.
//!
//! At `one` that is all. At `quorum` and `all`, `quorum_write` then waits for their answers.

use understudy_cluster::{Entry, Partition, Stamp, api::PlainLevel};

use super::{
    Coordinator, commit::log_and_push, limits::Room, routing::Purpose, storage_error, votes::Shortfall, write::Settle,
};
use crate::{
    replication::rpc::{
        Refusal,
        messages::{Write, Written},
    },
    storage::{Change, MergeSource, Resolution},
};

/// A write that this node has taken.
pub(super) struct Admitted<'a> {
    /// In its group.
    pub place: usize,
    pub write: &'a Write,
    pub above: Option<Stamp>,
}

impl From<Entry> for Write {
    fn from(Entry { key, stamp, value, expires_at, lineage }: Entry) -> Self {
        Self { key, value, expires_at, stamp: Some(stamp), lineage, above: None }
    }
}

impl Admitted<'_> {
    pub fn partition(&self) -> Partition {
        Partition::of(&self.write.key)
    }

    pub fn change(&self, level: PlainLevel) -> Change {
        if let Some(stamp) = &self.write.stamp {
            return Change::Merge { entry: self.entry(stamp), source: MergeSource::Imported };
        }
        let (Write { key, value, expires_at, .. }, above) = (self.write.clone(), self.above.clone());
        Change::Write { key, value, expires_at, above, is_vote: level != PlainLevel::One }
    }

    pub fn entry(&self, stamp: &Stamp) -> Entry {
        let Write { key, value, expires_at, lineage, .. } = self.write.clone();
        Entry { key, stamp: stamp.clone(), value, expires_at, lineage: lineage.filter(|_| self.write.stamp.is_some()) }
    }

    /// `outcome` is that of `change`.
    pub fn written(&self, outcome: &Resolution) -> Option<Written> {
        match outcome {
            Resolution::Written { stamp, .. } => Some(Written { stamp: stamp.clone(), applied: true }),
            _ => Some(Written { stamp: self.write.stamp.clone()?, applied: *outcome == Resolution::Applied }),
        }
    }
}

impl Coordinator {
    /// Declines the writes of partitions that this node does not serve. With `last_resort`, owning them is enough.
    pub(super) async fn write_as_owner(
        &self,
        writes: Vec<&Write>,
        level: PlainLevel,
        last_resort: bool,
        settle: &Settle<'_>,
    ) -> Result<(), Refusal> {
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
        let admit = |(place, write): (_, _)| Admitted { place, write, above: Option::clone(&write.above) };
        let mut writes: Vec<_> = writes.into_iter().enumerate().map(admit).collect();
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
        writes.retain(|it| {
            let has_room = || room.check(it.partition(), level).map_err(|error| settle(it.place, Err(error))).is_ok();
            accepted.contains(it.partition()) && (it.write.value.is_none() || has_room())
        });
        match level {
            _ if writes.is_empty() => {}
            PlainLevel::One => self.write_at_one(writes, settle).await,
            level => self.write_to_quorum(writes, level, settle).await,
        }
        Ok(())
    }

    async fn write_at_one(&self, writes: Vec<Admitted<'_>>, settle: &Settle<'_>) {
        let level = PlainLevel::One;
        let changes = writes.iter().map(|write| write.change(level)).collect();
        let (outcomes, view) = match log_and_push(&self.replica, changes, None).await {
            Ok(stored) => stored,
            Err(error) => return writes.iter().for_each(|write| settle(write.place, Err(storage_error(&error)))),
        };
        for (write, outcome) in writes.iter().zip(&outcomes) {
            // A node that lost the partition meanwhile may be removed before it has handed the write over.
            let written = write.written(outcome).filter(|_| view.status.held.contains(write.partition()));
            settle(
                write.place,
                written.ok_or_else(|| Shortfall::unheard(&view.ring, write.partition(), level).of_write(level)),
            );
        }
    }
}

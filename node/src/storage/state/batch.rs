//! Stages changes to the state and commits them atomically. Reads through a batch see its uncommitted changes.

use std::collections::HashMap;

use understudy_cluster::{Entry, Partition, Stamp, Version};

use super::State;
use crate::storage::{error::Result, wal::record::Record};

pub struct WriteBatch<'a> {
    state: &'a State,
    /// The changes of pending batches that will commit before this one, newest first.
    earlier: Vec<&'a StagedChanges>,
    own: StagedChanges,
    /// False if the state has no promises at all, which saves a lookup for each key.
    has_promises: bool,
}

/// The changes that a batch has staged.
pub(crate) struct StagedChanges {
    pub(super) staged: Vec<Staged>,
    /// Where each key is in `staged`.
    places: HashMap<String, usize>,
    pub(super) horizon: u64,
    pub(super) watermarks: Vec<(Partition, u64)>,
}

pub(crate) struct Staged {
    pub key: String,
    pub before: Option<Version>,
    pub after: Option<Version>,
    /// The full entry for `after`, if this batch or a pending earlier one stored it.
    pub entry: Option<Entry>,
    pub promise: Option<Stamp>,
    pub has_new_promise: bool,
}

impl<'a> WriteBatch<'a> {
    pub(crate) fn new(state: &'a State, earlier: Vec<&'a StagedChanges>, expected_keys: usize) -> Self {
        let (staged, places) = (Vec::with_capacity(expected_keys), HashMap::with_capacity(expected_keys));
        let summary = state.summary();
        let horizon = earlier.first().map_or(summary.horizon, |newest| newest.horizon);
        let own = StagedChanges { staged, places, horizon, watermarks: Vec::new() };
        Self { state, earlier, own, has_promises: summary.ballots.promises().len() > 0 }
    }

    pub fn horizon(&self) -> u64 {
        self.own.horizon
    }

    pub fn get(&mut self, key: &str) -> Result<Option<&Version>> {
        Ok(self.stage(key)?.after.as_ref())
    }

    /// The key's full entry. Slower than `get`, which omits the value and the lineage.
    pub fn entry(&mut self, key: &str) -> Result<Option<Entry>> {
        match self.stage(key)? {
            Staged { after: None, .. } => Ok(None),
            Staged { entry: Some(entry), .. } => Ok(Some(entry.clone())),
            Staged { .. } => self.state.get(key),
        }
    }

    /// The key's version, and its outstanding promise if it has one.
    pub fn get_with_promise(&mut self, key: &str) -> Result<(Option<&Version>, Option<&Stamp>)> {
        let staged = self.stage(key)?;
        Ok((staged.after.as_ref(), staged.promise.as_ref()))
    }

    pub fn has_room_for_a_promise(&self) -> bool {
        !self.state.summary().ballots.is_full()
    }

    pub fn watermark(&self, partition: Partition) -> Option<u64> {
        let staged = self.earlier.iter().copied().chain([&self.own]).flat_map(|changes| &changes.watermarks);
        let staged = staged.filter(|(of, _)| *of == partition).map(|(_, millis)| *millis);
        staged.max().max(self.state.summary().ballots.watermark(partition))
    }

    fn stage(&mut self, key: &str) -> Result<&mut Staged> {
        // Fast path: a key is usually written right after it is read.
        let StagedChanges { staged, places, .. } = &self.own;
        let last = staged.len().checked_sub(1).filter(|last| staged[*last].key == key);
        let place = last.or_else(|| places.get(key).copied()).unwrap_or(staged.len());
        if place == staged.len() {
            let unchanged = self.look_up(key)?;
            self.own.staged.push(unchanged);
            self.own.places.insert(key.into(), place);
        }
        Ok(&mut self.own.staged[place])
    }

    fn look_up(&self, key: &str) -> Result<Staged> {
        let (before, entry, promise) = match self.earlier.iter().find_map(|it| it.staged.get(*it.places.get(key)?)) {
            Some(Staged { after, entry, promise, .. }) => (after.clone(), entry.clone(), promise.clone()),
            None => {
                let promise = self.has_promises.then(|| self.state.summary().ballots.promise(key).cloned());
                (self.state.version(key)?, None, promise.flatten())
            }
        };
        Ok(Staged { key: key.into(), after: before.clone(), before, entry, promise, has_new_promise: false })
    }

    /// Stages `record` unconditionally: conflicts were resolved before the record was logged.
    pub fn apply(&mut self, record: Record) -> Result<()> {
        match record {
            Record::Store { entry, .. } => {
                let staged = self.stage(&entry.key)?;
                let ended = staged.promise.take_if(|promise| *promise <= entry.stamp);
                staged.has_new_promise |= ended.is_some();
                let ballot = if entry.lineage.is_some() { Some(&entry.stamp) } else { ended.as_ref() };
                let watermark = ballot.map(|ballot| (entry.partition(), ballot.millis));
                (staged.after, staged.entry) = (Some(entry.version()), Some(entry));
                self.own.watermarks.extend(watermark);
            }
            Record::Remove { key } => self.stage(&key)?.after = None,
            Record::Promise { key, ballot } => self.set_promise(&key, Some(ballot))?,
            Record::DropPromise { key } => self.set_promise(&key, None)?,
            Record::Watermark { partition, millis } => self.own.watermarks.push((partition, millis)),
            Record::Horizon { millis } => self.own.horizon = self.own.horizon.max(millis),
        }
        Ok(())
    }

    fn set_promise(&mut self, key: &str, ballot: Option<Stamp>) -> Result<()> {
        let staged = self.stage(key)?;
        (staged.promise, staged.has_new_promise) = (ballot, true);
        Ok(())
    }

    /// `applied` is the last log record that the state includes afterwards.
    pub fn commit(self, applied: u64) {
        self.state.commit(&self.own, applied);
    }

    pub(crate) fn into_changes(self) -> StagedChanges {
        self.own
    }
}

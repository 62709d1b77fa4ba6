//! Stages changes to the state and commits them atomically. Reads through a batch see its uncommitted changes.
//!
//! A promise that is not logged is the exception. It takes effect at once, since it must not wait for the sync of the
//! records around it. Promising early, or in vain, is always safe.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use understudy_cluster::{Entry, Partition, Stamp, Version};

use super::{State, ballots::Ceilings};
use crate::storage::{error::Result, wal::record::Record};

pub struct WriteBatch<'a> {
    state: &'a State,
    /// The changes of pending batches that will commit before this one, newest first.
    earlier: Vec<&'a StagedChanges>,
    own: StagedChanges,
    /// False while the state has no promises at all, which saves a lookup for each key.
    has_promises: bool,
}

/// The changes that a batch has staged.
pub(crate) struct StagedChanges {
    pub(super) staged: Vec<Staged>,
    /// Where each key is in `staged`.
    places: HashTable<usize>,
    pub(super) horizon: u64,
    pub(super) ceilings: Ceilings,
    pub(super) watermarks: Vec<(Partition, u64)>,
    /// In their order, each with its key's place.
    pub(super) promises: Vec<(usize, PromiseChange)>,
}

/// Neither touches a higher promise, which a later batch may have made in memory meanwhile.
pub(super) enum PromiseChange {
    Made(Stamp),
    Ended(Stamp),
}

pub(crate) struct Staged {
    pub key: String,
    pub hash: u64,
    pub before: Option<Version>,
    pub after: Option<Version>,
    /// The full entry for `after`, if this batch or a pending earlier one stored it.
    pub entry: Option<Entry>,
    promise: Option<Stamp>,
}

impl StagedChanges {
    fn place_of(&self, hash: u64, key: &str) -> Option<usize> {
        self.places.find(hash, |place| self.staged[*place].key == key).copied()
    }
}

impl<'a> WriteBatch<'a> {
    pub(crate) fn new(state: &'a State, earlier: Vec<&'a StagedChanges>, expected_keys: usize) -> Self {
        let (staged, places) = (Vec::with_capacity(expected_keys), HashTable::with_capacity(expected_keys));
        let summary = state.summary();
        let committed = (summary.horizon, summary.ballots.ceilings);
        let (horizon, ceilings) = earlier.first().map_or(committed, |newest| (newest.horizon, newest.ceilings));
        let own = StagedChanges { staged, places, horizon, ceilings, watermarks: Vec::new(), promises: Vec::new() };
        Self { state, earlier, own, has_promises: summary.ballots.promises().len() > 0 }
    }

    pub fn horizon(&self) -> u64 {
        self.own.horizon
    }

    pub fn ceilings(&self) -> Ceilings {
        self.own.ceilings
    }

    /// The own ceiling that a crash would leave at the least. A record of ceilings is always synced before it commits.
    pub fn ceiling_on_disk(&self) -> u64 {
        self.earlier
            .iter()
            .map(|pending| pending.ceilings.own)
            .fold(self.state.summary().ballots.ceilings.own, u64::min)
    }

    /// Includes keys whose promise this batch or a pending one ends.
    pub fn promised_keys(&self) -> Vec<String> {
        self.state.summary().ballots.promises().map(|(key, _)| key.clone()).collect()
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
        let place = self.place(key)?;
        Ok(&mut self.own.staged[place])
    }

    fn place(&mut self, key: &str) -> Result<usize> {
        // Fast path: a key is usually written right after it is read.
        if self.own.staged.last().is_some_and(|last| last.key == key) {
            return Ok(self.own.staged.len() - 1);
        }
        let hash = self.state.hasher.hash_one(key);
        if let Some(place) = self.own.place_of(hash, key) {
            return Ok(place);
        }
        let unchanged = self.look_up(hash, key)?;
        let StagedChanges { staged, places, .. } = &mut self.own;
        places.insert_unique(hash, staged.len(), |place| staged[*place].hash);
        staged.push(unchanged);
        Ok(staged.len() - 1)
    }

    fn look_up(&self, hash: u64, key: &str) -> Result<Staged> {
        let (before, entry, pending) = match self.earlier.iter().find_map(|it| it.staged.get(it.place_of(hash, key)?)) {
            Some(Staged { after, entry, promise, .. }) => (after.clone(), entry.clone(), promise.clone()),
            None => (self.state.version(key)?, None, None),
        };
        let promise = self.has_promises.then(|| self.state.summary().ballots.promise(key).cloned()).flatten();
        // A pending batch may have ended it.
        let promise = promise.filter(|promise| entry.as_ref().is_none_or(|entry| entry.stamp < *promise)).max(pending);
        Ok(Staged { key: key.into(), hash, after: before.clone(), before, entry, promise })
    }

    /// Stages `record` unconditionally: conflicts were resolved before the record was logged.
    pub fn apply(&mut self, record: Record) -> Result<()> {
        match record {
            Record::Store { entry, .. } => {
                let place = self.place(&entry.key)?;
                let staged = &mut self.own.staged[place];
                let ended = staged.promise.take_if(|promise| *promise <= entry.stamp);
                let ballot = if entry.lineage.is_some() { Some(&entry.stamp) } else { ended.as_ref() };
                self.own.watermarks.extend(ballot.map(|ballot| (entry.partition(), ballot.millis)));
                self.own.promises.extend(ended.map(|ballot| (place, PromiseChange::Ended(ballot))));
                (staged.after, staged.entry) = (Some(entry.version()), Some(entry));
            }
            Record::Remove { key } => self.stage(&key)?.after = None,
            Record::Promise { key, ballot } => {
                let place = self.place(&key)?;
                let promise = &mut self.own.staged[place].promise;
                *promise = promise.take().max(Some(ballot.clone()));
                self.own.promises.push((place, PromiseChange::Made(ballot)));
            }
            Record::DropPromise { key } => {
                let place = self.place(&key)?;
                let ended = self.own.staged[place].promise.take();
                self.own.promises.extend(ended.map(|ballot| (place, PromiseChange::Ended(ballot))));
            }
            Record::Watermark { partition, millis } => self.own.watermarks.push((partition, millis)),
            Record::Horizon { millis } => self.own.horizon = self.own.horizon.max(millis),
            Record::Ceilings(ceilings) => self.own.ceilings = ceilings,
        }
        Ok(())
    }

    pub fn promise_in_memory(&mut self, key: &str, ballot: Stamp) -> Result<()> {
        self.stage(key)?.promise = Some(ballot.clone());
        self.state.summary().ballots.set_promise(key, Some(ballot));
        self.has_promises = true;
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

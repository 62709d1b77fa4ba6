//! Changes to the state that see each other, and are stored together or not at all.

use std::collections::HashMap;

use understudy_cluster::{Entry, Version};

use super::State;
use crate::storage::{error::Result, wal::record::Record};

pub struct Batch<'a> {
    state: &'a State,
    staged: Vec<Staged>,
    /// Where each key is in `staged`.
    places: HashMap<String, usize>,
    horizon: u64,
}

pub(crate) struct Staged {
    pub key: String,
    pub before: Option<Version>,
    pub after: Option<Version>,
    /// The entry of `after`, if the batch has stored one.
    pub entry: Option<Entry>,
}

impl<'a> Batch<'a> {
    pub(crate) fn new(state: &'a State, expected_keys: usize) -> Self {
        let (staged, places) = (Vec::with_capacity(expected_keys), HashMap::with_capacity(expected_keys));
        Self { state, staged, places, horizon: state.summary().horizon }
    }

    pub fn horizon(&self) -> u64 {
        self.horizon
    }

    pub fn get(&mut self, key: &str) -> Result<Option<&Version>> {
        Ok(self.stage(key)?.after.as_ref())
    }

    fn stage(&mut self, key: &str) -> Result<&mut Staged> {
        // A key is mostly changed just after it was read.
        let last = self.staged.len().checked_sub(1).filter(|last| self.staged[*last].key == key);
        let place = last.or_else(|| self.places.get(key).copied()).unwrap_or(self.staged.len());
        if place == self.staged.len() {
            let before = self.state.version(key)?;
            self.staged.push(Staged { key: key.into(), after: before.clone(), before, entry: None });
            self.places.insert(key.into(), place);
        }
        Ok(&mut self.staged[place])
    }

    /// Records were resolved before they were logged, so applying one decides nothing.
    pub fn apply(&mut self, record: Record) -> Result<()> {
        match record {
            Record::Store { entry, .. } => {
                let staged = self.stage(&entry.key)?;
                (staged.after, staged.entry) = (Some(entry.version()), Some(entry));
            }
            Record::Remove { key } => self.stage(&key)?.after = None,
            Record::Horizon { millis } => self.horizon = self.horizon.max(millis),
        }
        Ok(())
    }

    /// `applied` is the last log record that the state includes afterwards.
    pub fn commit(self, applied: u64) {
        self.state.commit(&self.staged, applied, self.horizon);
    }
}

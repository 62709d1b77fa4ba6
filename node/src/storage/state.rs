//! The state: each key's present version, in a table that the snapshot and the log can always rebuild.
//!
//! Rows are `k` + key for an entry, `x` + time + key for an entry that is dead from that time on, and `s` + slot for
//! the summary.

use std::{
    collections::{BTreeMap, btree_map},
    io,
};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use understudy_cluster::{Entry, Partition};

use super::{
    disk::{Table, TableView},
    error::{Error, Result},
    record::{RawRecord, Record},
    summary::{Delta, Summary, Tally},
};

const ENTRY: u8 = b'k';
const DEAD: u8 = b'x';

pub struct State {
    table: Box<dyn Table>,
    summary: Mutex<Summary>,
}

impl State {
    pub fn open(table: Box<dyn Table>) -> Result<Self> {
        let summary = Summary::load(table.view().as_ref()).map_err(damaged)?.unwrap_or_default();
        Ok(Self { table, summary: Mutex::new(summary) })
    }

    pub fn table(&self) -> &dyn Table {
        self.table.as_ref()
    }

    pub fn summary(&self) -> MutexGuard<'_, Summary> {
        self.summary.lock()
    }

    pub fn get(&self, key: &str) -> Result<Option<Entry>> {
        let row_key = entry_key(key);
        let row = self.table.get(&row_key).map_err(damaged)?;
        row.map(|row| RawRecord::decode_row(row_key.slice(1..), row).map_err(damaged)).transpose()
    }

    pub fn view(&self) -> StateView {
        StateView(self.table.view())
    }

    /// Only one batch may be open at a time.
    pub fn batch(&self) -> Batch<'_> {
        Batch { state: self, staged: BTreeMap::new(), floor: self.summary().floor }
    }
}

/// The state at one instant.
pub struct StateView(Box<dyn TableView>);

impl StateView {
    pub fn summary(&self) -> Result<Summary> {
        Ok(Summary::load(self.0.as_ref()).map_err(damaged)?.unwrap_or_default())
    }

    /// The entries whose keys start with `prefix` and come after `after`, in order.
    pub fn entries(&self, prefix: &str, after: Option<&str>) -> impl Iterator<Item = Result<Entry>> {
        let wanted = entry_key(prefix);
        let past_after = after.map_or_else(Bytes::new, |after| [&entry_key(after)[..], &[0]].concat().into());
        let rows = self.0.scan(&past_after.max(wanted.clone()));
        rows.take_while(move |row| row.as_ref().map_or(true, |(key, _)| key.starts_with(&wanted))).map(|row| {
            let (key, row) = row.map_err(damaged)?;
            RawRecord::decode_row(key.slice(1..), row).map_err(damaged)
        })
    }

    /// The keys of tombstones and expired values with the time since which each is dead, from `after` up to `until_ms`.
    pub fn dead(&self, after: Option<&(u64, String)>, until_ms: u64) -> impl Iterator<Item = Result<(u64, String)>> {
        let first = after.map_or(vec![DEAD], |(since, key)| [&dead_key(*since, key)[..], &[0]].concat());
        let rows = self.0.scan(&first).map(|row| {
            let (row_key, _) = row.map_err(damaged)?;
            let parts = row_key.strip_prefix(&[DEAD]).and_then(<[u8]>::split_first_chunk);
            let (since, key) = parts.ok_or_else(|| damaged("an unknown row"))?;
            Ok((u64::from_be_bytes(*since), String::from_utf8(key.into()).map_err(damaged)?))
        });
        rows.take_while(move |row| row.as_ref().map_or(true, |(since, _)| *since <= until_ms))
    }
}

/// Changes that see each other, and are stored together or not at all.
pub struct Batch<'a> {
    state: &'a State,
    staged: BTreeMap<String, Staged>,
    floor: u64,
}

struct Staged {
    before: Option<Entry>,
    after: Option<Entry>,
}

impl Batch<'_> {
    pub fn floor(&self) -> u64 {
        self.floor
    }

    pub fn get(&mut self, key: &str) -> Result<Option<&Entry>> {
        Ok(self.stage(key.into())?.after.as_ref())
    }

    fn stage(&mut self, key: String) -> Result<&mut Staged> {
        Ok(match self.staged.entry(key) {
            btree_map::Entry::Occupied(staged) => staged.into_mut(),
            btree_map::Entry::Vacant(vacant) => {
                let before = self.state.get(vacant.key())?;
                vacant.insert(Staged { after: before.clone(), before })
            }
        })
    }

    /// Records were judged before they were logged, so applying one decides nothing.
    pub fn apply(&mut self, record: Record) -> Result<()> {
        match record {
            Record::Store { entry, .. } => {
                let staged = self.stage(entry.key.clone())?;
                staged.after = Some(entry);
            }
            Record::Remove { key } => self.stage(key)?.after = None,
            Record::Floor { millis } => self.floor = self.floor.max(millis),
        }
        Ok(())
    }

    /// `applied` is the last log record that the state includes afterwards.
    pub fn commit(self, applied: u64) -> Result<()> {
        let mut delta = Delta { applied, floor: self.floor, tallies: BTreeMap::new() };
        let mut rows = Vec::with_capacity(self.staged.len() + 1);
        for (key, Staged { before, after }) in
            self.staged.into_iter().filter(|(_, staged)| staged.before != staged.after)
        {
            let tally = delta.tallies.entry(Partition::of(&key)).or_default();
            before.iter().for_each(|entry| tally.subtract(Tally::of(entry)));
            after.iter().for_each(|entry| tally.add(Tally::of(entry)));
            let [was_dead, is_dead] = [&before, &after].map(|entry| entry.as_ref().and_then(Entry::dead_since));
            if was_dead != is_dead {
                rows.extend(was_dead.map(|since| (dead_key(since, &key), None)));
                rows.extend(is_dead.map(|since| (dead_key(since, &key), Some(Bytes::new()))));
            }
            rows.push((entry_key(&key), after.as_ref().map(RawRecord::encode_row)));
        }
        let (summary_key, summary_row) = self.state.summary().row_for(&delta);
        rows.push((summary_key, Some(summary_row)));
        self.state.table.write(rows).map_err(unwritable)?;
        self.state.summary().apply(&delta);
        Ok(())
    }
}

fn entry_key(key: &str) -> Bytes {
    [&[ENTRY], key.as_bytes()].concat().into()
}

fn dead_key(since: u64, key: &str) -> Bytes {
    [&[DEAD][..], &since.to_be_bytes(), key.as_bytes()].concat().into()
}

fn damaged(cause: impl ToString) -> Error {
    Error::StateDamaged(cause.to_string())
}

/// Final even on a full disk: fjall refuses every write after one has failed.
pub(super) fn unwritable(cause: io::Error) -> Error {
    Error::Io { action: "cannot write the state".into(), cause: cause.to_string() }
}

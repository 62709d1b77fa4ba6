//! A consistent view of the state, for scans: the table, overlaid with the layers that are not yet flushed to it.

use std::{cmp::Ordering, sync::Arc};

use bytes::Bytes;
use itertools::{
    EitherOrBoth::{Both, Left, Right},
    Itertools,
};
use understudy_cluster::{Entry, Partition, Version};

use super::{
    layer::{self, Layer},
    packed::Packed,
    rows::{DEAD, dead_key, entry_key},
    summary::Summary,
};
use crate::storage::{
    disk::TableView,
    error::{Result, damaged, unreadable},
    wal::record::RawRecord,
};

pub struct StateView {
    pub(crate) table: Box<dyn TableView>,
    pub(crate) layers: Vec<Arc<Layer>>,
    pub summary: Arc<Summary>,
}

impl Clone for StateView {
    fn clone(&self) -> Self {
        Self { table: self.table.duplicate(), layers: self.layers.clone(), summary: self.summary.clone() }
    }
}

/// An entry that is decoded only on demand. Otherwise a scan would spend most of its time decoding entries that it
/// skips.
pub struct Row(Place);

enum Place {
    Layer(Packed),
    Table { key: Bytes, row: Bytes },
}

impl Row {
    pub fn key(&self) -> Result<&str> {
        let key = match &self.0 {
            Place::Layer(packed) => packed.key(),
            Place::Table { key, .. } => &key[1..],
        };
        str::from_utf8(key).map_err(damaged)
    }

    pub fn partition(&self) -> Result<Partition> {
        self.key().map(Partition::of)
    }

    pub fn bytes(&self) -> usize {
        match &self.0 {
            Place::Layer(packed) => packed.bytes(),
            Place::Table { key, row } => key.len() + row.len(),
        }
    }

    pub fn version(&self) -> Result<Version> {
        match &self.0 {
            Place::Layer(packed) => Ok(packed.version().expect("removals make no rows")),
            Place::Table { .. } => Ok(self.entry()?.version()),
        }
    }

    pub fn entry(&self) -> Result<Entry> {
        match &self.0 {
            Place::Layer(packed) => Ok(packed.entry().expect("removals make no rows")),
            Place::Table { key, row } => RawRecord::decode_row(&key[1..], row.clone()).map_err(damaged),
        }
    }
}

impl StateView {
    pub fn get(&self, key: &str) -> Result<Option<Entry>> {
        if let Some(packed) =
            layer::entries(&self.layers, key.as_bytes()).next().filter(|it| it.key() == key.as_bytes())
        {
            return Ok(packed.entry());
        }
        let row = self.table.get(&entry_key(key)).map_err(unreadable)?;
        row.map(|row| RawRecord::decode_row(key.as_bytes(), row).map_err(damaged)).transpose()
    }

    /// The entries whose keys start with `prefix` and come after `after`, in order.
    pub fn entries(self, prefix: &str, after: Option<&str>) -> impl Iterator<Item = Result<Entry>> {
        self.rows(prefix, after).map(|row| row?.entry())
    }

    pub(crate) fn rows(self, prefix: &str, after: Option<&str>) -> impl Iterator<Item = Result<Row>> {
        let (wanted, prefix) = (entry_key(prefix), prefix.to_owned());
        let past_after = after.map_or_else(Vec::new, |after| [&entry_key(after)[..], &[0]].concat());
        let first = past_after.max(wanted.clone());
        let changes = layer::entries(&self.layers, &first[1..]);
        let changes = changes.take_while(move |packed| packed.key().starts_with(prefix.as_bytes()));
        let rows = self.table.scan(&first);
        let rows = rows.take_while(move |row| row.as_ref().map_or(true, |(key, _)| key.starts_with(&wanted)));
        let merged = changes.merge_join_by(rows, |new, old| {
            old.as_ref().map_or(Ordering::Greater, |(key, _)| new.key().cmp(&key[1..]))
        });
        merged.filter_map(|pair| match pair {
            Left(packed) | Both(packed, _) => (!packed.is_absent()).then_some(Ok(Row(Place::Layer(packed)))),
            Right(row) => Some(row.map(|(key, row)| Row(Place::Table { key, row })).map_err(unreadable)),
        })
    }

    /// Scans the index of dead entries (tombstones and expired values) from `after` up to `until_ms`. Yields the time
    /// at which each entry died, and its key.
    pub fn dead(self, after: Option<&(u64, String)>, until_ms: u64) -> impl Iterator<Item = Result<(u64, String)>> {
        let first = after.map_or(vec![DEAD], |(since, key)| [&dead_key(*since, key)[..], &[0]].concat());
        let merged = layer::deaths(&self.layers, &first).merge_join_by(self.table.scan(&first), |(new, _), old| {
            old.as_ref().map_or(Ordering::Greater, |(key, _)| new.cmp(key))
        });
        let row_keys = merged.filter_map(|pair| match pair {
            Left((key, is_there)) | Both((key, is_there), _) => is_there.then_some(Ok(key)),
            Right(row) => Some(row.map(|(key, _)| key)),
        });
        let rows = row_keys.map(|row_key| {
            let row_key = row_key.map_err(unreadable)?;
            let parts = row_key.strip_prefix(&[DEAD]).and_then(<[u8]>::split_first_chunk);
            let (since, key) = parts.ok_or_else(|| damaged("an unknown row"))?;
            Ok((u64::from_be_bytes(*since), String::from_utf8(key.into()).map_err(damaged)?))
        });
        rows.take_while(move |row| row.as_ref().map_or(true, |(since, _)| *since <= until_ms))
    }
}

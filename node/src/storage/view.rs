//! The state at one instant: the table, under the layers that it does not have yet.

use std::sync::Arc;

use understudy_cluster::Entry;

use super::{
    disk::{Rows, TableView},
    error::{Result, damaged},
    layer::Layer,
    record::RawRecord,
    rows::{DEAD, dead_key, entry_key},
    summary::Summary,
};

pub struct StateView {
    pub(super) table: Box<dyn TableView>,
    pub(super) layers: Vec<Arc<Layer>>,
    pub summary: Arc<Summary>,
}

impl StateView {
    fn scan(self, first: &[u8]) -> Rows {
        self.layers.iter().fold(self.table.scan(first), |older, layer| layer.over(older, first))
    }

    /// The entries whose keys start with `prefix` and come after `after`, in order.
    pub fn entries(self, prefix: &str, after: Option<&str>) -> impl Iterator<Item = Result<Entry>> {
        let wanted = entry_key(prefix);
        let past_after = after.map_or_else(Vec::new, |after| [&entry_key(after)[..], &[0]].concat());
        let rows = self.scan(&past_after.max(wanted.clone()));
        rows.take_while(move |row| row.as_ref().map_or(true, |(key, _)| key.starts_with(&wanted))).map(|row| {
            let (key, row) = row.map_err(damaged)?;
            RawRecord::decode_row(&key[1..], row).map_err(damaged)
        })
    }

    /// The keys of tombstones and expired values with the time since which each is dead, from `after` up to `until_ms`.
    pub fn dead(self, after: Option<&(u64, String)>, until_ms: u64) -> impl Iterator<Item = Result<(u64, String)>> {
        let first = after.map_or(vec![DEAD], |(since, key)| [&dead_key(*since, key)[..], &[0]].concat());
        let rows = self.scan(&first).map(|row| {
            let (row_key, _) = row.map_err(damaged)?;
            let parts = row_key.strip_prefix(&[DEAD]).and_then(<[u8]>::split_first_chunk);
            let (since, key) = parts.ok_or_else(|| damaged("an unknown row"))?;
            Ok((u64::from_be_bytes(*since), String::from_utf8(key.into()).map_err(damaged)?))
        });
        rows.take_while(move |row| row.as_ref().map_or(true, |(since, _)| *since <= until_ms))
    }
}

//! The keys of the table's rows: `k` + key for an entry, `x` + time + key for an entry that is dead from that time on,
//! and `s` for the summary.

use std::sync::Arc;

use bytes::Bytes;

use super::{
    layer::{self, Layer},
    summary::Summary,
};
use crate::storage::{disk::RowChange, wal::record::RawRecord};

const ENTRY: u8 = b'k';
pub(crate) const DEAD: u8 = b'x';
pub(crate) const SUMMARY: &[u8] = b"s";

pub(crate) fn entry_key(key: &str) -> Vec<u8> {
    [&[ENTRY], key.as_bytes()].concat()
}

pub(crate) fn dead_key(since: u64, key: &str) -> Vec<u8> {
    [&[DEAD][..], &since.to_be_bytes(), key.as_bytes()].concat()
}

/// What `layers`, which end in `summary`, change in the table, in the order of the rows.
pub(crate) fn changed_by(layers: &[Arc<Layer>], summary: &Summary) -> impl Iterator<Item = RowChange> {
    let entries = layer::entries(layers, &[]).map(|packed| {
        let row = packed.entry().map(|entry| RawRecord::without_key(&entry).to_row());
        ([&[ENTRY], packed.key()].concat().into(), row)
    });
    let deaths = layer::deaths(layers, &[]).map(|(key, is_there)| (key, is_there.then(Bytes::new)));
    entries.chain([(Bytes::from_static(SUMMARY), Some(summary.encode()))]).chain(deaths)
}

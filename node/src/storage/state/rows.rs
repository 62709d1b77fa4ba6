//! The table's row keys: `k` + key for an entry, `s` for the summary, and `x` + time + key for the index of dead
//! entries, where the time is when the entry was deleted or expires.

use std::sync::Arc;

use bytes::Bytes;

use super::{
    layer::{self, Layer},
    summary::Summary,
};
use crate::storage::{disk::RowChange, wal::record::row_of};

const ENTRY: u8 = b'k';
pub(crate) const DEAD: u8 = b'x';
pub(crate) const SUMMARY: &[u8] = b"s";

pub(crate) fn entry_key(key: &str) -> Vec<u8> {
    [&[ENTRY], key.as_bytes()].concat()
}

pub(crate) fn dead_key(since: u64, key: &str) -> Vec<u8> {
    [&[DEAD][..], &since.to_be_bytes(), key.as_bytes()].concat()
}

/// The rows to write for a flush of `layers`, in key order. `summary` must be as of the newest layer.
pub(crate) fn changed_by(layers: &[Arc<Layer>], summary: &Summary) -> impl Iterator<Item = RowChange> {
    let entries = layer::entries(layers, &[]).map(|packed| {
        let row = packed.entry().map(|entry| row_of(&entry));
        ([&[ENTRY], packed.key()].concat().into(), row)
    });
    let deaths = layer::deaths(layers, &[]).map(|(key, is_there)| (key, is_there.then(Bytes::new)));
    entries.chain([(Bytes::from_static(SUMMARY), Some(summary.encode()))]).chain(deaths)
}

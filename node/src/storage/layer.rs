//! What one epoch changed in the state. It never changes again, so views and the flush share it without a lock.

use std::{
    cmp::Ordering,
    collections::BTreeMap,
    mem,
    sync::{Arc, OnceLock},
};

use bytes::{BufMut, Bytes, BytesMut};
use itertools::{EitherOrBoth, Itertools};
use parking_lot::Mutex;

use super::{disk::Rows, packed::Packed, record::RawRecord, rows};

const CHUNK_BYTES: usize = 64 << 10;

/// `None` removes the row.
type RowChange = (Bytes, Option<Bytes>);

pub(super) struct Layer {
    pub epoch: u64,
    pub bytes: u64,
    /// Given up once the rows are made, so that the cache can write over them again.
    entries: Mutex<Vec<Packed>>,
    /// Rows of the index of dead entries, and whether each is there now.
    deaths: BTreeMap<Bytes, bool>,
    rows: OnceLock<Arc<Vec<RowChange>>>,
}

/// Gives many small rows one allocation.
#[derive(Default)]
struct Chunks(BytesMut);

impl Chunks {
    fn put(&mut self, length: usize, write: impl FnOnce(&mut BytesMut)) -> Bytes {
        if self.0.capacity() < length {
            self.0 = BytesMut::with_capacity(if length > CHUNK_BYTES / 8 { length } else { CHUNK_BYTES });
        }
        write(&mut self.0);
        self.0.split().freeze()
    }
}

impl Layer {
    pub fn new(epoch: u64, bytes: u64, entries: Vec<Packed>, deaths: BTreeMap<Bytes, bool>) -> Self {
        Self { epoch, bytes, entries: Mutex::new(entries), deaths, rows: OnceLock::new() }
    }

    /// In the order of their keys.
    fn rows(&self) -> &Arc<Vec<RowChange>> {
        self.rows.get_or_init(|| {
            let (mut keys, mut values) = (Chunks::default(), Chunks::default());
            let to_row = |packed: Packed| {
                let key = keys.put(1 + packed.key().len(), |to| {
                    to.put_u8(rows::ENTRY);
                    to.put_slice(packed.key());
                });
                let record = packed.entry().map(|entry| RawRecord::without_key(&entry));
                (key, record.map(|record| values.put(record.row_bytes(), |to| record.put_row(to))))
            };
            let mut rows: Vec<_> = mem::take(&mut *self.entries.lock()).into_iter().map(to_row).collect();
            rows.extend(self.deaths.iter().map(|(key, is_there)| (key.clone(), is_there.then(Bytes::new))));
            rows.sort_unstable_by(|left, right| left.0.cmp(&right.0));
            Arc::new(rows)
        })
    }

    /// The rows of `older`, which begin at `first`, as this layer changes them.
    pub fn over(&self, older: Rows, first: &[u8]) -> Rows {
        let rows = self.rows().clone();
        let start = rows.partition_point(|(key, _)| key[..] < *first);
        let newer = (start..rows.len()).map(move |index| rows[index].clone());
        let merged =
            newer.merge_join_by(older, |(key, _), old| old.as_ref().map_or(Ordering::Greater, |old| key.cmp(&old.0)));
        Box::new(merged.filter_map(|pair| match pair {
            EitherOrBoth::Left((key, row)) | EitherOrBoth::Both((key, row), _) => Some(Ok((key, row?))),
            EitherOrBoth::Right(old) => Some(old),
        }))
    }
}

/// The last change to each row in `layers`, which are oldest first, in the order of the keys.
pub(super) fn net_changes(layers: &[Arc<Layer>]) -> Vec<RowChange> {
    let mut changes: Vec<_> = layers.iter().rev().flat_map(|layer| layer.rows().iter().cloned()).collect();
    if layers.len() > 1 {
        changes.sort_by(|left, right| left.0.cmp(&right.0));
        changes.dedup_by(|older, newer| older.0 == newer.0);
    }
    changes
}

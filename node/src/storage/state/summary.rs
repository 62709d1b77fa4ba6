//! The summary: each partition's totals, the last applied record, the GC horizon and the ballots. Every commit updates
//! the summary, and every flush persists it along with the entries.
//!
//! Its row is `format u32, applied u64, horizon u64`, then `partition u16` and a tally for each partition that has
//! entries. With ballots the format is 2, and their records precede the tallies, prefixed by their length as a `u32`.
//! With ceilings among those records it is 3.

use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use understudy_cluster::{PARTITIONS, Partition, PartitionSet, Version};

use super::ballots::Ballots;
use crate::storage::wal::record::{RawRecord, Record};

/// The format of the whole table. Recovery rebuilds a table whose format is unknown.
const FORMAT_WITH_CEILINGS: u32 = 3;
const FORMAT: u32 = 2;
const FORMAT_WITHOUT_BALLOTS: u32 = 1;
const ROW_ITEM_BYTES: usize = 34;

/// Totals over a set of entries. The sums wrap, so a tally can also represent the difference between two tallies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// The sum of the entries' fingerprints. Replicas with the same entries have the same digest.
    pub digest: u64,
    pub values: u64,
    pub tombstones: u64,
    pub bytes: u64,
}

impl Tally {
    pub fn of(version: &Version) -> Self {
        let (values, tombstones) = if version.is_tombstone { (0, 1) } else { (1, 0) };
        Self { digest: version.fingerprint, values, tombstones, bytes: version.size as u64 }
    }

    pub fn sum(tallies: &[Tally]) -> Self {
        tallies.iter().copied().fold(Self::default(), Self::plus)
    }

    pub fn plus(mut self, other: Tally) -> Self {
        self.add(other);
        self
    }

    pub fn add(&mut self, other: Tally) {
        self.combine(other, u64::wrapping_add);
    }

    pub fn subtract(&mut self, other: Tally) {
        self.combine(other, u64::wrapping_sub);
    }

    fn combine(&mut self, other: Tally, operation: fn(u64, u64) -> u64) {
        self.digest = operation(self.digest, other.digest);
        self.values = operation(self.values, other.values);
        self.tombstones = operation(self.tombstones, other.tombstones);
        self.bytes = operation(self.bytes, other.bytes);
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Summary {
    /// The last log record that the state includes.
    pub applied: u64,
    /// Tombstones up to this time may have been purged.
    pub horizon: u64,
    pub tallies: Vec<Tally>,
    pub ballots: Ballots,
    /// Kept in memory only.
    pub(crate) ranges: RangeChanges,
}

/// The net change to each key range since `State::count_changes_by_range`. A snapshot uses these to verify its parts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct RangeChanges {
    /// The last key of each range, except for the final range, which is unbounded.
    ends: Arc<[String]>,
    pub changes: Vec<Tally>,
}

impl RangeChanges {
    pub fn new(ends: Arc<[String]>) -> Self {
        Self { changes: vec![Tally::default(); ends.len() + 1], ends }
    }

    pub fn index_of(&self, key: &str) -> usize {
        self.ends.partition_point(|end| end.as_str() < key)
    }
}

impl Default for Summary {
    fn default() -> Self {
        let (tallies, ranges) = (vec![Tally::default(); PARTITIONS], RangeChanges::new(Arc::default()));
        Self { applied: 0, horizon: 0, tallies, ballots: Ballots::default(), ranges }
    }
}

impl Summary {
    pub fn total(&self) -> Tally {
        Tally::sum(&self.tallies)
    }

    pub(super) fn note_change(&mut self, key: &str, before: Option<&Version>, after: Option<&Version>) {
        let mut change = after.map(Tally::of).unwrap_or_default();
        change.subtract(before.map(Tally::of).unwrap_or_default());
        self.tallies[Partition::of(key).index()].add(change);
        let range = self.ranges.index_of(key);
        self.ranges.changes[range].add(change);
    }

    pub fn occupied(&self) -> PartitionSet {
        Partition::all().filter(|partition| self.tallies[partition.index()] != Tally::default()).collect()
    }

    pub(crate) fn encode(&self) -> Bytes {
        let mut row = if self.ballots.has_ceilings() { FORMAT_WITH_CEILINGS } else { FORMAT }.to_le_bytes().to_vec();
        [self.applied, self.horizon].into_iter().for_each(|number| row.put_u64_le(number));
        let mut records = Vec::new();
        self.ballots.records().for_each(|record| record.append_to(&mut records));
        row.put_u32_le(records.len() as u32);
        row.put_slice(&records);
        for partition in self.occupied().iter() {
            let Tally { digest, values, tombstones, bytes } = self.tallies[partition.index()];
            row.put_u16_le(partition.index() as u16);
            [digest, values, tombstones, bytes].into_iter().for_each(|sum| row.put_u64_le(sum));
        }
        row.into()
    }

    pub(crate) fn decode(mut row: Bytes) -> Option<Self> {
        let format = row
            .try_get_u32_le()
            .ok()
            .filter(|format| (FORMAT_WITHOUT_BALLOTS..=FORMAT_WITH_CEILINGS).contains(format))?;
        let (applied, horizon) = (row.try_get_u64_le().ok()?, row.try_get_u64_le().ok()?);
        let mut summary = Self { applied, horizon, ..Self::default() };
        if format >= FORMAT {
            let length = row.try_get_u32_le().ok()? as usize;
            let mut records = (length <= row.len()).then(|| row.split_to(length))?;
            while records.has_remaining() {
                match RawRecord::take_from(&mut records).and_then(RawRecord::into_record).ok()? {
                    Record::Promise { key, ballot } => summary.ballots.set_promise(&key, Some(ballot)),
                    Record::Watermark { partition, millis } => summary.ballots.raise_watermark(partition, millis),
                    Record::Ceilings(ceilings) => summary.ballots.ceilings = ceilings,
                    _ => return None,
                }
            }
        }
        if !row.len().is_multiple_of(ROW_ITEM_BYTES) {
            return None;
        }
        while row.has_remaining() {
            let tally = summary.tallies.get_mut(usize::from(row.get_u16_le()))?;
            let [digest, values, tombstones, bytes] = std::array::from_fn(|_| row.get_u64_le());
            *tally = Tally { digest, values, tombstones, bytes };
        }
        Some(summary)
    }
}

//! Totals for each partition, kept up to date with every write and stored with it.
//!
//! Writing all 1,024 totals with each batch would cost more than the batch. A batch instead stores only its own
//! changes, in a ring of rows, and every 1,024th stores the totals. Each row is
//! `commit u64, applied u64, floor u64`, then `partition u16` and a tally for each partition in it.

use std::{collections::BTreeMap, io};

use bytes::{Buf, BufMut, Bytes};
use understudy_cluster::{Entry, PARTITIONS, Partition, PartitionSet};

use super::disk::TableView;

const RING_ROWS: u64 = 1024;
const ROW_HEADER_BYTES: usize = 24;
const ROW_ITEM_BYTES: usize = 34;

/// Sums wrap, so a tally also serves as a difference between two.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// The sum of the entries' fingerprints: equal on replicas that hold the same.
    pub digest: u64,
    pub values: u64,
    pub tombstones: u64,
    pub bytes: u64,
}

impl Tally {
    pub fn of(entry: &Entry) -> Self {
        let (values, tombstones) = if entry.value.is_some() { (1, 0) } else { (0, 1) };
        Self { digest: entry.fingerprint(), values, tombstones, bytes: entry.size() as u64 }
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
    pub floor: u64,
    pub tallies: Vec<Tally>,
    commits: u64,
}

/// What one batch changes in the summary.
pub struct Delta {
    pub applied: u64,
    pub floor: u64,
    pub tallies: BTreeMap<Partition, Tally>,
}

impl Default for Summary {
    fn default() -> Self {
        Self { applied: 0, floor: 0, tallies: vec![Tally::default(); PARTITIONS], commits: 0 }
    }
}

impl Summary {
    pub fn total(&self) -> Tally {
        let mut total = Tally::default();
        self.tallies.iter().for_each(|tally| total.add(*tally));
        total
    }

    pub fn occupied(&self) -> PartitionSet {
        Partition::all().filter(|partition| self.tallies[partition.index()] != Tally::default()).collect()
    }

    pub fn apply(&mut self, delta: &Delta) {
        (self.applied, self.floor, self.commits) = (delta.applied, delta.floor, self.commits + 1);
        delta.tallies.iter().for_each(|(partition, tally)| self.tallies[partition.index()].add(*tally));
    }

    /// The row to store with the batch that makes `delta`.
    pub(super) fn row_for(&self, delta: &Delta) -> (Bytes, Bytes) {
        let mut row = Vec::new();
        [self.commits, delta.applied, delta.floor].into_iter().for_each(|number| row.put_u64_le(number));
        let mut put = |partition: Partition, tally: &Tally| {
            row.put_u16_le(partition.index() as u16);
            [tally.digest, tally.values, tally.tombstones, tally.bytes].into_iter().for_each(|sum| row.put_u64_le(sum));
        };
        if self.commits.is_multiple_of(RING_ROWS) {
            let mut after = self.clone();
            after.apply(delta);
            after.occupied().iter().for_each(|partition| put(partition, &after.tallies[partition.index()]));
        } else {
            delta.tallies.iter().for_each(|(partition, tally)| put(*partition, tally));
        }
        (row_key(self.commits), row.into())
    }

    /// `None` for a table that was never written.
    pub(super) fn load(view: &dyn TableView) -> io::Result<Option<Self>> {
        let malformed = || io::Error::other("a summary row is malformed");
        let mut summary = Self::default();
        for slot in 0..RING_ROWS {
            let Some(mut row) = view.get(&row_key(slot))? else { break };
            if row.len().checked_sub(ROW_HEADER_BYTES).is_none_or(|items| items % ROW_ITEM_BYTES != 0) {
                return Err(malformed());
            }
            let commit = row.get_u64_le();
            if slot > 0 && commit != summary.commits {
                break;
            }
            (summary.commits, summary.applied, summary.floor) = (commit + 1, row.get_u64_le(), row.get_u64_le());
            while row.has_remaining() {
                let tally = summary.tallies.get_mut(usize::from(row.get_u16_le())).ok_or_else(malformed)?;
                let [digest, values, tombstones, bytes] = std::array::from_fn(|_| row.get_u64_le());
                tally.add(Tally { digest, values, tombstones, bytes });
            }
        }
        Ok((summary.commits > 0).then_some(summary))
    }
}

fn row_key(commit: u64) -> Bytes {
    let [high, low] = ((commit % RING_ROWS) as u16).to_be_bytes();
    Bytes::from(vec![b's', high, low])
}

//! The ballots that this replica has promised to linearizable rounds.
//!
//! A promise never expires: it lasts until the key stores an entry with a stamp at least as high. So promises exist
//! only for rounds in progress, and for abandoned rounds that nobody has finished yet.

use std::collections::BTreeMap;

use understudy_cluster::{Partition, Stamp};

use crate::storage::Record;

/// The memory limit for promises, beyond which new ones are refused. Enough for about 15,000 with short keys.
const MAX_BYTES: usize = 2 << 20;
const PROMISE_OVERHEAD_BYTES: usize = 128;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ballots {
    /// Each key's promised ballot, which is always above the stamp of the key's entry.
    promises: BTreeMap<String, Stamp>,
    bytes: usize,
    /// For each partition, the time of the highest ballot among stored entries and ended promises. A quorum write must
    /// be stamped above such a ballot even after a plain write has replaced the round's entry. Tracking this by
    /// partition rather than by key bounds the memory.
    watermarks: BTreeMap<Partition, u64>,
}

impl Ballots {
    pub fn promise(&self, key: &str) -> Option<&Stamp> {
        self.promises.get(key)
    }

    pub fn promises(&self) -> impl ExactSizeIterator<Item = (&String, &Stamp)> {
        self.promises.iter()
    }

    pub fn watermark(&self, partition: Partition) -> Option<u64> {
        self.watermarks.get(&partition).copied()
    }

    pub fn is_empty(&self) -> bool {
        self.promises.is_empty() && self.watermarks.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.bytes >= MAX_BYTES
    }

    pub(super) fn set_promise(&mut self, key: &str, ballot: Option<Stamp>) {
        let bytes = key.len() + PROMISE_OVERHEAD_BYTES;
        match ballot {
            Some(ballot) => self.bytes += self.promises.insert(key.into(), ballot).map_or(bytes, |_| 0),
            None => self.bytes -= self.promises.remove(key).map_or(0, |_| bytes),
        }
    }

    pub(super) fn raise_watermark(&mut self, partition: Partition, millis: u64) {
        let known = self.watermarks.entry(partition).or_default();
        *known = millis.max(*known);
    }

    /// The records from which these promises and watermarks can be restored.
    pub fn records(&self) -> impl Iterator<Item = Record> {
        let promises =
            self.promises().map(|(key, ballot)| Record::Promise { key: key.clone(), ballot: ballot.clone() });
        promises.chain(self.watermarks.iter().map(|(&partition, &millis)| Record::Watermark { partition, millis }))
    }
}

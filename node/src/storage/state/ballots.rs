//! The ballots that this replica has promised to linearizable rounds.
//!
//! A promise never expires: it lasts until the key stores an entry with a stamp at least as high. So promises exist
//! only for rounds in progress, and for abandoned rounds that nobody has finished yet.
//!
//! Most promises are kept in memory alone. The [`Ceilings`] make that safe.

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
    pub ceilings: Ceilings,
}

/// Times, in milliseconds, that stand in for the promises which a crash would forget or has forgotten. A replica may
/// always promise more than it was asked, so one durable time can cover the ballots of all keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ceilings {
    /// Above every promise of this run that is not logged. Zero if there is none, as after a clean stop.
    pub own: u64,
    /// Every key counts as promised up to this time: it was the own ceiling of a run that crashed, here or on a peer.
    pub inherited: u64,
    /// A forgotten round may have ruled out any entry below this time, by an entry that this replica has yet to see.
    /// It is zero once that is settled.
    pub unsettled: u64,
}

impl Ceilings {
    /// For a run that begins.
    pub(in crate::storage) fn after_restart(self) -> Self {
        Self { own: 0, inherited: self.inherited.max(self.own), unsettled: self.unsettled.max(self.own) }
    }

    /// What a stamp must get above, if `stamp` is below the inherited ceiling.
    pub fn above(&self, stamp: &Stamp) -> Option<Stamp> {
        (stamp.millis < self.inherited).then(|| Stamp::ahead_of_clocks(self.inherited, stamp.node.clone()))
    }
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

    /// Whether a round may have ruled out the key's entry, which has this stamp. A quorum of such copies proves nothing.
    pub fn contests(&self, key: &str, stamp: &Stamp) -> bool {
        stamp.millis < self.ceilings.unsettled || self.promises.contains_key(key)
    }

    /// Whether only a version that knows ceilings may read this.
    pub fn has_ceilings(&self) -> bool {
        self.ceilings != Ceilings::default()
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

    /// The records from which these promises, watermarks and ceilings can be restored.
    pub fn records(&self) -> impl Iterator<Item = Record> {
        let promises =
            self.promises().map(|(key, ballot)| Record::Promise { key: key.clone(), ballot: ballot.clone() });
        let watermarks = self.watermarks.iter().map(|(&partition, &millis)| Record::Watermark { partition, millis });
        promises.chain(watermarks).chain(self.has_ceilings().then_some(Record::Ceilings(self.ceilings)))
    }
}

//! The acceptor's side of linearizable rounds, which follow Paxos, one key at a time.
//!
//! A round first asks each replica to promise its ballot, and then writes an entry stamped with that ballot. A replica
//! promises only a ballot above the key's current stamp and promise. Promises go through the writer, so they are logged
//! and ordered with the key's writes.

use understudy_cluster::{Entry, Partition, Stamp, Version, stamp::HybridClock};

use super::change::Resolution;
use crate::storage::{Record, error::Result, state::batch::WriteBatch};

#[derive(Clone, Debug)]
pub enum BallotChange {
    /// Promises `ballot`, unless the key has a stamp or promise at least as high. `is_forced` bypasses the limit on
    /// outstanding promises.
    Promise {
        key: String,
        ballot: Stamp,
        is_forced: bool,
    },
    /// Copies a promise from the peer from which this node is pulling the key's partition.
    Inherit {
        key: String,
        ballot: Stamp,
    },
    InheritWatermark {
        partition: Partition,
        millis: u64,
    },
    /// Drops the promise of a key whose partition has moved to other nodes.
    Drop {
        key: String,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Promised {
    pub ballot: Stamp,
    pub held: Option<Version>,
    pub horizon: u64,
}

impl BallotChange {
    pub(super) fn key(&self) -> Option<&str> {
        match self {
            Self::Promise { key, .. } | Self::Inherit { key, .. } | Self::Drop { key } => Some(key),
            Self::InheritWatermark { .. } => None,
        }
    }

    pub(super) fn resolve(
        self,
        batch: &mut WriteBatch,
        clock: &mut HybridClock,
        now_ms: u64,
    ) -> Result<(Resolution, Option<Record>)> {
        let horizon = batch.horizon();
        let applied = |record| (Resolution::Applied, Some(record));
        Ok(match self {
            Self::Promise { key, ballot, is_forced } => {
                clock.observe(now_ms, &ballot);
                let purged = Stamp { millis: horizon, counter: u32::MAX, ..ballot.clone() };
                let highest = highest_stamp(batch, &key)?.cloned().max(Some(purged));
                // Compare without the node id: a key's version omits the node, and versions must strictly increase.
                match highest.filter(|highest| highest.time() >= ballot.time()) {
                    Some(by) => (Resolution::Superseded { by }, None),
                    None => promise(batch, key, ballot, is_forced)?,
                }
            }
            Self::Inherit { key, ballot } if highest_stamp(batch, &key)? < Some(&ballot) => {
                applied(Record::Promise { key, ballot })
            }
            Self::InheritWatermark { partition, millis } if batch.watermark(partition) < Some(millis) => {
                applied(Record::Watermark { partition, millis })
            }
            Self::Drop { key } if batch.get_with_promise(&key)?.1.is_some() => applied(Record::DropPromise { key }),
            Self::Inherit { .. } | Self::InheritWatermark { .. } | Self::Drop { .. } => (Resolution::Unchanged, None),
        })
    }
}

fn promise(
    batch: &mut WriteBatch,
    key: String,
    ballot: Stamp,
    is_forced: bool,
) -> Result<(Resolution, Option<Record>)> {
    let (horizon, has_room) = (batch.horizon(), is_forced || batch.has_room_for_a_promise());
    let (held, earlier) = batch.get_with_promise(&key)?;
    if !has_room && earlier.is_none() {
        return Ok((Resolution::TooManyPromises, None));
    }
    let promised = Promised { ballot: ballot.clone(), held: held.cloned(), horizon };
    Ok((Resolution::Promised(promised), Some(Record::Promise { key, ballot })))
}

/// The key's promised ballot if it has one, and otherwise the stamp of its entry.
pub(super) fn highest_stamp<'a>(batch: &'a mut WriteBatch, key: &str) -> Result<Option<&'a Stamp>> {
    let (held, promise) = batch.get_with_promise(key)?;
    Ok(promise.or(held.map(|held| &held.stamp)))
}

/// If this replica has promised or accepted a ballot that outranks `entry`, returns the stamp that a retry must exceed.
///
/// This replica must then not count towards the write's quorum, because that ballot's round may have missed `entry` and
/// could overwrite it with an older value.
pub(super) fn ballot_above(batch: &mut WriteBatch, entry: &Entry) -> Result<Option<Stamp>> {
    let (held, promise) = batch.get_with_promise(&entry.key)?;
    let is_its_own = |promise: &Stamp| *promise == entry.stamp && entry.lineage.is_some();
    if let Some(promise) = promise.filter(|promise| **promise >= entry.stamp && !is_its_own(promise)) {
        return Ok(Some(promise.clone()));
    }
    let Some(held) = held.filter(|held| entry.precedence_over(held).is_lt()).cloned() else { return Ok(None) };
    // A plain write may have replaced a round's entry. The plain write's stamp is then above that round's ballot.
    let may_hide_a_ballot = || batch.watermark(entry.partition()).is_some_and(|millis| millis >= entry.stamp.millis);
    Ok((held.has_lineage || may_hide_a_ballot()).then_some(held.stamp))
}

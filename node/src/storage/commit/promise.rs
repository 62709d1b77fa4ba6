//! A replica's part in linearizable rounds, as steps of the writer: what it promises, and what it then accepts.

use understudy_cluster::{Entry, Partition, Stamp, Version, stamp::HybridClock};

use super::change::Outcome;
use crate::storage::{Record, error::Result, state::batch::Batch};

#[derive(Clone, Debug)]
pub enum BallotChange {
    /// Promises a ballot, unless something as high is known. A forced one is taken even if the table is full.
    Promise {
        key: String,
        ballot: Stamp,
        is_forced: bool,
    },
    /// Takes over a promise of a peer from which this node pulls the partition.
    Inherit {
        key: String,
        ballot: Stamp,
    },
    InheritWatermark {
        partition: Partition,
        millis: u64,
    },
    /// For a partition that has moved away.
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
        batch: &mut Batch,
        clock: &mut HybridClock,
        now_ms: u64,
    ) -> Result<(Outcome, Option<Record>)> {
        let horizon = batch.horizon();
        let applied = |record| (Outcome::Applied, Some(record));
        Ok(match self {
            Self::Promise { key, ballot, is_forced } => {
                clock.observe(now_ms, &ballot);
                let purged = Stamp { millis: horizon, counter: u32::MAX, ..ballot.clone() };
                let highest = highest_stamp(batch, &key)?.cloned().max(Some(purged));
                // By time alone, since a version does not say which node wrote it, and versions must rise.
                match highest.filter(|highest| highest.time() >= ballot.time()) {
                    Some(by) => (Outcome::Superseded { by }, None),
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
            Self::Inherit { .. } | Self::InheritWatermark { .. } | Self::Drop { .. } => (Outcome::Unchanged, None),
        })
    }
}

fn promise(batch: &mut Batch, key: String, ballot: Stamp, is_forced: bool) -> Result<(Outcome, Option<Record>)> {
    let (horizon, has_room) = (batch.horizon(), is_forced || batch.has_room_for_a_promise());
    let (held, earlier) = batch.get_with_promise(&key)?;
    if !has_room && earlier.is_none() {
        return Ok((Outcome::TooManyPromises, None));
    }
    let promised = Promised { ballot: ballot.clone(), held: held.cloned(), horizon };
    Ok((Outcome::Promised(promised), Some(Record::Promise { key, ballot })))
}

/// The key's promise, or else its entry's stamp.
pub(super) fn highest_stamp<'a>(batch: &'a mut Batch, key: &str) -> Result<Option<&'a Stamp>> {
    let (held, promise) = batch.get_with_promise(key)?;
    Ok(promise.or(held.map(|held| &held.stamp)))
}

/// What `entry` must be stamped above, if this replica has promised or held a ballot that is not below it.
///
/// Such an entry does not count here. The round of that ballot may not have seen it, and can write an older value over it.
pub(super) fn ballot_above(batch: &mut Batch, entry: &Entry) -> Result<Option<Stamp>> {
    let (held, promise) = batch.get_with_promise(&entry.key)?;
    let is_its_own = |promise: &Stamp| *promise == entry.stamp && entry.lineage.is_some();
    if let Some(promise) = promise.filter(|promise| **promise >= entry.stamp && !is_its_own(promise)) {
        return Ok(Some(promise.clone()));
    }
    let Some(held) = held.filter(|held| entry.precedence_over(held).is_lt()).cloned() else { return Ok(None) };
    // A plain entry is above every ballot that it has replaced.
    let may_hide_a_ballot = || batch.watermark(entry.partition()).is_some_and(|millis| millis >= entry.stamp.millis);
    Ok((held.has_lineage || may_hide_a_ballot()).then_some(held.stamp))
}

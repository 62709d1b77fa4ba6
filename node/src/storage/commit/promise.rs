//! The acceptor's side of linearizable rounds, which follow Paxos, one key at a time.
//!
//! A round first asks each replica to promise its ballot, and then writes an entry stamped with that ballot. A replica
//! promises only a ballot above the key's current stamp and promise. Promises go through the writer, so they are ordered
//! with the key's writes, even with those that are still being synced.
//!
//! A promise below the replica's own ceiling needs no record, and so no sync. The writer keeps that ceiling ahead of the
//! clocks while there are rounds. A ballot that is too far ahead for that is logged, or one fast clock would lift every
//! key after a crash. For the same reason a ceiling that the clocks have fallen behind is dropped.

use understudy_cluster::{Entry, Partition, Stamp, Version, stamp::HybridClock};

use super::change::Resolution;
use crate::storage::{
    Record,
    error::Result,
    state::{ballots::Ceilings, batch::WriteBatch},
};

/// How far the own ceiling may be ahead of the members' clocks.
pub const CEILING_LEAD_MS: u64 = 1_000;
/// A proposer gets an entry up to this size along with its promise. For a larger one it must first wait for memory.
pub const SMALL_ENTRY_BYTES: usize = 4 << 10;

#[derive(Clone, Debug)]
pub enum BallotChange {
    /// Begins a round of this node's: draws a ballot above `above` and all that the key has here, and promises it.
    /// `is_forced` bypasses the limit on outstanding promises. Without `may_be_large`, a key whose entry is not small
    /// gets no promise, since that would hold up its reads while the round waits for memory.
    Draw {
        key: String,
        above: Option<Stamp>,
        is_forced: bool,
        may_be_large: bool,
    },
    /// Promises a peer's `ballot`, unless the key has a stamp or promise at least as high.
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
    /// Raises those two of the `Ceilings`. It is always logged, and pulls that were asked for earlier are repeated.
    InheritCeiling {
        inherited: u64,
        unsettled: u64,
    },
    /// This node has every entry that a round below this time has left anywhere.
    Settle {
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
    /// The entry of `held`, if it is small and this node has drawn the ballot.
    pub entry: Option<Entry>,
    pub horizon: u64,
    /// Neither the promise nor a ceiling above it is on disk yet.
    pub needs_sync: bool,
}

impl BallotChange {
    pub(super) fn key(&self) -> Option<&str> {
        match self {
            Self::Draw { key, .. } | Self::Promise { key, .. } | Self::Inherit { key, .. } | Self::Drop { key } => {
                Some(key)
            }
            Self::InheritWatermark { .. } | Self::InheritCeiling { .. } | Self::Settle { .. } => None,
        }
    }

    /// The own ceiling may be raised to `ceiling_limit`.
    pub(super) fn resolve(
        self,
        batch: &mut WriteBatch,
        clock: &mut HybridClock,
        now_ms: u64,
        ceiling_limit: u64,
    ) -> Result<(Resolution, Option<Record>)> {
        let (horizon, ceilings) = (batch.horizon(), batch.ceilings());
        let applied = |record| (Resolution::Applied, Some(record));
        Ok(match self {
            Self::Draw { key, above, is_forced, may_be_large } => {
                let bytes = batch.get(&key)?.map_or(0, |held| held.size);
                if bytes > SMALL_ENTRY_BYTES && !may_be_large {
                    return Ok((Resolution::Large { bytes }, None));
                }
                let mut ballot =
                    clock.issue(now_ms.max(horizon.saturating_add(1)), highest_stamp(batch, &key)?.max(above.as_ref()));
                ballot = ceilings.above(&ballot).unwrap_or(ballot);
                let entry = if bytes <= SMALL_ENTRY_BYTES { batch.entry(&key)? } else { None };
                promise(batch, key, ballot, entry, is_forced, ceiling_limit)?
            }
            Self::Promise { key, ballot, is_forced } => {
                clock.observe(now_ms, &ballot);
                let purged = Stamp { millis: horizon, counter: u32::MAX, ..ballot.clone() };
                let highest = highest_stamp(batch, &key)?.cloned().max(Some(purged)).max(ceilings.above(&ballot));
                // Compare without the node id: a key's version omits the node, and versions must strictly increase.
                match highest.filter(|highest| highest.time() >= ballot.time()) {
                    Some(by) => (Resolution::Superseded { by }, None),
                    None => promise(batch, key, ballot, None, is_forced, ceiling_limit)?,
                }
            }
            // Logged even if it is known, since that may be from memory alone.
            Self::Inherit { key, ballot } if batch.get(&key)?.is_none_or(|held| held.stamp < ballot) => {
                let ballot = highest_stamp(batch, &key)?.cloned().into_iter().fold(ballot, Stamp::max);
                applied(Record::Promise { key, ballot })
            }
            Self::InheritWatermark { partition, millis } if batch.watermark(partition) < Some(millis) => {
                applied(Record::Watermark { partition, millis })
            }
            Self::InheritCeiling { inherited, unsettled } => applied(Record::Ceilings(Ceilings {
                inherited: ceilings.inherited.max(inherited),
                unsettled: ceilings.unsettled.max(unsettled),
                ..ceilings
            })),
            Self::Settle { millis } if ceilings.unsettled <= millis => {
                applied(Record::Ceilings(Ceilings { unsettled: 0, ..ceilings }))
            }
            Self::Drop { key } if batch.get_with_promise(&key)?.1.is_some() => applied(Record::DropPromise { key }),
            Self::Inherit { .. } | Self::InheritWatermark { .. } | Self::Settle { .. } | Self::Drop { .. } => {
                (Resolution::Unchanged, None)
            }
        })
    }
}

fn promise(
    batch: &mut WriteBatch,
    key: String,
    ballot: Stamp,
    entry: Option<Entry>,
    is_forced: bool,
    ceiling_limit: u64,
) -> Result<(Resolution, Option<Record>)> {
    let (horizon, ceilings, has_room) =
        (batch.horizon(), batch.ceilings(), is_forced || batch.has_room_for_a_promise());
    let needs_sync = ballot.millis >= batch.ceiling_on_disk();
    let (held, earlier) = batch.get_with_promise(&key)?;
    if !has_room && earlier.is_none() {
        return Ok((Resolution::TooManyPromises, None));
    }
    let promised = Box::new(Promised { ballot: ballot.clone(), held: held.cloned(), entry, horizon, needs_sync });
    let record = if ballot.millis < ceilings.own.max(ceiling_limit) {
        let is_covered = ballot.millis < ceilings.own;
        batch.promise_in_memory(&key, ballot)?;
        (!is_covered).then_some(Record::Ceilings(Ceilings { own: ceiling_limit, ..ceilings }))
    } else {
        Some(Record::Promise { key, ballot })
    };
    Ok((Resolution::Promised(promised), record))
}

/// The record that raises the own ceiling ahead of need, if half of its lead is used up.
pub(super) fn renewed_ceiling(ceilings: Ceilings, ceiling_limit: u64) -> Option<Record> {
    let is_due = ceilings.own > 0 && ceilings.own.saturating_add(CEILING_LEAD_MS / 2) <= ceiling_limit;
    is_due.then_some(Record::Ceilings(Ceilings { own: ceiling_limit, ..ceilings }))
}

/// If the own ceiling is far above its limit, the records that log the promises which it stands for, and then drop it.
pub(super) fn dropped_ceiling(batch: &mut WriteBatch, ceiling_limit: u64) -> Result<Vec<Record>> {
    let (ceilings, mut records) = (batch.ceilings(), Vec::new());
    if ceilings.own > ceiling_limit.saturating_add(CEILING_LEAD_MS) {
        tracing::debug!(event = "ceiling_dropped", ceiling = ceilings.own, "logging the promises that were in memory");
        for key in batch.promised_keys() {
            let ballot = batch.get_with_promise(&key)?.1.cloned();
            records.extend(ballot.map(|ballot| Record::Promise { key, ballot }));
        }
        records.push(Record::Ceilings(Ceilings { own: 0, ..ceilings }));
    }
    Ok(records)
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
    let ceiling = batch.ceilings().above(&entry.stamp);
    let (held, promise) = batch.get_with_promise(&entry.key)?;
    if ceiling.is_some() {
        return Ok(ceiling.max(promise.or(held.map(|held| &held.stamp)).cloned()));
    }
    let is_its_own = |promise: &Stamp| *promise == entry.stamp && entry.lineage.is_some();
    if let Some(promise) = promise.filter(|promise| **promise >= entry.stamp && !is_its_own(promise)) {
        return Ok(Some(promise.clone()));
    }
    let Some(held) = held.filter(|held| entry.precedence_over(held).is_lt()).cloned() else { return Ok(None) };
    // A plain write may have replaced a round's entry. The plain write's stamp is then above that round's ballot.
    let may_hide_a_ballot = || batch.watermark(entry.partition()).is_some_and(|millis| millis >= entry.stamp.millis);
    Ok((held.has_lineage || may_hide_a_ballot()).then_some(held.stamp))
}

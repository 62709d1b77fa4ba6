//! The changes that callers can submit, and how the writer resolves each against the key's current version.
//!
//! A client's write gets a new stamp, higher than the key's current one. An entry from a peer keeps its stamp and is
//! stored only if it wins over the current version. The exception is an entry stamped at or below the **GC horizon**,
//! the time up to which tombstones may have been purged: storing that entry could resurrect a deleted key, so its
//! `MergeSource` decides whether it is accepted.

use std::cmp::Ordering;

use understudy_cluster::{Entry, Incarnation, PARTITIONS, Partition, Stamp, Value, Version, stamp::HybridClock};

use super::promise::{BallotChange, Promised, ballot_above, highest_stamp};
use crate::{
    clock::Clock,
    storage::{
        error::Result,
        room::Growth,
        state::batch::WriteBatch,
        wal::record::{Position, Record},
    },
};

#[derive(Clone, Debug)]
pub enum Change {
    /// A client's write. The writer gives it a stamp higher than both the key's current stamp and `above`.
    Write {
        key: String,
        value: Option<Value>,
        expires_at: Option<u64>,
        above: Option<Stamp>,
        /// This copy counts toward a quorum, so the stamp must be above the inherited ceiling too.
        is_vote: bool,
    },
    /// An entry that is already stamped. Conflicts are resolved by last-writer-wins.
    Merge {
        entry: Entry,
        source: MergeSource,
    },
    /// Removes the key from this node without leaving a tombstone, if its entry still has this fingerprint.
    Remove {
        key: String,
        fingerprint: u64,
    },
    /// Replaces an expired value with a tombstone of the same stamp, if the entry still has this fingerprint.
    Expire {
        key: String,
        fingerprint: u64,
    },
    RaiseHorizon {
        millis: u64,
    },
    /// The entry proposed by a linearizable round that this node coordinates. Rejected if the key has a higher promise
    /// or stamp here, or if the entry's stamp is below the GC horizon or the inherited ceiling.
    Accept {
        entry: Entry,
    },
    Ballot(BallotChange),
}

/// Where a merged entry comes from, which decides whether it could resurrect a key whose tombstone was purged.
#[derive(Clone, Copy, Debug)]
pub enum MergeSource {
    /// Pushed by the node that wrote the entry. The message may have been delayed for any length of time.
    Shipped(Position),
    /// Read from a peer's state at this node's request. `asked_at` was this node's last record when it sent the
    /// request.
    Pulled { asked_at: u64 },
    /// Supplied by an administrator, as in a restore, or by the first round of a purge. Accepted even if stamped at or
    /// below the GC horizon.
    Imported,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Resolution {
    Written {
        stamp: Stamp,
        seq: u64,
    },
    Applied,
    /// The store already had the entry, or there was nothing to do.
    Unchanged,
    Superseded {
        by: Stamp,
    },
    /// The pushed entry is below the ballot of a linearizable round. The entry was merged as usual, but this replica
    /// must not count towards the write's quorum.
    BelowBallot {
        by: Stamp,
    },
    /// The pushed entry is that of a round below the inherited ceiling, and was not stored.
    BelowCeiling {
        by: Stamp,
    },
    Promised(Box<Promised>),
    TooManyPromises,
    /// No ballot was drawn, because the key's entry has this size.
    Large {
        bytes: usize,
    },
    /// Rejected because the entry may be older than a purged tombstone, or was fetched before a ceiling was inherited.
    /// The caller can fetch the key again from a peer that still has it.
    Doubtful {
        horizon: u64,
    },
}

impl Change {
    pub(crate) fn key(&self) -> Option<&str> {
        match self {
            Change::Write { key, .. }
            | Change::Merge { entry: Entry { key, .. }, .. }
            | Change::Accept { entry: Entry { key, .. } }
            | Change::Remove { key, .. }
            | Change::Expire { key, .. } => Some(key),
            Change::Ballot(change) => change.key(),
            Change::RaiseHorizon { .. } => None,
        }
    }

    pub fn size(&self) -> usize {
        match self {
            Change::Write { key, value, .. } => key.len() + value.as_ref().map_or(0, |value| value.bytes().len()),
            Change::Merge { entry, .. } | Change::Accept { entry } => entry.size(),
            _ => self.key().map_or(0, str::len),
        }
    }

    pub(in crate::storage) fn growth(&self) -> Growth {
        match self {
            Change::Write { value: Some(_), .. } => Growth::NewValue,
            Change::Merge { entry: Entry { value: Some(_), lineage, .. }, source } => match source {
                MergeSource::Shipped(origin) if *origin == Position::WRITE_BACK || lineage.is_some() => {
                    Growth::ForReads
                }
                MergeSource::Shipped(_) | MergeSource::Pulled { .. } => Growth::Replica,
                MergeSource::Imported => Growth::NewValue,
            },
            Change::Accept { entry: Entry { value: Some(_), .. } } => Growth::ForReads,
            // A purge imports the tombstones that a replica lacks.
            Change::Merge { source: MergeSource::Imported, .. } => Growth::Upkeep,
            Change::Write { .. } | Change::Merge { .. } | Change::Accept { .. } => Growth::Tombstone,
            _ => Growth::Upkeep,
        }
    }
}

pub(crate) struct Resolver {
    clock: HybridClock,
    incarnation: Incarnation,
    /// The last record that removed a key, for each partition.
    last_removal: Vec<u64>,
    /// The last record by which a ceiling was inherited from a peer.
    last_fence: u64,
}

impl Resolver {
    pub fn new(clock: HybridClock, incarnation: Incarnation) -> Self {
        Self { clock, incarnation, last_removal: vec![0; PARTITIONS], last_fence: 0 }
    }

    /// Reads the wall clock once for a whole group of changes, and returns the time in milliseconds.
    pub fn read_clock(&mut self, wall_clock: &dyn Clock) -> u64 {
        let now = wall_clock.now();
        self.clock.note_wall_clock(now);
        now.as_millis() as u64
    }

    /// Returns the outcome of `change` and, if it modifies the store, the record to log as number `seq`.
    pub fn resolve(
        &mut self,
        change: Change,
        batch: &mut WriteBatch,
        seq: u64,
        now_ms: u64,
        ceiling_limit: u64,
    ) -> Result<(Resolution, Option<Record>)> {
        let (horizon, ceilings) = (batch.horizon(), batch.ceilings());
        Ok(match change {
            Change::Write { key, value, expires_at, above, is_vote } => {
                let held = highest_stamp(batch, &key)?;
                // Stamp above the horizon: another replica may still have a tombstone that this node has purged, and
                // the write must win there too.
                let mut stamp = self.clock.issue(now_ms.max(horizon.saturating_add(1)), held.max(above.as_ref()));
                stamp = ceilings.above(&stamp).filter(|_| is_vote).unwrap_or(stamp);
                if stamp.millis != now_ms {
                    stamp.counter = stamp.counter.saturating_add(self.run_offset());
                }
                self.written(Entry { key, stamp, value, expires_at, lineage: None }, seq)
            }
            Change::Accept { entry } => {
                match highest_stamp(batch, &entry.key)?.cloned().max(ceilings.above(&entry.stamp)) {
                    Some(by) if by > entry.stamp => (Resolution::Superseded { by }, None),
                    _ if entry.stamp.millis <= horizon => (Resolution::Doubtful { horizon }, None),
                    _ => self.written(entry, seq),
                }
            }
            Change::Ballot(change) => {
                if matches!(change, BallotChange::InheritCeiling { .. }) {
                    self.last_fence = seq;
                }
                change.resolve(batch, &mut self.clock, now_ms, ceiling_limit)?
            }
            Change::Merge { entry, source } => {
                self.clock.observe(now_ms, &entry.stamp);
                self.merge(entry, source, batch)?
            }
            Change::Remove { key, fingerprint }
                if batch.get(&key)?.is_some_and(|held| held.fingerprint == fingerprint) =>
            {
                self.last_removal[Partition::of(&key).index()] = seq;
                (Resolution::Applied, Some(Record::Remove { key }))
            }
            Change::Expire { key, fingerprint } => match batch.get(&key)?.filter(|it| it.fingerprint == fingerprint) {
                Some(held) => {
                    let entry = Entry { stamp: held.stamp.clone(), key, value: None, expires_at: None, lineage: None };
                    (Resolution::Applied, Some(Record::Store { entry, origin: None }))
                }
                None => (Resolution::Unchanged, None),
            },
            Change::RaiseHorizon { millis } if millis > horizon => {
                (Resolution::Applied, Some(Record::Horizon { millis }))
            }
            Change::Remove { .. } | Change::RaiseHorizon { .. } => (Resolution::Unchanged, None),
        })
    }

    fn merge(&self, entry: Entry, source: MergeSource, batch: &mut WriteBatch) -> Result<(Resolution, Option<Record>)> {
        let horizon = batch.horizon();
        let mut outcome = batch.get(&entry.key)?.map_or(Resolution::Applied, |held| resolve_conflict(&entry, held));
        if outcome == Resolution::Applied {
            // Winning over the current version does not prove that the entry is fresh: that version may itself have
            // arrived late, after a purge.
            if entry.stamp.millis <= horizon && self.may_be_stale(&entry, source) {
                return Ok((Resolution::Doubtful { horizon }, None));
            }
            // A member that settles its ceiling relies on this: no forgotten round's entry turns up here any more,
            // unless a peer has it in its store.
            match (batch.ceilings().above(&entry.stamp), source) {
                (Some(by), MergeSource::Shipped(_)) if entry.lineage.is_some() => {
                    return Ok((Resolution::BelowCeiling { by }, None));
                }
                (Some(_), MergeSource::Pulled { asked_at }) if asked_at < self.last_fence => {
                    return Ok((Resolution::Doubtful { horizon }, None));
                }
                _ => {}
            }
        }
        let origin = if let MergeSource::Shipped(origin) = source { Some(origin) } else { None };
        // A pull delivered this entry before the push did. Another replica may still have a newer tombstone that was
        // purged here, so tell the sender to restamp the write above the horizon.
        if outcome == Resolution::Unchanged && origin.is_some() && entry.stamp.millis <= horizon {
            outcome =
                Resolution::Superseded { by: Stamp { millis: horizon, counter: u32::MAX, ..entry.stamp.clone() } };
        }
        let is_applied = outcome == Resolution::Applied;
        if origin.is_some()
            && let Some(by) = ballot_above(batch, &entry)?
        {
            outcome = Resolution::BelowBallot { by };
        }
        Ok((outcome, is_applied.then_some(Record::Store { entry, origin })))
    }

    /// An offset for a stamp's counter that depends on this run of the process.
    ///
    /// A crash can lose a write that was already sent to a peer. If the write's stamp was derived from an earlier stamp
    /// rather than from the wall clock, the next run would issue the same stamp, and so the same version, for a
    /// different value.
    fn run_offset(&self) -> u32 {
        (self.incarnation.0 as u16).into()
    }

    fn written(&self, entry: Entry, seq: u64) -> (Resolution, Option<Record>) {
        let origin = Some(Position { incarnation: self.incarnation, seq });
        let op = if entry.value.is_some() { "PUT" } else { "DELETE" };
        tracing::debug!(event = "write", op, key = entry.key, stamp = %entry.stamp, bytes = entry.size(), "logged a write");
        (Resolution::Written { stamp: entry.stamp.clone(), seq }, Some(Record::Store { entry, origin }))
    }

    /// Whether `entry` could be older than a tombstone that this node has purged. A purge removes a tombstone only
    /// after every replica has stored it, so a pull requested after the removal cannot return an older version.
    fn may_be_stale(&self, entry: &Entry, source: MergeSource) -> bool {
        match source {
            MergeSource::Shipped(_) => true,
            MergeSource::Pulled { asked_at } => self.last_removal[entry.partition().index()] > asked_at,
            MergeSource::Imported => false,
        }
    }
}

fn resolve_conflict(incoming: &Entry, held: &Version) -> Resolution {
    let (winner, outcome) = match incoming.precedence_over(held) {
        Ordering::Equal => return Resolution::Unchanged,
        Ordering::Greater => ("incoming", Resolution::Applied),
        Ordering::Less => ("held", Resolution::Superseded { by: held.stamp.clone() }),
    };
    let reason = incoming.stamp.deciding_field(&held.stamp);
    tracing::debug!(event = "conflict", key = incoming.key, incoming = %incoming.stamp, held = %held.stamp, winner, reason, "resolved a conflict");
    outcome
}

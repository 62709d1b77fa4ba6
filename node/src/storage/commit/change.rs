//! What can be asked of the store, and how each request is resolved against what it holds.

use std::cmp::Ordering;

use understudy_cluster::{Entry, Incarnation, PARTITIONS, Partition, Stamp, Value, Version, stamp::HybridClock};

use super::promise::{BallotChange, Promised, ballot_above, highest_stamp};
use crate::{
    clock::Clock,
    storage::{
        error::Result,
        state::batch::Batch,
        wal::record::{Position, Record},
    },
};

#[derive(Clone, Debug)]
pub enum Change {
    /// A client's write, to be stamped above the version that it replaces and above `above`.
    Write {
        key: String,
        value: Option<Value>,
        expires_at: Option<u64>,
        above: Option<Stamp>,
    },
    /// An entry that has its stamp already. The last writer wins.
    Merge {
        entry: Entry,
        source: Source,
    },
    /// Takes the key off this node, unless it has changed since it had this fingerprint.
    Remove {
        key: String,
        fingerprint: u64,
    },
    /// Replaces an expired value by a tombstone with the same stamp, unless it has changed since it had this fingerprint.
    Expire {
        key: String,
        fingerprint: u64,
    },
    RaiseHorizon {
        millis: u64,
    },
    /// The entry of this node's own linearizable round. It is stored only if nothing higher is known here.
    Accept {
        entry: Entry,
    },
    Ballot(BallotChange),
}

/// Where a merged entry comes from, which decides whether it could bring back a key whose tombstone was purged.
#[derive(Clone, Copy, Debug)]
pub enum Source {
    /// Pushed by the node that wrote it. It may have been under way for any length of time.
    Shipped(Position),
    /// Read from a peer's state at this node's request, which was sent when the log ended at `asked_at`.
    Pulled { asked_at: u64 },
    /// Given by an administrator, as in a restore. It is stored even if it is from before the GC horizon.
    Imported,
}

/// What a change adds to the data, which decides how full a disk still takes it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Growth {
    /// Such changes are what frees a full disk.
    None,
    /// A write-back, or a round's entry. Its key cannot be read until a majority has stored it.
    ForReads,
    NewValue,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Written {
        entry: Entry,
        seq: u64,
    },
    Applied,
    /// It was there already, or there was nothing to do.
    Unchanged,
    Superseded {
        by: Stamp,
    },
    /// A pushed entry met a linearizable round's ballot. It was resolved as any other, but must not count in a quorum.
    BelowBallot {
        by: Stamp,
    },
    Promised(Promised),
    TooManyPromises,
    /// It may be older than a tombstone that was purged. Whoever still holds it can be asked again.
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

    pub(crate) fn growth(&self) -> Growth {
        match self {
            Change::Write { value: Some(_), .. } => Growth::NewValue,
            Change::Merge { entry: Entry { value: Some(_), lineage, .. }, source } => match source {
                Source::Shipped(origin) if *origin == Position::WRITE_BACK || lineage.is_some() => Growth::ForReads,
                _ => Growth::NewValue,
            },
            Change::Accept { entry: Entry { value: Some(_), .. } } => Growth::ForReads,
            _ => Growth::None,
        }
    }
}

pub(crate) struct Resolver {
    clock: HybridClock,
    incarnation: Incarnation,
    /// The last record that removed a key, for each partition.
    last_removal: Vec<u64>,
}

impl Resolver {
    pub fn new(clock: HybridClock, incarnation: Incarnation) -> Self {
        Self { clock, incarnation, last_removal: vec![0; PARTITIONS] }
    }

    /// Returns the time for the changes of one group, in milliseconds.
    pub fn read_clock(&mut self, wall_clock: &dyn Clock) -> u64 {
        let now = wall_clock.now();
        self.clock.note_wall_clock(now);
        now.as_millis() as u64
    }

    /// The outcome of `change`, and the record to log as number `seq` if it changes anything.
    pub fn resolve(
        &mut self,
        change: Change,
        batch: &mut Batch,
        seq: u64,
        now_ms: u64,
    ) -> Result<(Outcome, Option<Record>)> {
        let horizon = batch.horizon();
        Ok(match change {
            Change::Write { key, value, expires_at, above } => {
                let held = highest_stamp(batch, &key)?;
                // A purged tombstone may linger on another replica, and the write must win there too.
                let mut stamp = self.clock.issue(now_ms.max(horizon.saturating_add(1)), held.max(above.as_ref()));
                if stamp.millis != now_ms {
                    stamp.counter = stamp.counter.saturating_add(self.run_offset());
                }
                self.written(Entry { key, stamp, value, expires_at, lineage: None }, seq)
            }
            Change::Accept { entry } => match highest_stamp(batch, &entry.key)? {
                Some(by) if *by > entry.stamp => (Outcome::Superseded { by: by.clone() }, None),
                _ if entry.stamp.millis <= horizon => (Outcome::Doubtful { horizon }, None),
                _ => self.written(entry, seq),
            },
            Change::Ballot(change) => change.resolve(batch, &mut self.clock, now_ms)?,
            Change::Merge { entry, source } => {
                self.clock.observe(now_ms, &entry.stamp);
                let mut outcome =
                    batch.get(&entry.key)?.map_or(Outcome::Applied, |held| resolve_conflict(&entry, held));
                // Beating what is held proves nothing, since that may itself have come late, after a purge.
                if outcome == Outcome::Applied && entry.stamp.millis <= horizon && self.may_be_stale(&entry, source) {
                    outcome = Outcome::Doubtful { horizon };
                }
                let origin = if let Source::Shipped(origin) = source { Some(origin) } else { None };
                // It was pulled before this push. A tombstone above it may linger elsewhere, so its writer must still
                // stamp it again.
                if outcome == Outcome::Unchanged && origin.is_some() && entry.stamp.millis <= horizon {
                    outcome =
                        Outcome::Superseded { by: Stamp { millis: horizon, counter: u32::MAX, ..entry.stamp.clone() } };
                }
                let is_applied = outcome == Outcome::Applied;
                if origin.is_some()
                    && !matches!(outcome, Outcome::Doubtful { .. })
                    && let Some(by) = ballot_above(batch, &entry)?
                {
                    outcome = Outcome::BelowBallot { by };
                }
                (outcome, is_applied.then_some(Record::Store { entry, origin }))
            }
            Change::Remove { key, fingerprint }
                if batch.get(&key)?.is_some_and(|held| held.fingerprint == fingerprint) =>
            {
                self.last_removal[Partition::of(&key).index()] = seq;
                (Outcome::Applied, Some(Record::Remove { key }))
            }
            Change::Expire { key, fingerprint } => match batch.get(&key)?.filter(|it| it.fingerprint == fingerprint) {
                Some(held) => {
                    let entry = Entry { stamp: held.stamp.clone(), key, value: None, expires_at: None, lineage: None };
                    (Outcome::Applied, Some(Record::Store { entry, origin: None }))
                }
                None => (Outcome::Unchanged, None),
            },
            Change::RaiseHorizon { millis } if millis > horizon => (Outcome::Applied, Some(Record::Horizon { millis })),
            Change::Remove { .. } | Change::RaiseHorizon { .. } => (Outcome::Unchanged, None),
        })
    }

    /// A crash can lose a write that a peer has been sent. If its stamp followed another stamp and not the wall clock,
    /// the next run would give the same one, and so the same version, to another value. Each run therefore adds a
    /// number of its own to such a stamp.
    fn run_offset(&self) -> u32 {
        (self.incarnation.0 as u16).into()
    }

    fn written(&self, entry: Entry, seq: u64) -> (Outcome, Option<Record>) {
        let origin = Some(Position { incarnation: self.incarnation, seq });
        (Outcome::Written { entry: entry.clone(), seq }, Some(Record::Store { entry, origin }))
    }

    /// A purge begins only once every replica holds the tombstone, so what is read from a peer after a purge cannot be
    /// older than that tombstone.
    fn may_be_stale(&self, entry: &Entry, source: Source) -> bool {
        match source {
            Source::Shipped(_) => true,
            Source::Pulled { asked_at } => self.last_removal[entry.partition().index()] > asked_at,
            Source::Imported => false,
        }
    }
}

fn resolve_conflict(incoming: &Entry, held: &Version) -> Outcome {
    let (winner, outcome) = match incoming.precedence_over(held) {
        Ordering::Equal => return Outcome::Unchanged,
        Ordering::Greater => ("incoming", Outcome::Applied),
        Ordering::Less => ("held", Outcome::Superseded { by: held.stamp.clone() }),
    };
    let reason = incoming.stamp.deciding_field(&held.stamp);
    tracing::debug!(event = "conflict", key = incoming.key, incoming = %incoming.stamp, held = %held.stamp, winner, reason, "resolved a conflict");
    outcome
}

//! The arithmetic of a volume's space: which changes still fit, and whether a snapshot does.
//!
//! An LSM tree frees the space of deleted keys only by writing the live ones again. So the data may take less than half
//! of the volume, and the rest is kept for that second copy. Kinds of change stop at different limits, so that a store
//! which refuses values can still log deletes, purge their tombstones, and merge.

use serde::{Deserialize, Serialize};

/// For the metadata that a flush writes beside its rows, and for the small files.
pub(in crate::storage) const MARGIN_BYTES: u64 = 1 << 20;
/// From this share of the volume on, the store reclaims space without waiting for the usual triggers.
const LOW_FROM: f64 = 0.76;
const FULL_FROM: f64 = 0.84;
/// How far one large change may go past its limit.
const OVERSHOOT: f64 = 0.06;
/// Tombstones that take less of the volume than this never hold a delete back.
const FEW_TOMBSTONES: f64 = 1.0 / 64.0;

/// What a change adds to the data. The later kinds are refused first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::storage) enum Growth {
    /// Purges and promises. They are never refused, because freeing space depends on them.
    Upkeep,
    Tombstone,
    /// A quorum read's write-back, or a linearizable round's entry. Reads of the key fail until a majority stores it.
    ForReads,
    /// A value that another member has taken. Members with equal volumes thus fill up with equal data.
    Replica,
    NewValue,
}

/// How short of space a member is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Pressure {
    #[default]
    None,
    Low,
    /// Changes have lately had to wait for space, so the cluster frees all that it can.
    Short,
    /// The shortage has lasted, and the member refuses values.
    Full,
}

/// All sizes are in bytes on disk.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::storage) struct Usage {
    /// The free space and the store's own files: the volume, less what other programs have taken.
    pub usable: u64,
    pub available: u64,
    /// Committed or queued, and not yet in the table.
    pub unflushed: u64,
    /// An estimate of the table after a full merge. It includes `tombstones`.
    pub live: u64,
    pub tombstones: u64,
    /// An estimate of the deleted rows that the table still holds.
    pub deleted: u64,
    /// The table and the log.
    pub essential: u64,
    /// No peer could refill this member, so it needs room for a snapshot too.
    pub is_only_copy: bool,
}

impl Usage {
    pub fn fits(&self, bytes: u64, growth: Growth) -> bool {
        let (limit, reserve) = match growth {
            Growth::Upkeep => return true,
            Growth::Tombstone => (0.90, 0),
            Growth::ForReads => (0.90, self.reserve() / 2),
            Growth::Replica => (0.87, self.reserve() / 4 * 3),
            Growth::NewValue => (FULL_FROM, self.reserve()),
        };
        let is_within = self.share(0) < limit && self.share(bytes) <= limit + OVERSHOOT;
        // Deleting a tiny key takes more space than it frees, until the purge. Deleting a large one always helps.
        let helps = growth == Growth::Tombstone && self.of_volume(self.tombstones) < FEW_TOMBSTONES;
        // A change is written to the log and to the table.
        (is_within || helps) && self.available >= reserve + MARGIN_BYTES + self.unflushed + 2 * bytes
    }

    /// Whether a delete that does not fit has only to wait for earlier tombstones to be purged.
    pub fn awaits_purge(&self, bytes: u64) -> bool {
        Self { tombstones: 0, ..*self }.fits(bytes, Growth::Tombstone)
    }

    /// At 1 the data has taken all the space that it may.
    pub fn fill_ratio(&self) -> f64 {
        self.share(0) / FULL_FROM
    }

    pub fn is_low(&self) -> bool {
        self.share(0) >= LOW_FROM || self.available < 2 * self.reserve() + self.unflushed
    }

    /// Whether the snapshot takes space that writes or a full merge need.
    pub fn must_drop_snapshot(&self, snapshot_bytes: u64) -> bool {
        match self.is_only_copy {
            true => self.available < self.reserve() / 2 + MARGIN_BYTES + self.unflushed,
            false => self.usable < self.essential + snapshot_bytes + self.live + 2 * self.reserve(),
        }
    }

    /// Whether a snapshot can be written now, at least for a while.
    pub fn fits_snapshot(&self) -> bool {
        self.available >= self.live + self.reserve()
    }

    /// Whether a new snapshot would fit, and stay.
    pub fn keeps_snapshot(&self) -> bool {
        match self.is_only_copy {
            true => self.available >= 2 * self.live + self.reserve(),
            false => self.fits_snapshot() && !self.must_drop_snapshot(self.live + self.usable / 8),
        }
    }

    /// The space that new values leave free.
    pub fn reserve(&self) -> u64 {
        (self.usable / 16).clamp(2 * MARGIN_BYTES, 64 << 20)
    }

    /// The share of the volume that is spoken for, with `added` bytes more.
    fn share(&self, added: u64) -> f64 {
        let copies = if self.is_only_copy { 3 } else { 2 };
        self.of_volume(copies * (self.live + added) + self.deleted)
    }

    fn of_volume(&self, bytes: u64) -> f64 {
        bytes as f64 / self.usable.max(1) as f64
    }
}

#[cfg(test)]
mod tests {
    use super::{Growth::*, *};

    const GIB: u64 = 1 << 30;

    fn holding(live: u64) -> Usage {
        Usage { usable: GIB, available: GIB - live, live, essential: live, ..Usage::default() }
    }

    fn accepted(usage: Usage) -> Vec<Growth> {
        [Upkeep, Tombstone, ForReads, Replica, NewValue].into_iter().filter(|it| usage.fits(100, *it)).collect()
    }

    #[test]
    fn a_gibibyte_holds_400_megabytes_without_a_snapshot_and_an_only_copy_250_with_one() {
        let replica = holding(400_000_000);
        assert!(replica.fits(16 << 20, NewValue) && replica.must_drop_snapshot(replica.live));
        let only = |live| Usage { is_only_copy: true, ..holding(live) };
        assert!(only(250_000_000).fits(16 << 20, NewValue) && only(250_000_000).keeps_snapshot());
        assert!(!only(400_000_000).fits(0, NewValue) && !only(400_000_000).must_drop_snapshot(400_000_000));
    }

    #[test]
    fn new_values_stop_first_and_deletes_only_behind_many_tombstones_or_with_no_byte_left() {
        assert_eq!(accepted(holding(GIB / 100 * 43)), [Upkeep, Tombstone, ForReads, Replica]);
        let overfull = holding(GIB / 100 * 60);
        assert_eq!(accepted(overfull), [Upkeep, Tombstone]);
        assert_eq!(accepted(Usage { tombstones: GIB / 50, ..overfull }), [Upkeep]);
        assert_eq!(accepted(Usage { available: 0, ..holding(1000) }), [Upkeep]);
    }

    #[test]
    fn a_snapshot_that_is_taken_again_is_not_dropped_at_once() {
        for live in (0..GIB / 2).step_by(1 << 20) {
            assert!(!(holding(live).keeps_snapshot() && holding(live).must_drop_snapshot(live)), "{live}");
        }
    }
}

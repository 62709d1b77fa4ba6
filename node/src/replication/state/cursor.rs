//! Progress through a peer's log, kept by partition, since a pull reads only the partitions that it asks for.

use serde::{Deserialize, Serialize};
use understudy_cluster::{Incarnation, Partition, PartitionSet};

use crate::storage::Position;

/// For these partitions, this node holds all that the peer held at this position, or something newer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PullCursor {
    pub partitions: PartitionSet,
    pub position: Position,
}

/// No partition is in two cursors. Cursors merge when a pull brings them to the same position.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PullCursors(Vec<PullCursor>);

impl PullCursors {
    pub fn iter(&self) -> impl Iterator<Item = &PullCursor> {
        self.0.iter()
    }

    pub fn partitions(&self) -> PartitionSet {
        PartitionSet::union(self.0.iter().map(|cursor| cursor.partitions))
    }

    pub fn retain(&mut self, kept: PartitionSet) {
        self.0.iter_mut().for_each(|cursor| cursor.partitions = cursor.partitions & kept);
        self.0.retain(|cursor| !cursor.partitions.is_empty());
    }

    pub fn set(&mut self, partitions: PartitionSet, position: Position) {
        self.retain(PartitionSet::ALL - partitions);
        match self.0.iter_mut().find(|cursor| cursor.position == position) {
            Some(cursor) => cursor.partitions = cursor.partitions | partitions,
            None if partitions.is_empty() => {}
            None => self.0.push(PullCursor { partitions, position }),
        }
    }

    pub fn seq_of(&self, partition: Partition) -> Option<u64> {
        self.0.iter().find(|cursor| cursor.partitions.contains(partition)).map(|cursor| cursor.position.seq)
    }

    /// The record up to which all of `partitions` have been read.
    pub fn slowest(&self, partitions: PartitionSet) -> u64 {
        if !(partitions - self.partitions()).is_empty() {
            return 0;
        }
        let relevant = self.0.iter().filter(|cursor| !(cursor.partitions & partitions).is_empty());
        relevant.map(|cursor| cursor.position.seq).min().unwrap_or(u64::MAX)
    }
}

/// The records `after` < seq <= `through` of a peer's log. The peer has pushed all its own writes among them, in these
/// partitions, to this node. A pull names such ranges, so that its source can leave those writes out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SeqRange {
    pub incarnation: Incarnation,
    pub after: u64,
    pub through: u64,
    pub partitions: PartitionSet,
}

impl SeqRange {
    /// The two as one, if either begins where the other ends.
    pub fn joined(&self, other: &SeqRange) -> Option<SeqRange> {
        let is_alike = (self.incarnation, self.partitions) == (other.incarnation, other.partitions);
        let (after, through) = (self.after.min(other.after), self.through.max(other.through));
        (is_alike && (self.after == other.through || other.after == self.through)).then_some(SeqRange {
            after,
            through,
            ..*self
        })
    }
}

/// Sorted by incarnation.
pub struct SeqRanges(Vec<SeqRange>);

impl From<Vec<SeqRange>> for SeqRanges {
    fn from(mut ranges: Vec<SeqRange>) -> Self {
        ranges.sort_by_key(|range| range.incarnation);
        Self(ranges)
    }
}

impl SeqRanges {
    pub fn cover(&self, origin: Position, partition: Partition) -> bool {
        let from_its_run = &self.0[self.0.partition_point(|range| range.incarnation < origin.incarnation)..];
        let mut of_its_run = from_its_run.iter().take_while(|range| range.incarnation == origin.incarnation);
        of_its_run.any(|it| it.after < origin.seq && origin.seq <= it.through && it.partitions.contains(partition))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seq: u64) -> Position {
        Position { incarnation: Incarnation(1), seq }
    }

    #[test]
    fn a_cursor_says_nothing_about_a_partition_that_it_skipped() {
        let low: PartitionSet = Partition::all().take(10).collect();
        let mut cursors = PullCursors::default();
        cursors.set(low, at(50));
        assert_eq!((cursors.slowest(low), cursors.slowest(PartitionSet::ALL)), (50, 0));

        cursors.set(PartitionSet::ALL - low, at(20));
        assert_eq!(cursors.slowest(PartitionSet::ALL), 20);

        cursors.set(PartitionSet::ALL - low, at(50));
        assert_eq!(cursors.iter().count(), 1);
    }
}

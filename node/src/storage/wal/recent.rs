//! An in-memory index of each partition's most recent log records, with the origin of each record's entry.
//!
//! Every second, each peer asks whether this node's log has entries that the peer was not sent. The answer is nearly
//! always no, and this index gives that answer without reading the log once per peer.

use std::collections::VecDeque;

use understudy_cluster::{PARTITIONS, Partition, PartitionSet};

use crate::storage::Position;

/// Records kept per partition: one second at the peak write rate, if spread evenly. The total is at most 3 MiB.
const KEPT_FOR_EACH: usize = 128;

pub struct Recent(Vec<Tail>);

#[derive(Clone)]
struct Tail {
    /// The index has no information on records up to and including this one.
    forgotten_through: u64,
    records: VecDeque<(u64, Position)>,
}

impl Recent {
    pub fn after(head: u64) -> Self {
        Self(vec![Tail { forgotten_through: head, records: VecDeque::new() }; PARTITIONS])
    }

    pub fn note(&mut self, partition: Partition, seq: u64, origin: Option<Position>) {
        let tail = &mut self.0[partition.index()];
        let Some(origin) = origin else {
            // An entry without an origin was not pushed to any peer, so every peer has to read it from the log.
            tail.forgotten_through = seq;
            return tail.records.clear();
        };
        if tail.records.len() == KEPT_FOR_EACH
            && let Some((oldest, _)) = tail.records.pop_front()
        {
            tail.forgotten_through = oldest;
        }
        tail.records.push_back((seq, origin));
    }

    /// An upper bound on the last record that stored an entry in `partition`.
    pub fn last_stored(&self, partition: Partition) -> u64 {
        let tail = &self.0[partition.index()];
        tail.records.back().map_or(tail.forgotten_through, |(seq, _)| *seq)
    }

    /// How far a peer can skip from record `after` towards `until`: the last record up to which the index shows that
    /// every entry of `partitions` has a `known` origin.
    pub fn known_through(
        &self,
        partitions: PartitionSet,
        after: u64,
        until: u64,
        known: impl Fn(Position, Partition) -> bool,
    ) -> u64 {
        partitions.iter().fold(until.max(after), |through, partition| {
            let Tail { forgotten_through, records } = &self.0[partition.index()];
            if *forgotten_through > after {
                return after;
            }
            let later = records.range(records.partition_point(|(seq, _)| *seq <= after)..);
            let mut wanted = later.take_while(|(seq, _)| *seq <= through);
            wanted.find(|(_, origin)| !known(*origin, partition)).map_or(through, |(seq, _)| seq - 1)
        })
    }
}

#[cfg(test)]
mod tests {
    use understudy_cluster::Incarnation;

    use super::*;

    #[test]
    fn the_log_is_skipped_only_as_far_as_its_origins_are_remembered_and_known() {
        let (partition, other) = (Partition::of("a"), Partition::of("b"));
        let from = |run| Some(Position { incarnation: Incarnation(run), seq: 1 });
        let through = |recent: &Recent, after| {
            let is_known = |origin: Position, _| origin.incarnation == Incarnation(1);
            recent.known_through([partition].into_iter().collect(), after, 1000, is_known)
        };
        let mut recent = Recent::after(10);
        recent.note(partition, 11, from(1));
        recent.note(other, 12, from(2));
        assert_eq!([9, 10].map(|after| through(&recent, after)), [9, 1000]);

        recent.note(partition, 14, from(2));
        assert_eq!([10, 14].map(|after| through(&recent, after)), [13, 1000]);

        recent.note(partition, 20, None);
        assert_eq!([14, 20].map(|after| through(&recent, after)), [14, 1000]);

        (21..).take(KEPT_FOR_EACH + 1).for_each(|seq| recent.note(partition, seq, from(1)));
        assert_eq!([20, 21].map(|after| through(&recent, after)), [20, 1000]);
        assert_eq!(recent.last_stored(partition), 21 + KEPT_FOR_EACH as u64);
    }
}

//! What an entry that a linearizable round wrote says of the rounds before it.
//!
//! A proposer whose accept was refused cannot tell whether another proposer built on its entry all the same. It learns
//! that from the lineage of the entry that its next round finds, and so applies each operation at most once.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{KeyVersion, Stamp};

/// More than the proposers that one key can have during a rescale.
pub const MAX_ROUNDS: usize = 6;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Lineage {
    /// A round that changes nothing gives the entry a new stamp, and keeps this.
    pub version: KeyVersion,
    /// Nothing is known of the rounds up to this stamp.
    pub since: Stamp,
    /// For each recent proposer, the ballot of its last round that changed the key. Oldest first.
    #[cfg_attr(feature = "openapi", schema(max_items = 6))]
    pub rounds: Vec<Stamp>,
}

impl Lineage {
    /// For the first round after a plain write with this stamp.
    pub fn after_plain_write(stamp: Stamp) -> Self {
        Self { version: KeyVersion::of_plain_write(&stamp), since: stamp, rounds: Vec::new() }
    }

    pub fn note_round(&mut self, ballot: Stamp) {
        self.rounds.retain(|earlier| earlier.node != ballot.node);
        self.rounds.push(ballot);
        if self.rounds.len() > MAX_ROUNDS {
            self.since = self.rounds.remove(0).max(self.since.clone());
        }
    }

    /// Part of the entry's fingerprint, and so of the peer protocol.
    pub(crate) fn hash(&self, seed: u64) -> u64 {
        let seed = xxh3_64_with_seed(&self.version.to_bytes(), seed);
        [&self.since].into_iter().chain(&self.rounds).fold(seed, |seed, stamp| {
            let time = [stamp.millis, stamp.counter.into()].map(u64::to_le_bytes);
            xxh3_64_with_seed(stamp.node.as_str().as_bytes(), xxh3_64_with_seed(time.as_flattened(), seed))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_proposer_has_one_place_and_an_evicted_round_raises_since() {
        let ballot = |millis, node: usize| Stamp { millis, counter: 0, node: format!("n{node}").parse().unwrap() };
        let mut lineage = Lineage::after_plain_write(ballot(1, 0));
        (2..100).for_each(|millis| lineage.note_round(ballot(millis, 0)));
        assert_eq!((&lineage.rounds[..], lineage.since.millis), (&[ballot(99, 0)][..], 1));
        (1..=MAX_ROUNDS).for_each(|node| lineage.note_round(ballot(100 + node as u64, node)));
        assert_eq!((lineage.rounds.len(), lineage.since), (MAX_ROUNDS, ballot(99, 0)));
    }
}

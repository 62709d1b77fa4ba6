//! The arithmetic of a quorum, for reads, writes, rounds and listings alike. `voters` decides which answers get here.

use understudy_cluster::{
    MemberId, Partition,
    api::{ApiError, PlainLevel, code},
};

use crate::replication::{Owners, Ring};

/// The votes for one key, as sets of places among its partition's owners. Standbys own nothing, and so never count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Votes {
    pub partition: Partition,
    current: u128,
    /// Those of `current` that have a complete copy of the partition.
    complete: u128,
    next: u128,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Shortfall {
    answered: usize,
    required: usize,
}

impl Votes {
    pub fn none(partition: Partition) -> Self {
        Self { partition, current: 0, complete: 0, next: 0 }
    }

    pub fn count(&mut self, ring: &Ring, member: &MemberId, has_complete_copy: bool) {
        let (current, next) = self.places(ring, member);
        (self.current, self.next) = (self.current | current, self.next | next);
        self.complete |= if has_complete_copy { current } else { 0 };
    }

    pub fn includes(&self, ring: &Ring, member: &MemberId) -> bool {
        let (current, next) = self.places(ring, member);
        self.current & current != 0 || self.next & next != 0
    }

    /// `None` once the level is met in every placement.
    ///
    /// Only a majority of complete copies is sure to know of every earlier quorum write. The current placement supplies
    /// that, so an owner in the next one counts while it is still being filled.
    pub fn shortfall(&self, ring: &Ring, level: PlainLevel) -> Option<Shortfall> {
        let [current, next, complete] = self.shortfalls(ring, level);
        current.or(next).or(complete)
    }

    /// Whether a vote of `member`, which has yet to vote, would lessen the shortfall.
    pub fn needs(&self, ring: &Ring, member: &MemberId, level: PlainLevel) -> bool {
        let ([current, next, complete], places) = (self.shortfalls(ring, level), self.places(ring, member));
        (current.or(complete).is_some() && places.0 != 0) || (next.is_some() && places.1 != 0)
    }

    fn shortfalls(&self, ring: &Ring, level: PlainLevel) -> [Option<Shortfall>; 3] {
        let required = |it: &Owners| if level == PlainLevel::All { it.replication_factor } else { it.majority };
        let (current, next) = (required(&ring.current), ring.next.as_ref().map_or(0, required));
        [(self.current, current), (self.next, next), (self.complete, ring.current.majority)].map(|(votes, required)| {
            Some(Shortfall { answered: votes.count_ones() as usize, required }).filter(|it| it.answered < required)
        })
    }

    fn places(&self, ring: &Ring, member: &MemberId) -> (u128, u128) {
        let place = |owners: &Owners| {
            let index = owners.of(self.partition).iter().position(|owner| owner == member);
            index.and_then(|index| 1_u128.checked_shl(index as u32)).unwrap_or(0)
        };
        (place(&ring.current), ring.next.as_ref().map_or(0, place))
    }
}

impl Shortfall {
    pub fn of_read(self, level: PlainLevel) -> ApiError {
        self.error(level, "")
    }

    pub fn of_write(self, level: PlainLevel) -> ApiError {
        self.error(level, "; the write may still have been applied")
    }

    pub fn describe(self) -> String {
        format!("it needs {} of the replicas, and {} answered", self.required, self.answered)
    }

    /// For a write that was passed to an owner, which then said nothing.
    pub fn unheard(ring: &Ring, partition: Partition, level: PlainLevel) -> Self {
        let one = Shortfall { answered: 0, required: 1 };
        Votes::none(partition).shortfall(ring, level).filter(|_| level != PlainLevel::One).unwrap_or(one)
    }

    fn error(self, level: PlainLevel, caveat: &str) -> ApiError {
        let Self { answered, required } = self;
        let message = format!("consistency {level} needs {required} of the replicas, and {answered} answered{caveat}");
        ApiError {
            answered: Some(answered as u32),
            required: Some(required as u32),
            ..ApiError::new(code::CONSISTENCY_NOT_MET, message)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A capital letter is a member that answers without a complete copy.
    fn votes(ring: &Ring, answers: &str) -> Votes {
        let mut votes = Votes::none(Partition::of("k"));
        for name in answers.chars() {
            votes.count(ring, &name.to_lowercase().to_string().parse().unwrap(), name.is_lowercase());
        }
        votes
    }

    fn shortfall(current: &str, next: Option<&str>, answers: &str, level: PlainLevel) -> Option<(usize, usize)> {
        let ring = Ring::of_letters(current, next);
        votes(&ring, answers).shortfall(&ring, level).map(|it| (it.answered, it.required))
    }

    #[test]
    fn a_member_is_needed_only_if_it_is_in_a_placement_that_lacks_votes() {
        let needed = |current, next, answers| {
            let (ring, others) = (Ring::of_letters(current, next), "cds".chars());
            let needs = |name: &char| {
                votes(&ring, answers).needs(&ring, &name.to_string().parse().unwrap(), PlainLevel::Quorum)
            };
            others.filter(needs).collect::<String>()
        };
        assert_eq!([needed("abc", None, "ab"), needed("abc", None, "aB")], ["", "c"]);
        assert_eq!(needed("abc", Some("ads"), "ab"), "ds");
    }

    #[test]
    fn a_quorum_is_a_majority_of_owners_with_complete_copies() {
        assert_eq!(shortfall("abc", None, "ac", PlainLevel::Quorum), None);
        for answers in ["a", "aa", "as", "aB"] {
            assert_eq!(shortfall("abc", None, answers, PlainLevel::Quorum), Some((1, 2)), "{answers}");
        }
    }

    #[test]
    fn during_a_change_each_placement_needs_its_own_majority() {
        assert_eq!(shortfall("abc", Some("asc"), "ab", PlainLevel::Quorum), Some((1, 2)));
        assert_eq!(shortfall("abc", Some("asc"), "as", PlainLevel::Quorum), Some((1, 2)));
        assert_eq!(shortfall("abc", Some("asc"), "abS", PlainLevel::Quorum), None);
    }

    #[test]
    fn all_needs_every_owner_and_a_majority_of_complete_copies() {
        assert_eq!(shortfall("abc", None, "ab", PlainLevel::All), Some((2, 3)));
        assert_eq!(shortfall("abc", None, "abC", PlainLevel::All), None);
        assert_eq!(shortfall("abc", None, "aBC", PlainLevel::All), Some((1, 2)));
    }
}

//! Where every quorum is counted, for reads, writes and listings alike.
//!
//! An answer gets here only from a verified member (`Phase::is_verified`) that is not fenced (`Reply::counts_under`).

use understudy_cluster::{
    MemberId, Partition,
    api::{ApiError, PlainLevel, code},
};

use crate::replication::{ClusterView, MemberState, Owners, Peer, Ring};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Votes {
    /// Each with whether it has a complete copy of the partition.
    counted: Vec<(MemberId, bool)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Shortfall {
    answered: usize,
    required: usize,
}

impl Votes {
    pub fn count(&mut self, member: &MemberId, has_complete_copy: bool) {
        self.counted.push((member.clone(), has_complete_copy));
    }

    pub fn includes(&self, member: &MemberId) -> bool {
        self.counted.iter().any(|(counted, _)| counted == member)
    }

    pub fn is_empty(&self) -> bool {
        self.counted.is_empty()
    }

    /// `None` once the level is met in every placement. Standbys own nothing, and so never count.
    ///
    /// Only a majority of complete copies is sure to know of every earlier quorum write. The current placement supplies
    /// that, so an owner in the next one counts while it is still being filled.
    pub fn shortfall(&self, ring: &Ring, partition: Partition, level: PlainLevel) -> Option<Shortfall> {
        let required =
            |owners: &Owners| if level == PlainLevel::All { owners.replication_factor } else { owners.majority };
        let each = ring.placements().map(|owners| (owners, false, required(owners)));
        let current = (&ring.current, true, ring.current.majority);
        let mut needs = each.chain([current]).map(|(owners, must_be_complete, required)| {
            let counts = |owner: &&MemberId| {
                self.counted.iter().any(|(member, complete)| member == *owner && (*complete || !must_be_complete))
            };
            Shortfall { answered: owners.of(partition).iter().filter(counts).count(), required }
        });
        needs.find(|need| need.answered < need.required)
    }
}

/// Each member's generation before a quorum is gathered.
///
/// One replica can answer, lose its volume, and be refilled from a second before that has the entry. The second's answer
/// then comes under a new generation, and must not be counted with the first's.
pub(super) struct Generations<'a> {
    state: &'a MemberState,
    own: u64,
    peers: Vec<(&'a Peer, Option<u64>)>,
}

impl<'a> Generations<'a> {
    pub fn of(state: &'a MemberState, view: &'a ClusterView) -> Self {
        let peers = view.all_peers().map(|peer| (&**peer, peer.generation())).collect();
        Self { state, own: state.generation(), peers }
    }

    pub fn is_same(&self, member: &MemberId, generation: u64) -> bool {
        let peer = self.peers.iter().find(|(peer, _)| peer.id == *member);
        Some(generation) == peer.map_or(Some(self.own), |(_, known)| *known)
    }

    pub fn have_changed(&self) -> bool {
        self.state.generation() != self.own || self.peers.iter().any(|(peer, known)| peer.generation() != *known)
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
        Votes::default().shortfall(ring, partition, level).filter(|_| level != PlainLevel::One).unwrap_or(one)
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
    fn shortfall(current: &str, next: Option<&str>, answers: &str, level: PlainLevel) -> Option<(usize, usize)> {
        let mut votes = Votes::default();
        answers
            .chars()
            .for_each(|name| votes.count(&name.to_lowercase().to_string().parse().unwrap(), name.is_lowercase()));
        let ring = Ring::of_letters(current, next);
        votes.shortfall(&ring, Partition::of("k"), level).map(|it| (it.answered, it.required))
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

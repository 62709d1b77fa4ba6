//! Picks the fewest owners whose answers make a quorum. Those get a write at once, and the rest with their next batch.

use understudy_cluster::{MemberId, Partition};

use crate::replication::Ring;

pub(crate) struct QuorumTargets<'a> {
    /// In the current placement and in the next, which is the same unless the layout is changing.
    owners: [&'a [MemberId]; 2],
    /// An owner in both placements counts twice, so those come first.
    wanted_of_both: usize,
    wanted_of_one: [usize; 2],
}

impl<'a> QuorumTargets<'a> {
    /// `own` is this node, if it counts.
    pub fn new(
        ring: &'a Ring,
        partition: Partition,
        own: Option<&MemberId>,
        is_reachable: impl Fn(&MemberId) -> bool,
    ) -> Self {
        let placements = [&ring.current, ring.next.as_ref().unwrap_or(&ring.current)];
        let owners = placements.map(|placement| placement.of(partition));
        let counts_itself = |side: usize| own.is_some_and(|own| owners[side].contains(own));
        let wanted = [0, 1].map(|side| placements[side].majority - usize::from(counts_itself(side)));
        let is_of_both = |id: &&MemberId| owners[1].contains(id) && is_reachable(id);
        let of_both = if ring.next.is_some() { owners[0].iter().filter(is_of_both).count() } else { usize::MAX };
        Self {
            owners,
            wanted_of_both: wanted[0].max(wanted[1]),
            wanted_of_one: wanted.map(|it| it.saturating_sub(of_both)),
        }
    }

    /// To be asked once about each owner, in the order of preference.
    pub fn select(&mut self, peer: &MemberId, is_reachable: bool) -> bool {
        let wanted = match self.owners.map(|owners| owners.contains(peer)) {
            [true, true] => &mut self.wanted_of_both,
            [_, is_of_next] => &mut self.wanted_of_one[usize::from(is_of_next)],
        };
        let is_wanted = *wanted > 0;
        *wanted = wanted.saturating_sub(is_reachable.into());
        is_wanted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Those that `a` turns to. A capital letter among `peers` cannot be reached.
    fn urgent(current: &str, next: Option<&str>, peers: &str) -> String {
        let (ring, own) = (Ring::of_letters(current, next), "a".parse().unwrap());
        let is_reachable = |id: &MemberId| peers.contains(id.as_str());
        let mut targets = QuorumTargets::new(&ring, Partition::of("k"), Some(&own), is_reachable);
        let id = |peer: &char| peer.to_lowercase().to_string().parse().unwrap();
        peers.chars().filter(|peer| targets.select(&id(peer), peer.is_lowercase())).collect()
    }

    #[test]
    fn just_enough_reachable_owners_are_urgent() {
        assert_eq!(urgent("abc", None, "bc"), "b");
        assert_eq!(urgent("abc", None, "Bc"), "Bc");
        assert_eq!(urgent("abcde", None, "bcde"), "bc");
    }

    #[test]
    fn during_a_change_owners_in_both_placements_come_first() {
        assert_eq!(urgent("abc", Some("acd"), "bcd"), "c");
        assert_eq!(urgent("abc", Some("acd"), "bCd"), "bCd");
        assert_eq!(urgent("bcd", Some("abe"), "bcde"), "bc");
    }
}

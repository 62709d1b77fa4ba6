//! What the members' reports on each other prove.
//!
//! A link is broken if either end has had no answer over it for the heartbeat timeout. The members that the remaining
//! links connect form groups. If one group is a majority, a member with no link into it is unreachable. So one bad link
//! proves nothing, since its ends are connected through the others, and neither does an even split.

use std::time::Duration;

use crate::{Layout, MemberId, layout::Duty, znode::Heartbeat};

/// One refusal may be a firewall's rule for one link.
const LEAST_REFUSALS: usize = 2;

pub(super) struct Reachability<'a> {
    layout: &'a Layout,
    witnesses: Vec<&'a Heartbeat>,
    /// The connected group that is a majority; empty if there is none.
    majority: Vec<&'a Heartbeat>,
    timeout: Duration,
}

impl<'a> Reachability<'a> {
    pub fn new(layout: &'a Layout, witnesses: impl Iterator<Item = &'a Heartbeat>, timeout: Duration) -> Self {
        let witnesses = witnesses.filter(|witness| layout.members.contains_key(&witness.node_id)).collect();
        let mut reachability = Self { layout, witnesses, majority: Vec::new(), timeout };
        let majority = reachability.groups().into_iter().find(|group| reachability.is_majority(group));
        reachability.majority = majority.unwrap_or_default();
        reachability
    }

    /// `heartbeat` is the member's own, if it has a fresh one.
    pub fn is_unreachable(&self, member: &MemberId, heartbeat: Option<&Heartbeat>) -> bool {
        let is_broken = |inside: &&Heartbeat| inside.node_id != *member && self.is_broken(inside, member, heartbeat);
        !self.majority.is_empty() && self.majority.iter().all(is_broken)
    }

    /// Whether the address of the run that wrote `heartbeat` refuses every other member.
    pub fn has_exited(&self, heartbeat: &Heartbeat) -> bool {
        let others = || self.witnesses.iter().filter(|witness| witness.node_id != heartbeat.node_id);
        let is_refused = |witness: &&Heartbeat| {
            witness.unreachable.get(&heartbeat.node_id).is_some_and(|it| it.refused == Some(heartbeat.incarnation))
        };
        others().count() >= LEAST_REFUSALS && others().all(is_refused)
    }

    fn is_broken(&self, one: &Heartbeat, other: &MemberId, its_heartbeat: Option<&Heartbeat>) -> bool {
        self.finds_silent(one, other, its_heartbeat)
            || its_heartbeat.is_some_and(|other| self.finds_silent(other, &one.node_id, Some(one)))
    }

    /// Silence from before the peer's start says nothing of its present run.
    fn finds_silent(&self, reporter: &Heartbeat, peer: &MemberId, its_heartbeat: Option<&Heartbeat>) -> bool {
        let uptime = its_heartbeat.map_or(Duration::MAX, |heartbeat| Duration::from_secs(heartbeat.uptime));
        reporter.silence_of(peer).is_some_and(|silence| silence.min(uptime) >= self.timeout)
    }

    fn groups(&self) -> Vec<Vec<&'a Heartbeat>> {
        let mut groups: Vec<Vec<&Heartbeat>> = Vec::new();
        for witness in &self.witnesses {
            let is_linked = |other: &&Heartbeat| !self.is_broken(witness, &other.node_id, Some(other));
            let linked = groups.extract_if(.., |group| group.iter().any(is_linked));
            let merged = linked.flatten().chain([*witness]).collect();
            groups.push(merged);
        }
        groups
    }

    /// Quorums are of owners, so they decide. Standbys only break a tie.
    fn is_majority(&self, group: &[&Heartbeat]) -> bool {
        let against_half = |members: Vec<&MemberId>| {
            let inside = members.iter().filter(|id| group.iter().any(|witness| witness.node_id == ***id));
            (2 * inside.count()).cmp(&members.len())
        };
        let staying = self.layout.members.iter().filter(|(_, member)| member.duty != Duty::Leave);
        let owners = against_half(self.layout.current.members().collect());
        owners.then(against_half(staying.map(|(id, _)| id).collect())).is_gt()
    }
}

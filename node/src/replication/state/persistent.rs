//! What a node remembers of its cluster across restarts: the file `cluster` in its data directory.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use understudy_cluster::{Incarnation, Layout, MemberId, PartitionSet, VolumeId, znode::Addresses};

use super::{StableTime, cursor::Cursors};
use crate::storage::{Position, disk::document::Document};

/// A peer that last saw an older run than these takes the volume for rolled back, which is safe but costs a refill.
const RUNS_KEPT: usize = 256;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct PersistentState {
    pub layout: Option<Layout>,
    /// The partitions of which this node has a complete copy.
    pub complete: PartitionSet,
    /// Each start of the node with the last record before it, oldest first.
    pub runs: Vec<Position>,
    /// Rises each time that the node starts a refill, and past any count that a peer has seen.
    #[serde(rename = "recoveries")]
    pub refills: u32,
    /// Outdated data that must go before anything is served.
    #[serde(rename = "recovery")]
    pub discard: Option<Discard>,
    /// How far the log was on disk when this was saved. The rest describes a log of at least that length.
    pub synced_seq: u64,
    pub peers: BTreeMap<MemberId, PersistentPeer>,
    pub stable: StableTime,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Discard {
    /// The volume went back in time and may have missed a purge: entries up to this time may be deleted ones.
    #[serde(rename = "discardThrough")]
    Through(u64),
    /// The member was removed, so purges did not wait for it.
    #[serde(rename = "discardAll")]
    All,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct PersistentPeer {
    pub addresses: Option<Addresses>,
    /// The furthest that the peer has said its log is on disk. It is told this, and so learns of a rollback.
    pub seen: Option<SeenPosition>,
    pub cursors: Cursors,
}

/// Where a node said that its log ended, and its count of refills at the time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SeenPosition {
    pub position: Position,
    #[serde(rename = "recoveries")]
    pub refills: u32,
}

impl SeenPosition {
    /// Whether `position` is from the same run of the node as this.
    pub fn is_of_run(&self, position: Position) -> bool {
        self.position.incarnation == position.incarnation
    }
}

impl Document for PersistentState {
    const FILE: &str = "cluster";
    const FORMAT: u32 = 2;

    /// The formats have the same fields. The second keeps out a version that has no linearizable rounds.
    fn format(&self) -> u32 {
        if self.forbids_rollback() { 2 } else { 1 }
    }
}

impl PersistentState {
    pub fn forbids_rollback(&self) -> bool {
        self.layout.as_ref().is_some_and(Layout::is_linearizable)
    }

    pub fn begin_run(&mut self, incarnation: Incarnation, head: u64) {
        if head < self.synced_seq {
            tracing::warn!(head, expected = self.synced_seq, "the log has lost records; refilling from the peers");
            self.stable.next_era("this member's log has lost records");
            self.forget_progress();
        }
        self.runs.drain(..self.runs.len().saturating_sub(RUNS_KEPT - 1));
        self.runs.push(Position { incarnation, seq: head });
    }

    /// Whether the log, now ending at `head`, is the one that once reached `position`.
    pub fn has_reached(&self, position: Position, head: u64) -> bool {
        let Some(run) = self.runs.iter().position(|run| run.incarnation == position.incarnation) else { return false };
        position.seq <= self.runs[run + 1..].iter().map(|later| later.seq).fold(head, u64::min)
    }

    pub fn seen_runs(&self) -> BTreeMap<MemberId, Incarnation> {
        self.peers.iter().filter_map(|(id, peer)| Some((id.clone(), peer.seen?.position.incarnation))).collect()
    }

    pub fn forget_progress(&mut self) {
        self.complete = PartitionSet::NONE;
        self.peers.values_mut().for_each(|peer| peer.cursors = Cursors::default());
    }

    /// Takes a newer layout, and forgets the progress in partitions that this node no longer holds.
    pub fn adopt(&mut self, layout: &Layout, id: &MemberId, volume: VolumeId) {
        let joined = |layout: &Layout, id: &MemberId| layout.members.get(id).map(|member| member.joined);
        match &self.layout {
            Some(old) if joined(old, id).is_some_and(|before| Some(before) != joined(layout, id)) => {
                self.discard = Some(Discard::All);
                self.forget_progress();
            }
            None if layout.members.get(id).is_some_and(|member| member.founding_volume == Some(volume)) => {
                self.complete = layout.current.owned_by(id);
            }
            _ => {}
        }
        if let Some(old) = &self.layout {
            self.peers.retain(|peer, _| joined(old, peer).is_none_or(|before| Some(before) == joined(layout, peer)));
        }
        let held = layout.held_by(id);
        self.complete = self.complete & held;
        self.peers.values_mut().for_each(|peer| peer.cursors.retain(held));
        self.layout = Some(layout.clone());
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn at(incarnation: u64, seq: u64) -> Position {
        Position { incarnation: Incarnation(incarnation), seq }
    }

    /// The fixture of a data directory is a single node's, and has none of this.
    #[test]
    fn what_the_first_format_stores_of_peers_and_refills_is_read_whole() {
        let position = json!({"incarnation": "00000000000000a1", "seq": 7});
        let peer = json!({
            "addresses": {"client": "b:8080", "peer": "b:8081", "peerFallback": "b.demo:8081"},
            "seen": {"position": position, "recoveries": 1},
            "cursors": [{"partitions": "f0".repeat(128), "position": position}],
        });
        for discard in [json!({"discardThrough": 5}), json!("discardAll")] {
            let stored = json!({"recoveries": 2, "recovery": discard, "peers": {"b": peer}});
            let persistent: PersistentState = serde_json::from_value(stored.clone()).unwrap();
            let again = serde_json::to_value(persistent).unwrap();
            stored.as_object().unwrap().iter().for_each(|(field, value)| assert_eq!(again[field], *value));
        }
    }

    #[test]
    fn new_records_cannot_pass_for_the_ones_that_a_rollback_lost() {
        let mut persistent = PersistentState::default();
        persistent.begin_run(Incarnation(1), 0);
        // The first run reached record 100, but the volume came back with 60, and has since grown to 200.
        persistent.begin_run(Incarnation(2), 60);
        assert!(persistent.has_reached(at(1, 60), 200));
        assert!(!persistent.has_reached(at(1, 100), 200));
        assert!(persistent.has_reached(at(2, 200), 200));
        assert!(!persistent.has_reached(at(3, 1), 200));
    }
}

//! What a node remembers of its cluster across restarts: the file `cluster` in its data directory.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use understudy_cluster::{Incarnation, Layout, MemberId, PartitionSet, VolumeId, znode::Addresses};

use super::{PullCursors, SeenPosition, StableTime, rollback::Runs};
use crate::storage::disk::document::Document;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct PersistentState {
    #[serde(flatten)]
    pub own: OwnCopy,
    pub runs: Runs,
    /// How far the log was on disk when this was saved. The other fields are valid only for a log of that length.
    pub synced_seq: u64,
    pub peers: BTreeMap<MemberId, PersistentPeer>,
    pub stable: StableTime,
}

/// What this member's volume should hold, and what it does hold.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct OwnCopy {
    pub layout: Option<Layout>,
    /// The partitions of which this node has a complete copy.
    pub complete: PartitionSet,
    /// Rises each time that the node starts a refill, and past any count that a peer has seen.
    #[serde(rename = "recoveries")]
    pub refills: u32,
    /// Outdated data that the node must delete before it serves anything.
    #[serde(rename = "recovery")]
    pub discard: Option<Discard>,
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
    pub seen: Option<SeenPosition>,
    pub cursors: PullCursors,
}

impl Document for PersistentState {
    const FILE: &str = "cluster";
    /// Format 1 has the same fields.
    const FORMAT: u32 = 2;
}

impl PersistentState {
    pub fn begin_run(&mut self, incarnation: Incarnation, head: u64) {
        if head < self.synced_seq {
            tracing::warn!(head, expected = self.synced_seq, "the log has lost records; refilling from the peers");
            self.stable.next_era("this member's log has lost records");
            self.own.complete = PartitionSet::NONE;
            self.peers.values_mut().for_each(|peer| peer.cursors = PullCursors::default());
        }
        self.runs.begin(incarnation, head);
    }

    pub fn seen_runs(&self) -> BTreeMap<MemberId, Incarnation> {
        self.peers.iter().filter_map(|(id, peer)| Some((id.clone(), peer.seen?.position.incarnation))).collect()
    }

    /// Takes a newer layout, and drops the cursors that are no longer valid under it.
    pub fn adopt(&mut self, layout: &Layout, id: &MemberId, volume: VolumeId) {
        let departed = self.own.adopt(layout, id, volume);
        let kept = if departed.contains(id) { PartitionSet::NONE } else { layout.held_by(id) };
        self.peers.retain(|peer, _| !departed.contains(peer));
        self.peers.values_mut().for_each(|peer| peer.cursors.retain(kept));
    }
}

impl OwnCopy {
    /// Takes a newer layout. Returns the members that have left since the last one, even if they have joined again.
    pub fn adopt(&mut self, layout: &Layout, id: &MemberId, volume: VolumeId) -> BTreeSet<MemberId> {
        let before = self.layout.replace(layout.clone());
        let departed: BTreeSet<_> = (before.iter().flat_map(|before| &before.members))
            .filter(|(id, was)| layout.members.get(id).is_none_or(|is| is.joined != was.joined))
            .map(|(id, _)| id.clone())
            .collect();
        if departed.contains(id) {
            (self.discard, self.complete) = (Some(Discard::All), PartitionSet::NONE);
        } else if before.is_none() && layout.members.get(id).is_some_and(|it| it.founding_volume == Some(volume)) {
            self.complete = layout.current.owned_by(id);
        }
        self.complete = self.complete & layout.held_by(id);
        departed
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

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
}

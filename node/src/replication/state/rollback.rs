//! Detects a volume that has lost records, such as one that was wiped or restored from a copy.
//!
//! A member cannot tell from its own volume. So each member remembers how far each peer has said that its log is on
//! disk, and repeats that position to the peer in every probe. A peer whose log never reached it has been rolled back.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use understudy_cluster::{Incarnation, MemberId};

use crate::storage::Position;

/// A peer that last saw an older run than these takes the volume for rolled back, which is safe but costs a refill.
const RUNS_KEPT: usize = 256;

pub(crate) struct RollbackDetector {
    pub runs: Runs,
    seen: Mutex<BTreeMap<MemberId, SeenPosition>>,
}

/// Each start of this member, with the last record that its log had then. The oldest is first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Runs(pub Vec<Position>);

/// Where a member said that its log ended, and its count of refills at the time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SeenPosition {
    pub position: Position,
    #[serde(rename = "recoveries")]
    pub refills: u32,
}

impl SeenPosition {
    fn is_of_run(&self, position: Position) -> bool {
        self.position.incarnation == position.incarnation
    }
}

impl Runs {
    pub fn begin(&mut self, incarnation: Incarnation, head: u64) {
        self.0.drain(..self.0.len().saturating_sub(RUNS_KEPT - 1));
        self.0.push(Position { incarnation, seq: head });
    }

    /// Whether this member's log, which now ends at `head`, is the one that once reached `position`.
    pub fn has_reached(&self, position: Position, head: u64) -> bool {
        let Some(run) = self.0.iter().position(|run| run.incarnation == position.incarnation) else { return false };
        position.seq <= self.0[run + 1..].iter().map(|later| later.seq).fold(head, u64::min)
    }

    /// Whether the present run started on an empty log.
    pub fn began_empty(&self) -> bool {
        self.0.last().is_some_and(|run| run.seq == 0)
    }
}

impl RollbackDetector {
    pub fn new(runs: Runs, seen: BTreeMap<MemberId, SeenPosition>) -> Self {
        Self { runs, seen: Mutex::new(seen) }
    }

    /// The furthest that the peer has said its log is on disk.
    pub fn seen(&self, peer: &MemberId) -> Option<SeenPosition> {
        self.seen.lock().get(peer).copied()
    }

    /// Only the answer to a probe may replace the position of an earlier run, since only a probe has told the peer of
    /// that position and so given it the chance to notice a loss.
    pub(super) fn note_probed(&self, peer: &MemberId, now: SeenPosition) {
        let mut seen = self.seen.lock();
        if seen.get(peer).is_none_or(|seen| !seen.is_of_run(now.position)) {
            seen.insert(peer.clone(), now);
        }
    }

    /// Records the position that any message from the peer carries.
    pub fn note_position(&self, peer: &MemberId, position: Position, refills: u32) {
        if let Some(seen) = self.seen.lock().get_mut(peer).filter(|seen| seen.is_of_run(position)) {
            seen.position.seq = seen.position.seq.max(position.seq);
            seen.refills = seen.refills.max(refills);
        }
    }

    /// Whether this member has probed that run of the peer. Until then it could not detect a rollback of that run.
    pub fn has_seen_run(&self, peer: &MemberId, position: Option<Position>) -> bool {
        self.seen(peer).zip(position).is_some_and(|(seen, now)| seen.is_of_run(now))
    }

    pub(super) fn retain(&self, is_kept: impl Fn(&MemberId) -> bool) {
        self.seen.lock().retain(|peer, _| is_kept(peer));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn new_records_cannot_pass_for_the_ones_that_a_rollback_lost() {
        let at = |incarnation, seq| Position { incarnation: Incarnation(incarnation), seq };
        let mut runs = Runs::default();
        runs.begin(Incarnation(1), 0);
        // The first run reached record 100, but the volume came back with 60, and has since grown to 200.
        runs.begin(Incarnation(2), 60);
        assert!(runs.has_reached(at(1, 60), 200));
        assert!(!runs.has_reached(at(1, 100), 200));
        assert!(runs.has_reached(at(2, 200), 200));
        assert!(!runs.has_reached(at(3, 1), 200));
    }
}

//! The **cluster time**, by which values expire: this node's clock, unless a majority of the members proves it wrong.
//!
//! Each probe shows a peer's clock to within the probe's round trip. Readings are kept on the monotonic clock, so they
//! stay valid when this node's wall clock jumps, and a member that has died still counts. Stamps do not use this time,
//! since nothing that they promise depends on a right clock.

use std::collections::BTreeMap;

use parking_lot::{Mutex, RwLock};
use tokio::time::Instant;
use understudy_cluster::MemberId;

/// Clocks that differ by no more than this agree. Without it, the time would jitter by the rounding of each reading.
const TOLERANCE_MS: i64 = 20;

/// The least and the most that a clock can have shown at `Clocks::origin`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Reading {
    earliest: i64,
    latest: i64,
}

pub struct Clocks {
    origin: Instant,
    peers: Mutex<BTreeMap<MemberId, Reading>>,
    bounds: RwLock<Option<Bounds>>,
}

#[derive(Clone, Copy)]
struct Bounds {
    reading: Reading,
    /// False if this node knows too few clocks, and has taken a peer's word for the cluster time.
    is_first_hand: bool,
}

/// The times in a peer's answer to a probe.
pub(super) struct Answered {
    pub asked_at: Instant,
    pub clock_ms: u64,
    pub cluster_time_ms: Option<u64>,
}

impl Default for Clocks {
    fn default() -> Self {
        Self { origin: Instant::now(), peers: Mutex::default(), bounds: RwLock::default() }
    }
}

impl Clocks {
    pub fn correct(&self, own_ms: u64) -> u64 {
        let Some(Bounds { reading: Reading { earliest, latest }, .. }) = *self.bounds.read() else { return own_ms };
        let elapsed = self.since_origin(Instant::now());
        let own = own_ms.cast_signed() - elapsed;
        match own {
            _ if own < earliest.saturating_sub(TOLERANCE_MS) => earliest,
            _ if own > latest.saturating_add(TOLERANCE_MS) => latest,
            _ => own,
        }
        .saturating_add(elapsed)
        .max(0)
        .cast_unsigned()
    }

    /// The cluster time, if this node has read enough clocks itself. Passing on hearsay could keep a wrong time alive.
    pub(super) fn vouch(&self, own_ms: u64) -> Option<u64> {
        let is_first_hand = self.bounds.read().is_some_and(|bounds| bounds.is_first_hand);
        is_first_hand.then(|| self.correct(own_ms))
    }

    pub(super) fn note(&self, peer: &MemberId, answer: &Answered, is_member: impl Fn(&MemberId) -> bool) {
        let (asked, now) = (self.since_origin(answer.asked_at), self.since_origin(Instant::now()));
        let read = |shown_ms: u64| {
            let shown = i64::try_from(shown_ms).unwrap_or(i64::MAX);
            Reading { earliest: shown - now, latest: shown - asked }
        };
        let (mut peers, new) = (self.peers.lock(), read(answer.clock_ms));
        peers.retain(|id, _| is_member(id));
        peers.entry(peer.clone()).and_modify(|old| *old = old.narrowed_by(new)).or_insert(new);
        let first_hand = majority_of(peers.values()).map(|reading| Bounds { reading, is_first_hand: true });
        let hearsay = answer.cluster_time_ms.map(|time| Bounds { reading: read(time), is_first_hand: false });
        *self.bounds.write() = first_hand.or(hearsay);
    }

    fn since_origin(&self, at: Instant) -> i64 {
        (at - self.origin).as_millis() as i64
    }
}

impl Reading {
    /// A slow probe says little, so it does not replace a sharper reading that it agrees with.
    fn narrowed_by(self, new: Self) -> Self {
        let both = Self { earliest: self.earliest.max(new.earliest), latest: self.latest.min(new.latest) };
        if both.earliest <= both.latest { both } else { new }
    }
}

/// The bounds within which a majority of the known clocks lies, counting this node's own among the known.
fn majority_of<'a>(peers: impl ExactSizeIterator<Item = &'a Reading>) -> Option<Reading> {
    let majority = peers.len().div_ceil(2) + 1;
    let (mut earliest, mut latest): (Vec<_>, Vec<_>) = peers.map(|it| (it.earliest, it.latest)).unzip();
    earliest.sort_unstable_by(|left, right| right.cmp(left));
    latest.sort_unstable();
    Some(Reading { earliest: *earliest.get(majority - 1)?, latest: *latest.get(majority - 1)? })
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: u64 = 1_800_000_000_000;

    /// By how many steps of 100 s the cluster time is off, given by how many this node's clock and its peers' are.
    fn error(own: i64, peers: &[i64], vouched: Option<i64>) -> i64 {
        let (clocks, at) = (Clocks::default(), |steps: i64| NOW.saturating_add_signed(steps * 100_000));
        for (name, off) in ('a'..).zip(peers) {
            let answer = Answered { asked_at: Instant::now(), clock_ms: at(*off), cluster_time_ms: vouched.map(at) };
            clocks.note(&name.to_string().parse().unwrap(), &answer, |_| true);
        }
        ((clocks.correct(at(own)) as f64 - NOW as f64) / 100_000.0).round() as i64
    }

    #[test]
    fn one_wrong_clock_of_three_or_more_changes_nothing_whoever_has_it() {
        for off in [-30, 30] {
            for right in [&[0][..], &[0, 0], &[0, 0, 0]] {
                assert_eq!(error(off, &[right, &[0]].concat(), None), 0);
                assert_eq!(error(0, &[right, &[off]].concat(), None), 0);
            }
        }
    }

    #[test]
    fn without_a_majority_a_node_takes_the_word_of_a_peer_that_has_one_or_keeps_its_own_time() {
        assert_eq!([error(-30, &[0], Some(0)), error(0, &[30], Some(0))], [0, 0]);
        assert_eq!([error(-30, &[0], None), error(0, &[0, 30, 30], None)], [-30, 0]);
    }
}

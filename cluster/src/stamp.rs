//! Stamps order the versions of a key; a hybrid logical clock issues them.

use std::{fmt, time::Duration};

use serde::{Deserialize, Serialize};

use crate::MemberId;

/// The largest time accepted from outside. JSON readers hold it exactly, and there is room to stamp above it.
pub const MAX_MILLIS: u64 = 1 << 52;

/// How far ahead of the wall clock a node's own clock may be pulled.
const MAX_DRIFT_MS: u64 = 1_000;

/// Counters from here on mark a stamp that was set ahead on purpose. Others get there only on a key that stays ahead of
/// the clocks for many writes, and need not be followed either.
const AHEAD_OF_CLOCKS: u32 = 1 << 31;

/// Compared field by field, in this order. The higher stamp wins.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Stamp {
    pub millis: u64,
    pub counter: u32,
    pub node: MemberId,
}

impl Stamp {
    /// A stamp that is to win a race for one key. No clock follows it, or those issued just above it, so that the order
    /// of writes to other keys stays that of the wall clocks.
    #[doc(hidden)]
    pub fn ahead_of_clocks(millis: u64, node: MemberId) -> Self {
        Self { millis, counter: AHEAD_OF_CLOCKS, node }
    }

    /// The field that decides between two stamps, for the log line of a conflict.
    #[doc(hidden)]
    pub fn deciding_field(&self, other: &Stamp) -> &'static str {
        if self.millis != other.millis {
            "timestamp"
        } else if self.counter != other.counter {
            "counter"
        } else if self.node != other.node {
            "nodeId"
        } else {
            "content"
        }
    }

    /// Without the node, which only breaks ties.
    #[doc(hidden)]
    pub fn time(&self) -> (u64, u32) {
        (self.millis, self.counter)
    }
}

impl fmt::Display for Stamp {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}.{}@{}", self.millis, self.counter, self.node)
    }
}

pub struct HybridClock {
    node: MemberId,
    last: (u64, u32),
}

impl HybridClock {
    pub fn new(node: MemberId) -> Self {
        Self { node, last: (0, 0) }
    }

    /// A stamp above `replaces` and, unless the wall clock jumped back, above every one issued before.
    ///
    /// A version from the far future lifts only the stamp that replaces it. The clock stays near the wall clock, so
    /// one wild host cannot drag the whole cluster with it.
    pub fn issue(&mut self, now_ms: u64, replaces: Option<&Stamp>) -> Stamp {
        let near_wall = (now_ms..=now_ms.saturating_add(MAX_DRIFT_MS)).contains(&self.last.0);
        self.last = if near_wall { successor(self.last) } else { (now_ms, 0) };
        let (millis, counter) = replaces.map_or(self.last, |old| self.last.max(successor(old.time())));
        Stamp { millis, counter, node: self.node.clone() }
    }

    /// Starts the counter at the wall clock's nanoseconds within its millisecond. A client can finish a write on one node
    /// and start the next on another within one millisecond, and the second must get the higher stamp.
    pub fn note_wall_clock(&mut self, now: Duration) {
        let now = (now.as_millis() as u64, now.subsec_nanos() % 1_000_000);
        if now.1 > 0 && (self.last < now || self.last.0 > now.0.saturating_add(MAX_DRIFT_MS)) {
            self.last = now;
        }
    }

    /// Follows a peer's stamp, if it is plausible.
    pub fn observe(&mut self, now_ms: u64, seen: &Stamp) {
        if seen.millis <= now_ms.saturating_add(MAX_DRIFT_MS) && seen.counter < AHEAD_OF_CLOCKS {
            self.last = self.last.max(seen.time());
        }
    }
}

fn successor((millis, counter): (u64, u32)) -> (u64, u32) {
    counter.checked_add(1).map_or((millis.saturating_add(1), 0), |counter| (millis, counter))
}

#[cfg(test)]
mod tests {
    use super::*;

    const YEAR_MS: u64 = 365 * 86_400_000;

    fn stamp(millis: u64, counter: u32, node: &str) -> Stamp {
        Stamp { millis, counter, node: node.parse().unwrap() }
    }

    fn clock() -> HybridClock {
        HybridClock::new("a".parse().unwrap())
    }

    #[test]
    fn stamps_compare_by_time_then_counter_then_node() {
        assert!(stamp(2, 0, "a") > stamp(1, 9, "z"));
        assert!(stamp(1, 1, "a") > stamp(1, 0, "z"));
        assert!(stamp(1, 0, "b") > stamp(1, 0, "a"));
    }

    #[test]
    fn stamps_rise_while_the_wall_clock_stands_or_slips_back() {
        let mut clock = clock();
        let issued = [5_000, 5_000, 4_900, 5_001].map(|now| clock.issue(now, None));
        assert_eq!(issued, [stamp(5_000, 0, "a"), stamp(5_000, 1, "a"), stamp(5_000, 2, "a"), stamp(5_001, 0, "a")]);
    }

    #[test]
    fn within_one_millisecond_the_later_write_wins_on_whichever_node() {
        let issue = |node: &str, micros| {
            let mut clock = HybridClock::new(node.parse().unwrap());
            clock.note_wall_clock(Duration::from_micros(micros));
            (0..100).map(|_| clock.issue(5_000, None)).last()
        };
        assert!(issue("z", 5_000_200) < issue("a", 5_000_201));
    }

    #[test]
    fn a_version_from_next_year_is_replaced_without_moving_the_clock() {
        let mut clock = clock();
        let wild = stamp(YEAR_MS, u32::MAX, "z");
        clock.observe(5_000, &wild);
        assert!(clock.issue(5_000, Some(&wild)) > wild);
        assert_eq!(clock.issue(5_001, None), stamp(5_001, 0, "a"));
    }

    #[test]
    fn a_stamp_that_was_set_ahead_is_not_followed() {
        let above = clock().issue(5_000, Some(&Stamp::ahead_of_clocks(5_200, "z".parse().unwrap())));
        let mut clock = clock();
        clock.observe(5_000, &above);
        assert_eq!((above.millis, clock.issue(5_001, None)), (5_200, stamp(5_001, 0, "a")));
    }

    #[test]
    fn a_peer_slightly_ahead_is_followed() {
        let mut clock = clock();
        clock.observe(5_000, &stamp(5_200, 3, "z"));
        assert_eq!(clock.issue(5_001, None), stamp(5_200, 4, "a"));
    }
}

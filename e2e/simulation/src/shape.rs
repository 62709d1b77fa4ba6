//! What a seed decides before the run begins.

use std::time::Duration;

use clap::ValueEnum;
use understudy_cluster::{api::Consistency, planner::Rejoin};
use understudy_node::storage;

use crate::{chance, faults::Fault, millis, one_of};

pub const MAX_ACTIVE: usize = 6;
pub const MAX_STANDBYS: usize = 2;

#[derive(Debug)]
pub struct Shape {
    pub size: Size,
    /// As under the operator, which names the members and sees their containers exit. Otherwise as `standalone`.
    pub has_roster: bool,
    pub zones: usize,
    /// In each zone. With none, the members do not know their machines.
    pub hosts: usize,
    pub drain_period: Duration,
    pub heartbeat_timeout: Duration,
    pub storage: storage::Settings,
    pub batch_window: Duration,
    pub one_is_default: bool,
    pub request_timeout: Duration,
    pub repair_interval: Duration,
    pub tombstone_grace: Duration,
    pub max_latency_ms: u64,
    pub stalls_per_thousand: u32,
    pub keys: usize,
    pub levels: &'static [Consistency],
    /// How often a plain request has linearizable ones beside it.
    pub linearizable_percent: u32,
    /// The memory for the changes that watchers have yet to be sent.
    pub watch_bytes: usize,
    /// Nothing fails or is slow. The cluster is only rescaled and switched over.
    pub is_gentle: bool,
    /// Each run has only some kinds, since one that is always there can hide what another does.
    pub faults: Vec<Fault>,
    pub max_fault_gap_ms: u64,
}

/// The part that can change during a run.
#[derive(Clone, Copy, Debug)]
pub struct Size {
    pub active: usize,
    pub standbys: usize,
    pub factor: usize,
    pub prefetch: bool,
    pub rejoin: Rejoin,
}

impl Size {
    pub fn draw() -> Self {
        Self {
            active: one_of([1, 2, 3, 3, 3, 3, 3, 4, 4, 5, MAX_ACTIVE]),
            standbys: one_of([0, 1, 1, 1, 1, MAX_STANDBYS]),
            factor: one_of([1, 2, 3, 3, 3, 3, 3, 5]),
            prefetch: chance(70),
            rejoin: one_of([Rejoin::Standby, Rejoin::Active]),
        }
    }
}

impl Shape {
    pub fn draw() -> Self {
        use Consistency::{All, One, Quorum};
        let mut faults: Vec<_> = Fault::value_variants().iter().copied().filter(|_| chance(45)).collect();
        faults.extend(fastrand::choice(Fault::value_variants()));
        let shape = Self {
            size: Size::draw(),
            has_roster: chance(70),
            zones: one_of([0, 0, 2, 3]),
            hosts: one_of([0, 1, 2, 3]),
            drain_period: millis(0..1_000),
            heartbeat_timeout: one_of([1, 1, 2].map(Duration::from_secs)),
            storage: storage::Settings {
                sync_interval: if chance(15) { millis(20..500) } else { Duration::ZERO },
                // A node holds a few hundred bytes, which only the first of these splits into parts.
                snapshot_bytes: one_of([512, 2 << 10, 16 << 10, 1 << 20]),
                cache_bytes: one_of([0, 1 << 10, 1 << 20]),
                flush_bytes: 48 << 20,
                snapshot_interval: millis(3_000..60_000),
                retention_bytes: one_of([0, 8 << 10, 1 << 20]),
            },
            one_is_default: chance(15),
            batch_window: if chance(25) { millis(1..100) } else { Duration::ZERO },
            request_timeout: millis(1_000..4_000),
            repair_interval: millis(3_000..10_000),
            tombstone_grace: millis(200..3_000),
            max_latency_ms: one_of([1, 3, 10, 40]),
            stalls_per_thousand: one_of([0, 2, 20]),
            keys: one_of([6, 20, 60]),
            levels: one_of([&[Quorum][..], &[One], &[One, Quorum], &[One, Quorum, Quorum, All]]),
            linearizable_percent: one_of([0, 15, 30, 60]),
            watch_bytes: one_of([8 << 10, 1 << 20, 1 << 20]),
            is_gentle: false,
            faults,
            max_fault_gap_ms: one_of([800, 2_500, 5_000]),
        };
        match fastrand::u32(..100) {
            0..5 => shape.gentle(),
            5..8 => shape.for_lost_votes(),
            8..11 => shape.for_reads_that_race(),
            _ => shape,
        }
    }

    /// A vote that is lost with its volume matters only where a quorum has three members or more.
    fn for_lost_votes(self) -> Self {
        Self {
            size: Size { active: 5, factor: 5, ..self.size },
            faults: vec![Fault::WipeAfterVote],
            linearizable_percent: 60,
            request_timeout: Duration::from_secs(4),
            max_fault_gap_ms: 5_000,
            ..self
        }
    }

    fn for_reads_that_race(self) -> Self {
        Self {
            size: Size { active: 3, factor: 3, ..self.size },
            faults: vec![Fault::ReadAcrossAPurge, Fault::ReadUnderAPromise],
            linearizable_percent: 0,
            request_timeout: Duration::from_secs(4),
            tombstone_grace: Duration::from_millis(200),
            max_fault_gap_ms: 800,
            ..self
        }
    }

    fn gentle(self) -> Self {
        Self {
            is_gentle: true,
            faults: vec![Fault::Rescale, Fault::Switchover],
            linearizable_percent: 100,
            stalls_per_thousand: 0,
            request_timeout: Duration::from_secs(5),
            tombstone_grace: Duration::from_secs(10),
            drain_period: Duration::from_secs(2),
            ..self
        }
    }
}

//! The parts of the benchmark. Each has a `measure`, which fills in figures, and a `present`, which reads them.

mod cache;
mod factors;
mod idle;
mod large;
mod latency;
mod linearizable;
mod mixes;
mod reads;
mod refill;
mod release;
mod rescale;
mod ring;
mod sizes;
mod slow_sync;
mod steady;
mod traffic;
mod uncached;
mod watch;
mod writes;

use anyhow::Result;
use clap::ValueEnum;

use crate::{
    figures::{ERRORS, Figures, GENERATOR_CPU, Metric, RATE, SERVER_CPU},
    meter::Meter,
    report::Page,
};

const REDIS: &str = "Redis";
const ETCD: &str = "etcd";
const ONE: &str = "Understudy at `one`";
const QUORUM: &str = "Understudy at `quorum`";
const SECURED_ONE: &str = "Understudy at `one`, with standby, tokens and TLS";
const SECURED_QUORUM: &str = "Understudy at `quorum`, with standby, tokens and TLS";
const RATE_AND_COST: [Metric; 4] = [RATE, SERVER_CPU, GENERATOR_CPU, ERRORS];

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Section {
    /// Single and batched writes, against Redis, Valkey and etcd
    Writes,
    /// Reads, against Redis, etcd and a server with a constant reply
    Reads,
    /// Compare-and-set, increments, linearizable reads and the pause after a kill, against etcd
    Linearizable,
    /// The delay of an event, the rate to many watchers and the cost of idle ones, against etcd
    Watch,
    /// Latency at half of etcd's peak write rate, also during snapshots and rescales
    Latency,
    /// Writes with 2 ms and with 10 ms added to each sync
    SlowSync,
    /// The worst second and the peak of disk use, in ten minutes of overwrites on ten times the cache
    Steady,
    /// The speed of a wiped member's refill, idle and under writes
    Refill,
    /// Write rate, memory and restart with ten million keys
    Large,
    /// The memory and CPU of a node that has nothing to do
    Idle,
    /// YCSB's mixes A, B and C
    Mixes,
    /// Values from 100 bytes to 1 MiB
    Sizes,
    /// Seven nodes at factors 1, 3 and 5
    Factors,
    /// Adding and removing 1, 5 and 10 nodes
    Rescale,
    /// Read rate against cache size
    Cache,
    /// Messages and bytes at 3, 7 and 15 nodes
    Traffic,
    /// The cost of a write in one ring of 3 nodes, in five of those, and in one of 15
    Ring,
    /// Reads and writes on data that has outgrown the cache
    Uncached,
    /// Plain requests against the latest release, in three minutes
    Release,
}

impl Section {
    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
    }

    pub async fn measure(self, meter: &mut Meter) -> Result<()> {
        match self {
            Section::Writes => writes::measure(meter).await,
            Section::Reads => reads::measure(meter).await,
            Section::Linearizable => linearizable::measure(meter).await,
            Section::Watch => watch::measure(meter).await,
            Section::Latency => latency::measure(meter).await,
            Section::SlowSync => slow_sync::measure(meter).await,
            Section::Steady => steady::measure(meter).await,
            Section::Refill => refill::measure(meter).await,
            Section::Large => large::measure(meter).await,
            Section::Idle => idle::measure(meter).await,
            Section::Mixes => mixes::measure(meter).await,
            Section::Sizes => sizes::measure(meter).await,
            Section::Factors => factors::measure(meter).await,
            Section::Rescale => rescale::measure(meter).await,
            Section::Cache => cache::measure(meter).await,
            Section::Traffic => traffic::measure(meter).await,
            Section::Ring => ring::measure(meter).await,
            Section::Uncached => uncached::measure(meter).await,
            Section::Release => release::measure(meter).await,
        }
    }

    pub fn present(self, figures: &Figures) -> Page<'_> {
        let mut page = Page::new(figures);
        match self {
            Section::Writes => writes::present(&mut page),
            Section::Reads => reads::present(&mut page),
            Section::Linearizable => linearizable::present(&mut page),
            Section::Watch => watch::present(&mut page, figures),
            Section::Latency => latency::present(&mut page),
            Section::SlowSync => slow_sync::present(&mut page),
            Section::Steady => steady::present(&mut page),
            Section::Refill => refill::present(&mut page),
            Section::Large => large::present(&mut page, figures),
            Section::Idle => idle::present(&mut page),
            Section::Mixes => mixes::present(&mut page),
            Section::Sizes => sizes::present(&mut page),
            Section::Factors => factors::present(&mut page),
            Section::Rescale => rescale::present(&mut page),
            Section::Cache => cache::present(&mut page),
            Section::Traffic => traffic::present(&mut page, figures),
            Section::Ring => ring::present(&mut page),
            Section::Uncached => uncached::present(&mut page),
            Section::Release => release::present(&mut page),
        }
        page
    }
}

//! Overwrites for long enough, and on enough data, that flushes, merges and snapshots are inside the figure.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::Result;
use tokio::time::{MissedTickBehavior, interval};
use understudy_client::Consistency::One;
use understudy_e2e::{Cluster, Node};
use understudy_load::Data;

use crate::{
    figures::{ERRORS, Metric, P99, P999, RATE},
    meter::{CONNECTIONS, MIB, Meter, data, mebibytes, writes},
    report::{
        Bound::{AtLeast, AtMost},
        Page, number,
    },
    sample::Sample,
    systems::{Observed, System, Understudy},
};

const ROW: &str = "Writes at `one`";
const VALUE_BYTES: usize = 1024;
/// With the default `--keys`, this comes to ten times a node's default cache.
const KEYS_PER_THOUSAND: u64 = 6_500;
const LOOKS_A_SECOND: usize = 4;
const MEDIAN_SECOND: Metric = Metric::new("Median second, keys", 0);
const WORST_SECOND: Metric = Metric::new("Worst second, keys", 0);
const WORST_SHARE: Metric = Metric::new("Worst / median", 2);
const PEAK_DISK: Metric = Metric::new("In all", 0);
const PEAK_SHARE: Metric = Metric::new("Peak / data", 2);
const PEAK_STATE: Metric = Metric::new("State", 0);
const PEAK_SNAPSHOT: Metric = Metric::new("Snapshot", 0);
const PEAK_LOG: Metric = Metric::new("Log", 0);
const SNAPSHOTS: Metric = Metric::new("Snapshots", 0);

pub async fn measure(meter: &mut Meter) -> Result<()> {
    let (length, data) = (meter.settings.steady, data(meter.settings.keys * KEYS_PER_THOUSAND / 1000, VALUE_BYTES));
    let data_mib = mebibytes(&data);
    let shown = humantime::format_duration(length);
    meter.note(format!("One run of {shown}, on {} MiB in values of 1 KiB.", number(data_mib, 0)));
    let store = Understudy::start("steady", Cluster::of(3)).await?;
    store.fill(&data).await?;
    let snapshots = async || store.cluster.nodes()[0].metric("snapshots_total").await;
    let (written, snapshots_before) = (Arc::new(AtomicU64::new(0)), snapshots().await?);
    let counted = written.clone();
    let count = move |_: &Data, keys: &[u64]| _ = counted.fetch_add(keys.len() as u64, Relaxed);
    let sessions = store.sessions(One, CONNECTIONS).await?.into_iter().map(|it| Observed(it, count.clone()));

    let mut looks = Vec::new();
    let observe = async {
        looks = observe(store.cluster.nodes(), &written, length).await;
        Ok(())
    };
    meter.run_until(ROW, &store, sessions.collect(), &writes(&data), observe).await?;

    let rate = |looks: &[Look]| {
        let (first, last) = (&looks[0], &looks[LOOKS_A_SECOND]);
        (last.written - first.written) as f64 / (last.at - first.at).as_secs_f64()
    };
    let seconds: Sample = looks.windows(LOOKS_A_SECOND + 1).map(rate).collect();
    let peak = looks.iter().map(|look| look.disk).max().unwrap_or_default();
    let peak_mib = peak.total as f64 / MIB;
    for (metric, value) in [
        (MEDIAN_SECOND, seconds.median()),
        (WORST_SECOND, seconds.lowest()),
        (WORST_SHARE, seconds.lowest() / seconds.median()),
        (PEAK_DISK, peak_mib),
        (PEAK_SHARE, peak_mib / data_mib),
        (PEAK_STATE, peak.state as f64 / MIB),
        (PEAK_SNAPSHOT, peak.snapshot as f64 / MIB),
        (PEAK_LOG, peak.log as f64 / MIB),
        (SNAPSHOTS, snapshots().await? - snapshots_before),
    ] {
        meter.figures.add(ROW, metric, value);
    }
    Ok(())
}

struct Look {
    at: Instant,
    written: u64,
    /// Of the node that uses most.
    disk: DiskUse,
}

/// In bytes, and ordered by the total.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct DiskUse {
    total: u64,
    state: u64,
    snapshot: u64,
    log: u64,
}

impl DiskUse {
    fn of(node: &Node) -> Self {
        let files = node.disk_bytes_by_file();
        let under = |start| files.iter().filter(|(path, _)| path.starts_with(start)).map(|(_, bytes)| bytes).sum();
        Self { total: under(""), state: under("state/"), snapshot: under("snapshot-"), log: under("log-") }
    }
}

async fn observe(nodes: &[Arc<Node>], written: &AtomicU64, length: Duration) -> Vec<Look> {
    let (began, mut looks) = (Instant::now(), Vec::new());
    let mut ticks = interval(Duration::from_secs(1) / LOOKS_A_SECOND as u32);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    while began.elapsed() < length {
        ticks.tick().await;
        let (at, written) = (Instant::now(), written.load(Relaxed));
        looks.push(Look { at, written, disk: nodes.iter().map(|node| DiskUse::of(node)).max().unwrap_or_default() });
    }
    looks
}

pub fn present(page: &mut Page) {
    page.table("Steady overwrites", &[RATE, MEDIAN_SECOND, WORST_SECOND, P99, P999, SNAPSHOTS, ERRORS]);
    page.table("The peak of disk use, MiB", &[PEAK_DISK, PEAK_STATE, PEAK_SNAPSHOT, PEAK_LOG]);
    page.target("The worst second of steady writes", ROW, WORST_SHARE, AtLeast(0.5), " × the median");
    page.target("The peak of disk use under overwrites", ROW, PEAK_SHARE, AtMost(3.0), " × the data");
}

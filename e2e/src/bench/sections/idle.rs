//! What a node of a cluster of three costs while nobody asks it anything.

use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::time::sleep;
use understudy_e2e::{Cluster, procfs};

use crate::{
    figures::{Metric, RESIDENT},
    host,
    meter::Meter,
    report::{Bound::Under, Page, number},
    systems::{System, Understudy},
};

const EMPTY: &str = "no keys";
/// A node flushes what it was sent within half a minute, and that is no part of being idle.
const UNTIL_FLUSHED: Duration = Duration::from_secs(35);
const CPU: Metric = Metric::new("CPU, % of a core", 2);

pub async fn measure(meter: &mut Meter) -> Result<()> {
    let (empty, full) =
        tokio::try_join!(Understudy::start("idle", Cluster::of(3)), Understudy::start("idle-full", Cluster::of(3)))?;
    let data = meter.data();
    full.fill(&data).await?;
    sleep(UNTIL_FLUSHED).await;

    // CPU time comes in hundredths of a second, so this takes one long run and not several short ones.
    let rows = [(EMPTY.into(), empty.pids()?), (format!("{} keys", number(data.keys() as f64, 0)), full.pids()?)];
    let (began, before) = (Instant::now(), [host::cpu_seconds(&rows[0].1)?, host::cpu_seconds(&rows[1].1)?]);
    sleep(meter.settings.duration.mul_f64(meter.settings.runs.get() as f64)).await;
    for ((row, pids), before) in rows.iter().zip(before) {
        let cores = (host::cpu_seconds(pids)? - before) / began.elapsed().as_secs_f64();
        meter.figures.add(row, CPU, 100.0 * cores / pids.len() as f64);
        for pid in pids {
            meter.figures.add(row, RESIDENT, procfs::resident_mib(*pid)?);
        }
    }
    meter.note(format!("Over {:.0} s.", began.elapsed().as_secs_f64()));
    Ok(())
}

pub fn present(page: &mut Page) {
    page.table("An idle node with", &[RESIDENT, CPU]);
    page.target("An idle, empty node's memory", EMPTY, RESIDENT, Under(30.0), " MiB");
    page.target("An idle, empty node's CPU", EMPTY, CPU, Under(1.0), "% of a core");
}

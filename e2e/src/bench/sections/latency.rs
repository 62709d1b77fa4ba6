//! The latency of writes at a fixed rate: half of the most that etcd can do.

use std::{num::NonZeroU32, time::Instant};

use anyhow::{Context, Result, ensure};
use understudy_client::Consistency::{One, Quorum};
use understudy_e2e::Cluster;
use understudy_load::Workload;

use super::{ETCD, ONE, QUORUM};
use crate::{
    figures::{ERRORS, P50, P99, P999, RATE, SECONDS},
    meter::{CONNECTIONS, Meter, writes},
    report::{
        Bound::{AtMost, Under},
        Page, number,
    },
    systems::{Etcd, System, Understudy},
};

const SNAPSHOTS: &str = "Understudy at `quorum`, during snapshots";
const GROWING: &str = "Understudy at `quorum`, from 3 nodes to 4";
const SHRINKING: &str = "Understudy at `quorum`, from 4 nodes to 3";

pub async fn measure(meter: &mut Meter) -> Result<()> {
    let (etcd, data) = (Etcd::start().await?, meter.data());
    let mut store = Understudy::start("latency", Cluster::of(3)).await?;
    etcd.fill(&data).await?;
    store.fill(&data).await?;
    meter.wait_until_quiet().await?;

    let etcd_way = meter.best_way(&etcd, &Etcd::WAYS, &writes(&data)).await?;
    let mut unsaved = Meter::new(meter.settings.clone())?;
    for _ in 0..meter.settings.runs.get() {
        unsaved.run(ETCD, &etcd, etcd_way, &writes(&data)).await?;
    }
    let rate = NonZeroU32::new((unsaved.figures.get(ETCD, RATE) / 2.0) as u32).context("etcd wrote nothing")?;
    meter.note(format!(
        "The rate is {} writes a second, half of the median of etcd's runs at full speed.",
        number(rate.get().into(), 0)
    ));

    let work = Workload { rate: Some(rate), ..writes(&data) };
    for _ in meter.rounds() {
        meter.run(ETCD, &etcd, etcd_way, &work).await?;
        meter.run(ONE, &store, One, &work).await?;
        meter.run(QUORUM, &store, Quorum, &work).await?;
        meter.undisturbed(async |meter| during_snapshots(meter, &store, &work).await).await?;
        let there_and_back = async |meter: &mut Meter| {
            during_rescale(meter, GROWING, &mut store, 4, &work).await?;
            during_rescale(meter, SHRINKING, &mut store, 3, &work).await
        };
        meter.undisturbed(there_and_back).await?;
    }
    Ok(())
}

/// One snapshot is too short for a percentile, so all nodes take one after another for the whole run.
async fn during_snapshots(meter: &mut Meter, store: &Understudy, work: &Workload) -> Result<()> {
    let duration = meter.settings.duration;
    let snapshots = async {
        let began = Instant::now();
        while began.elapsed() < duration {
            let members = store.client.snapshot().await?.members;
            ensure!(members.iter().all(|member| member.result.is_some()), "a snapshot failed: {members:?}");
        }
        Ok(())
    };
    meter.run_until(SNAPSHOTS, store, store.sessions(Quorum, CONNECTIONS).await?, work, snapshots).await.map(drop)
}

/// Only requests that are due while the layout changes count, so that quiet time cannot thin them out.
async fn during_rescale(
    meter: &mut Meter,
    row: &str,
    store: &mut Understudy,
    nodes: usize,
    work: &Workload,
) -> Result<()> {
    store.prepare_rescale(nodes).await?;
    meter.wait_until_quiet().await?;
    store.begin_rescale(nodes).await?;
    let sessions = store.sessions(Quorum, CONNECTIONS).await?;
    meter.run_until(row, store, sessions, work, store.wait_for_rescale(nodes)).await?;
    store.clear_after_rescale(nodes).await
}

pub fn present(page: &mut Page) {
    page.chart("latency", "The 99th percentile of a write's latency, in milliseconds", P99);
    page.table("Writes at a fixed rate", &[P50, P99, P999, SECONDS, ERRORS]);
    page.ratio("p99 at `quorum`, at half of etcd's peak", [QUORUM, ETCD], P99, Under(1.0), "etcd's");
    for (work, row) in
        [("during snapshots", SNAPSHOTS), ("while a node joins", GROWING), ("while a node leaves", SHRINKING)]
    {
        page.ratio(&format!("p99 {work}"), [row, QUORUM], P99, AtMost(3.0), "the quiet p99");
    }
}

//! What changes when a node holds ten times as many keys, and far more than its cache.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use understudy_client::Consistency::One;
use understudy_e2e::{Cluster, procfs};
use understudy_load::Data;

use crate::{
    figures::{ERRORS, Figures, Metric, RATE},
    meter::{Meter, VALUE_BYTES, data, writes},
    report::{
        Bound::{AtLeast, Under},
        Page, number,
    },
    systems::{System, Understudy},
};

const FILLING: Metric = Metric::new("Storing them, s", 0);
const PEAK_RESIDENT: Metric = Metric::new("Peak resident, MiB", 0);
const RESTART: Metric = Metric::new("Restart after SIGKILL, s", 2);

pub async fn measure(meter: &mut Meter) -> Result<()> {
    let nodes = meter.settings.large_nodes.into();
    meter.note(format!("Nodes, each with every key: {nodes}."));
    let mut stores = Vec::new();
    for keys in [10, 100].map(|times| times * meter.settings.keys) {
        let (row, data) = (format!("{} keys", number(keys as f64, 0)), data(keys, VALUE_BYTES));
        let store = Understudy::start(&format!("large-{keys}"), Cluster::of(nodes)).await?;
        println!("Storing {row}");
        let began = Instant::now();
        store.fill(&data).await?;
        meter.figures.add(&row, FILLING, began.elapsed().as_secs_f64());
        stores.push((row, store, data));
    }
    for _ in meter.rounds() {
        for (row, store, data) in &stores {
            meter.run(row, store, One, &writes(data)).await?;
        }
    }
    for (row, store, data) in &stores {
        let peaks = store.pids()?.into_iter().map(procfs::peak_resident_mib).collect::<Result<Vec<_>>>()?;
        meter.figures.add(row, PEAK_RESIDENT, peaks.into_iter().fold(0.0, f64::max));
        for _ in 0..meter.settings.runs.get() {
            meter.figures.add(row, RESTART, restart_seconds(store, data).await?);
        }
    }
    Ok(())
}

/// From the kill until the node is ready and has given a right answer.
async fn restart_seconds(store: &Understudy, data: &Data) -> Result<f64> {
    let (node, last) = (store.running().next().context("no node is running")?, data.keys() - 1);
    let began = Instant::now();
    node.start_ready().await?;
    let found = node.get(&data.key(last)).await?;
    let seconds = began.elapsed().as_secs_f64();
    data.check(last, found.as_ref().and_then(|value| value.as_str()).map(str::as_bytes))?;
    store.wait_until_settled().await?;
    ensure!(store.keys().await?.iter().all(|keys| *keys == data.keys()), "keys were lost in a restart");
    Ok(seconds)
}

pub fn present(page: &mut Page, figures: &Figures) {
    page.table("Writes at `one` among", &[RATE, PEAK_RESIDENT, RESTART, FILLING, ERRORS]);
    let [small, large] = &figures.rows[..] else { return };
    let (small, large) = (small.name.as_str(), large.name.as_str());
    page.ratio(
        &format!("Writes among {large}"),
        [large, small],
        RATE,
        AtLeast(0.7),
        &format!("the rate among {small}"),
    );
    page.target(&format!("Peak memory with {large}"), large, PEAK_RESIDENT, Under(512.0), " MiB");
    page.target(&format!("Restart after SIGKILL with {large}"), large, RESTART, Under(5.0), " s");
}

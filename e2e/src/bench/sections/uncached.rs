//! Reads and writes at the default level, when the data has outgrown the cache.

use anyhow::Result;
use understudy_client::Consistency::Quorum;
use understudy_e2e::Cluster;
use understudy_load::Workload;

use super::RATE_AND_COST;
use crate::{
    figures::RATE,
    meter::{Meter, data, writes},
    report::{Bound::AtLeast, Page, number},
    systems::{System, Understudy},
};

const ROWS: [&str; 2] = ["Ten times the keys", "The usual keys"];
const VALUE_BYTES: usize = 1000;

pub async fn measure(meter: &mut Meter) -> Result<()> {
    let keys = meter.settings.keys;
    meter.note(format!("{} and {} values of 1 KB.", number(keys as f64, 0), number(10.0 * keys as f64, 0)));
    // One after the other, or the merges of the larger store would run in the turns of the smaller.
    for (row, keys) in ROWS.into_iter().zip([10 * keys, keys]).rev() {
        let (store, data) =
            (Understudy::start(&format!("uncached-{keys}"), Cluster::of(3)).await?, data(keys, VALUE_BYTES));
        store.fill(&data).await?;
        for _ in meter.rounds() {
            meter.run(row, &store, Quorum, &Workload { read_percent: 50, ..writes(&data) }).await?;
        }
    }
    Ok(())
}

pub fn present(page: &mut Page) {
    page.table("Half reads and half writes among", &RATE_AND_COST);
    page.ratio("Reads and writes among ten times the keys", ROWS, RATE, AtLeast(0.8), "those among the usual keys");
}

//! YCSB's mixes of reads and updates, on Zipfian keys.

use anyhow::Result;
use understudy_client::Consistency::{One, Quorum};
use understudy_e2e::Cluster;
use understudy_load::{Order, Workload};

use crate::{
    figures::{ERRORS, RATE},
    meter::{Meter, writes},
    report::Page,
    systems::{System, Understudy},
};

pub async fn measure(meter: &mut Meter) -> Result<()> {
    let (store, data) = (Understudy::start("mixes", Cluster::of(3)).await?, meter.data());
    store.fill(&data).await?;
    for _ in meter.rounds() {
        for (mix, read_percent) in [("A", 50), ("B", 95), ("C", 100)] {
            let work = Workload { read_percent, order: Order::Zipfian, ..writes(&data) };
            for level in [One, Quorum] {
                meter.run(&format!("{mix}, {read_percent}% reads, at `{level}`"), &store, level, &work).await?;
            }
        }
    }
    Ok(())
}

pub fn present(page: &mut Page) {
    page.table("Mix", &[RATE, ERRORS]);
}

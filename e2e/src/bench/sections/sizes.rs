//! Rates at `one` against the size of the values.

use anyhow::Result;
use understudy_client::{Consistency::One, load::Data};
use understudy_e2e::Cluster;

use crate::{
    figures::{ERRORS, Metric, RATE},
    meter::{MIB, Meter, VALUE_BYTES, reads, writes},
    report::Page,
    systems::{System, Understudy},
};

const SIZES: [(&str, usize); 4] = [("100 bytes", 100), ("4 KiB", 4 << 10), ("64 KiB", 64 << 10), ("1 MiB", 1 << 20)];
const THROUGHPUT: Metric = Metric::new("MiB/s", 1);

pub async fn measure(meter: &mut Meter) -> Result<()> {
    let (store, most_keys) = (Understudy::start("sizes", Cluster::of(3)).await?, meter.settings.keys);
    let sets = SIZES.map(|(name, bytes)| {
        let keys = most_keys.min(most_keys * VALUE_BYTES as u64 / bytes as u64);
        (name, Data::new(&format!("{bytes}/"), keys, bytes))
    });
    for (_, data) in &sets {
        store.fill(data).await?;
    }
    for _ in meter.rounds() {
        for (name, data) in &sets {
            for (row, work) in [(format!("reads of {name}"), reads(data)), (format!("writes of {name}"), writes(data))]
            {
                let rate = meter.run(&row, &store, One, &work).await?.keys_per_second();
                meter.figures.add(&row, THROUGHPUT, rate * data.value_bytes() as f64 / MIB);
            }
        }
    }
    Ok(())
}

pub fn present(page: &mut Page) {
    page.table("At `one`", &[RATE, THROUGHPUT, ERRORS]);
}

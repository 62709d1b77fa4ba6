//! Rates at `one` against the size of the values.

use anyhow::Result;
use understudy_client::Consistency::One;
use understudy_e2e::Cluster;

use crate::{
    figures::{ERRORS, Metric, RATE},
    meter::{MIB, Meter, VALUE_BYTES, data, reads, writes},
    report::Page,
    systems::{System, Understudy},
};

const SIZES: [(&str, usize); 5] =
    [("100 bytes", 100), ("256 bytes", 256), ("4 KiB", 4 << 10), ("64 KiB", 64 << 10), ("1 MiB", 1 << 20)];
const THROUGHPUT: Metric = Metric::new("MiB/s", 1);

pub async fn measure(meter: &mut Meter) -> Result<()> {
    let (most_keys, mut sets) = (meter.settings.keys, Vec::new());
    for (name, bytes) in SIZES {
        // In one cluster the sizes would push each other out of the cache, and pay for each other's merges.
        let store = Understudy::start(&format!("sizes-{bytes}"), Cluster::of(3)).await?;
        let data = data(most_keys.min(most_keys * VALUE_BYTES as u64 / bytes as u64), bytes);
        store.fill(&data).await?;
        sets.push((name, store, data));
    }
    for _ in meter.rounds() {
        for (name, store, data) in &sets {
            for (row, work) in [(format!("reads of {name}"), reads(data)), (format!("writes of {name}"), writes(data))]
            {
                let rate = meter.run(&row, store, One, &work).await?.keys_per_second();
                meter.figures.add(&row, THROUGHPUT, rate * data.value_bytes() as f64 / MIB);
            }
        }
    }
    Ok(())
}

pub fn present(page: &mut Page) {
    page.table("At `one`", &[RATE, THROUGHPUT, ERRORS]);
}

//! One node's read rate against the size of its cache.

use anyhow::Result;
use understudy_client::Consistency::One;
use understudy_e2e::{Cluster, procfs};

use crate::{
    figures::{ERRORS, RATE, RESIDENT, SERVER_CPU},
    meter::{CONNECTIONS, Meter, data, once_over, reads},
    report::{Page, number},
    systems::{System, Understudy},
};

const CACHES_MIB: [u64; 4] = [8, 64, 128, 512];
const VALUE_BYTES: usize = 2048;

pub async fn measure(meter: &mut Meter) -> Result<()> {
    let data = data(meter.settings.keys, VALUE_BYTES);
    let mib = (data.keys() * VALUE_BYTES as u64) >> 20;
    meter.note(format!("{} values of 2 KiB ({mib} MiB), chosen evenly.", number(data.keys() as f64, 0)));
    let mut stores = Vec::new();
    for mib in CACHES_MIB {
        let store =
            Understudy::start(&format!("cache-{mib}"), Cluster::of(1).nodes_with("--cache-size", mib << 20)).await?;
        store.fill(&data).await?;
        // Warms the cache.
        once_over(&store, store.sessions(One, CONNECTIONS).await?, reads(&data)).await?;
        stores.push((format!("{mib} MiB"), store));
    }
    for _ in meter.rounds() {
        for (row, store) in &stores {
            meter.run(row, store, One, &reads(&data)).await?;
            meter.figures.add(row, RESIDENT, procfs::resident_mib(store.pids()?[0])?);
        }
    }
    Ok(())
}

pub fn present(page: &mut Page) {
    page.chart("cache", "Keys read a second, by the size of the cache", RATE);
    page.table("Cache", &[RATE, SERVER_CPU, RESIDENT, ERRORS]);
}

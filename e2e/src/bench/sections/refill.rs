//! How close a member that has lost its volume comes to its transfer rate, while nothing else goes on.

use std::time::Instant;

use anyhow::{Result, ensure};
use understudy_e2e::Cluster;

use crate::{
    figures::{Metric, SECONDS},
    meter::{Meter, data, mebibytes},
    report::{Bound::AtLeast, Page, number},
    systems::{System, Understudy},
};

const ROW: &str = "A wiped member of three";
const VALUE_BYTES: usize = 1024;
/// The default.
const TRANSFER_RATE_MIB: f64 = 64.0;
const SPEED: Metric = Metric::new("MiB/s", 1);
const SHARE: Metric = Metric::new("Of the transfer rate", 2);

pub async fn measure(meter: &mut Meter) -> Result<()> {
    let shape = Cluster::of(3).nodes_with("--transfer-rate", format!("{TRANSFER_RATE_MIB}MiB"));
    let (store, data) = (Understudy::start("refill", shape).await?, data(4 * meter.settings.keys, VALUE_BYTES));
    let data_mib = mebibytes(&data);
    meter.note(format!("Runs: {}, each of {} MiB in values of 1 KiB.", meter.settings.runs, number(data_mib, 0)));
    store.fill(&data).await?;
    for node in store.cluster.nodes().iter().cycle().take(meter.settings.runs.get()) {
        node.process.kill();
        node.wipe()?;
        meter.wait_until_quiet().await?;
        let began = Instant::now();
        node.start().await?;
        store.wait_until_holds(node, data.keys()).await?;
        let seconds = began.elapsed().as_secs_f64();
        println!("  {} is refilled in {seconds:.1} s", node.id);
        let speed = data_mib / seconds;
        for (metric, value) in [(SECONDS, seconds), (SPEED, speed), (SHARE, speed / TRANSFER_RATE_MIB)] {
            meter.figures.add(ROW, metric, value);
        }
        store.wait_until_settled().await?;
        ensure!(store.keys().await?.iter().all(|keys| *keys == data.keys()), "keys were lost in a refill");
    }
    Ok(())
}

pub fn present(page: &mut Page) {
    page.table("Refill", &[SECONDS, SPEED]);
    page.target("An idle refill", ROW, SHARE, AtLeast(0.8), " × `transferRate`");
}

//! The time that adding and removing nodes takes, and the bytes that it moves.

use std::time::Instant;

use anyhow::{Result, ensure};
use understudy_client::Consistency::Quorum;
use understudy_e2e::Cluster;

use crate::{
    figures::{Metric, SECONDS},
    meter::{CONNECTIONS, MIB, Meter, data, mebibytes, once_over, reads},
    report::{Page, number},
    systems::{System, Understudy},
};

const NODES: usize = 5;
const FACTOR: usize = 3;
const VALUE_BYTES: usize = 1024;
const MOVING: Metric = Metric::new("Of which moving", 1);
const SENT: Metric = Metric::new("Sent, MiB", 1);
const LEAST: Metric = Metric::new("Least possible, MiB", 1);
const RATIO: Metric = Metric::new("Sent / least", 2);

pub async fn measure(meter: &mut Meter) -> Result<()> {
    let (mut store, data) =
        (Understudy::start("rescale", Cluster::of(NODES)).await?, data(meter.settings.keys, VALUE_BYTES));
    store.fill(&data).await?;
    meter.note(format!("One run each, with {} values of 1 KiB at factor {FACTOR}.", number(data.keys() as f64, 0)));
    let stored_mib = mebibytes(&data) * FACTOR as f64;
    for change in [1, 5, 10] {
        // Either way, it is the even share of the nodes that come or go.
        let least_mib = stored_mib * change as f64 / (NODES + change) as f64;
        for (from, to) in [(NODES, NODES + change), (NODES + change, NODES)] {
            let row = format!("From {from} nodes to {to}");
            store.prepare_rescale(to).await?;
            meter.wait_until_quiet().await?;
            let (before, ordered) = (store.traffic(|_| true).await?, Instant::now());
            store.begin_rescale(to).await?;
            let began = Instant::now();
            store.wait_for_rescale(to).await?;
            let (seconds, moving) = (ordered.elapsed().as_secs_f64(), began.elapsed().as_secs_f64());
            let sent_mib = (store.traffic(|_| true).await? - before).bytes / MIB;
            println!("  {row}: {seconds:.1} s, {sent_mib:.1} MiB");
            for (metric, value) in [
                (SECONDS, seconds),
                (MOVING, moving),
                (SENT, sent_mib),
                (LEAST, least_mib),
                (RATIO, sent_mib / least_mib),
            ] {
                meter.figures.add(&row, metric, value);
            }
            store.clear_after_rescale(to).await?;
        }
    }
    let check = once_over(&store, store.sessions(Quorum, CONNECTIONS).await?, reads(&data)).await?;
    ensure!(check.errors == 0, "after the rescales, {} reads failed", check.errors);
    Ok(())
}

pub fn present(page: &mut Page) {
    page.table("Rescale", &[SECONDS, MOVING, SENT, LEAST, RATIO]);
}

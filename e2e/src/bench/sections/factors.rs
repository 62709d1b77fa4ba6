//! A fixed amount of work on seven nodes, at three replication factors.

use anyhow::{Result, ensure};
use understudy_client::Consistency::One;
use understudy_e2e::Cluster;

use crate::{
    figures::{ERRORS, Metric},
    meter::{CONNECTIONS, Meter, once_over, reads, writes},
    report::{Page, number},
    systems::Understudy,
};

const NODES: [&str; 7] = ["Node 0", "Node 1", "Node 2", "Node 3", "Node 4", "Node 5", "Node 6"];
const TOTAL: Metric = Metric::new("Seconds in all", 1);
const WRITES: Metric = Metric::new("Writes/s", 0);
const READS: Metric = Metric::new("Reads/s", 0);

pub async fn measure(meter: &mut Meter) -> Result<()> {
    let data = meter.data();
    let keys = number(data.keys() as f64, 0);
    meter.note(format!("One run each, of {keys} writes and then {keys} reads, at `one`."));
    for factor in [1, 3, 5] {
        let shape = Cluster::of(NODES.len()).controller_with("--replication-factor", factor);
        let store = Understudy::start(&format!("factor-{factor}"), shape).await?;
        for (clients, name) in [(1, "1 client"), (CONNECTIONS, "64 clients")] {
            let row = format!("Factor {factor}, {name}");
            let mut seconds = 0.0;
            for (metric, work) in [(WRITES, writes(&data)), (READS, reads(&data))] {
                let report = once_over(&store, store.routed_sessions(One, clients).await?, work).await?;
                println!("  {row}: {:.0} {}, {:?}", report.keys_per_second(), metric.title, report.latency);
                meter.figures.add(&row, metric, report.keys_per_second());
                meter.figures.add(&row, ERRORS, report.errors as f64);
                seconds += report.elapsed.as_secs_f64();
            }
            meter.figures.add(&row, TOTAL, seconds);
        }
        let held = store.keys().await?;
        ensure!(held.iter().sum::<u64>() == data.keys() * factor, "at factor {factor} the nodes hold {held:?} keys");
        for (node, keys) in NODES.into_iter().zip(held) {
            meter.figures.add(&format!("Factor {factor}"), Metric::new(node, 0), keys as f64);
        }
    }
    Ok(())
}

pub fn present(page: &mut Page) {
    page.table("Seven nodes", &[TOTAL, WRITES, READS, ERRORS]);
    page.table("Keys held", &NODES.map(|node| Metric::new(node, 0)));
}

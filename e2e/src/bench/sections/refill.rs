//! How close a member that has lost its volume comes to its transfer rate, with and without writes beside it.

use std::time::Instant;

use anyhow::{Result, ensure};
use understudy_client::Client;
use understudy_e2e::{Cluster, Node};
use understudy_load::{self as load, Data, Workload};

use crate::{
    figures::{ERRORS, Metric, SECONDS},
    meter::{CONNECTIONS, Meter, data, mebibytes, writes},
    report::{
        Bound::{AtLeast, AtMost},
        Page, number,
    },
    systems::{System, Understudy},
};

const IDLE: &str = "A wiped member of three";
const BUSY: &str = "The same, under 2,000 writes a second";
const WRITES_A_SECOND: u32 = 2_000;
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
        for row in [IDLE, BUSY] {
            node.process.kill();
            node.wipe()?;
            meter.wait_until_quiet().await?;
            let began = Instant::now();
            if row == BUSY {
                let errors = refill_under_writes(&store, node, &data).await?;
                meter.figures.add(row, ERRORS, errors as f64);
            } else {
                refill(&store, node, &data).await?;
            }
            let seconds = began.elapsed().as_secs_f64();
            println!("  {row}: {seconds:.1} s");
            let speed = data_mib / seconds;
            for (metric, value) in [(SECONDS, seconds), (SPEED, speed), (SHARE, speed / TRANSFER_RATE_MIB)] {
                meter.figures.add(row, metric, value);
            }
            store.wait_until_settled().await?;
            ensure!(store.keys().await?.iter().all(|keys| *keys == data.keys()), "keys were lost in a refill");
        }
    }
    Ok(())
}

async fn refill(store: &Understudy, node: &Node, data: &Data) -> Result<()> {
    node.start().await?;
    store.wait_until_holds(node, data.keys()).await
}

/// The writes go to the other members. Returns how many failed.
async fn refill_under_writes(store: &Understudy, node: &Node, data: &Data) -> Result<u64> {
    let others = store.cluster.nodes().iter().filter(|other| other.id != node.id);
    let sessions = Client::builder().endpoints(others.map(|other| other.address())).sessions(CONNECTIONS)?;
    let (work, mut refilled) = (Workload { rate: WRITES_A_SECOND.try_into().ok(), ..writes(data) }, Ok(()));
    let report = load::run(sessions, &work, async { refilled = refill(store, node, data).await }).await?;
    refilled.map(|()| report.errors)
}

pub fn present(page: &mut Page) {
    page.table("Refill", &[SECONDS, SPEED]);
    page.target("An idle refill", IDLE, SHARE, AtLeast(0.8), " × `transferRate`");
    page.ratio("The time of a refill under 2,000 writes a second", [BUSY, IDLE], SECONDS, AtMost(1.5), "an idle one");
}

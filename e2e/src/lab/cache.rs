//! A cache's load: new keys at a steady rate, each of which expires in seconds. Nothing may grow without end.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use tokio::time::{Instant, MissedTickBehavior, interval};
use understudy_cluster::api::BatchReply;
use understudy_e2e::{Cluster, Dataset, Node, procfs, scratch::Scratch};

const BATCH_KEYS: usize = 100;
const BATCH_EVERY: Duration = Duration::from_millis(100);
const TTL_SECONDS: u64 = 5;
const VALUE_BYTES: usize = 200;
const VOLUME_BYTES: u64 = 1 << 30;
const SAMPLES: u32 = 90;
/// The last third of the run may exceed the second by this much. In the first, expired keys still await their purge.
const MOST_GROWTH: f64 = 1.25;

#[derive(clap::Args)]
pub struct Options {
    /// How long to run. Give it three times the ten minutes for which expired keys are kept
    #[arg(long, default_value = "30m", value_parser = humantime::parse_duration)]
    duration: Duration,
}

pub async fn run(Options { duration }: Options) -> Result<()> {
    let builder = Cluster::of(3).standbys(1).on_volumes_of(VOLUME_BYTES).in_scratch(Scratch::named("cache")?);
    let cluster = builder.start().await?;
    let [node] = cluster.first();
    let samples = tokio::select! {
        failed = write(&node) => return failed,
        samples = sample(&node, duration) => samples?,
    };
    let mut is_flat = true;
    for (index, name) in ["disk, MiB", "memory, MiB", "listing, ms"].into_iter().enumerate() {
        let mean = |third: &[[f64; 3]]| third.iter().map(|sample| sample[index]).sum::<f64>() / third.len() as f64;
        let means = Vec::from_iter(samples.chunks(samples.len() / 3).map(mean));
        println!("{name}: {means:.0?} on average in each third");
        is_flat &= means[2] <= MOST_GROWTH * means[1];
    }
    ensure!(is_flat, "something is still growing");
    Ok(())
}

/// Returns only if a write fails.
async fn write(node: &Node) -> Result<()> {
    let (data, mut ticks) = (Dataset::new(0, VALUE_BYTES), interval(BATCH_EVERY));
    for first in (0..).step_by(BATCH_KEYS) {
        ticks.tick().await;
        let put = |index| {
            let key = format!("cache/{:016x}", fastrand::u64(..));
            json!({"op": "PUT", "key": key, "value": data.value(index), "ttl": TTL_SECONDS})
        };
        let BatchReply { results } = node.post("/batch", (first..first + BATCH_KEYS).map(put).collect()).await?;
        let failure = results.iter().find_map(|result| result.error.as_ref());
        ensure!(failure.is_none(), "after {first} keys: {failure:?}");
    }
    Ok(())
}

async fn sample(node: &Node, duration: Duration) -> Result<Vec<[f64; 3]>> {
    let (mut samples, mut ticks) = (Vec::new(), interval(duration / SAMPLES));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let started = ticks.tick().await;
    for _ in 0..SAMPLES {
        ticks.tick().await;
        let began = Instant::now();
        let live = node.list("cache/", 1000).await?.len();
        let listing_ms = began.elapsed().as_secs_f64() * 1000.0;
        let disk_mib = node.disk_bytes() as f64 / f64::from(1 << 20);
        let memory_mib = procfs::resident_mib(node.process.pid().context("the node has exited")?)?;
        let (seconds, stored) = (started.elapsed().as_secs(), node.status().await?.keys);
        println!(
            "{seconds:>5} s: {disk_mib:.0} MiB of disk, {memory_mib:.0} MiB of memory, {listing_ms:.0} ms to list {live} \
             live keys of {stored}"
        );
        samples.push([disk_mib, memory_mib, listing_ms]);
    }
    Ok(samples)
}

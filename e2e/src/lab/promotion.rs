//! Shows whether the time of a promotion depends on how much is stored, and how soon a killed node is replaced.

use std::{
    num::NonZeroUsize,
    time::{Duration, Instant},
};

use anyhow::Result;
use bytesize::ByteSize;
use rustix::process::Signal;
use tokio::time::{sleep, timeout};
use understudy_cluster::{Role, api::Consistency};
use understudy_e2e::{Cluster, Dataset, Node, Workload, scratch::Scratch, wait::PATIENCE};

use crate::report;

const VALUE_BYTES: usize = 16 << 10;
const AFTER_A_KILL: Duration = Duration::from_millis(500);
const POLL_EVERY: Duration = Duration::from_millis(2);

#[derive(clap::Args)]
pub struct Options {
    /// How much the full store holds; the four nodes need about twelve times that in the temporary folder
    #[arg(long, env = "UNDERSTUDY_SIZE", default_value = "2GiB")]
    size: ByteSize,
    /// Promotions to time for each store
    #[arg(long, env = "UNDERSTUDY_RUNS", default_value = "10")]
    runs: NonZeroUsize,
}

pub async fn run(Options { size, runs }: Options) -> Result<()> {
    println!("From SIGTERM of an active node until the standby has caught up and replaced it, under a quorum load");
    let empty = median_promotion(ByteSize(0), runs.get(), Signal::TERM).await?;
    let full = median_promotion(size, runs.get(), Signal::TERM).await?;
    let allowed = empty.mul_f64(1.5).max(empty + Duration::from_millis(200));
    let verdict = report::verdict(full <= allowed);
    println!(
        "Target for {size}: at most {} ms (1.5 times the empty store's, or 200 ms more): {verdict}",
        allowed.as_millis()
    );
    println!("The same from SIGKILL");
    let killed = median_promotion(ByteSize(0), runs.get(), Signal::KILL).await?;
    println!("Target: at most {} ms: {}", AFTER_A_KILL.as_millis(), report::verdict(killed <= AFTER_A_KILL));
    Ok(())
}

async fn median_promotion(size: ByteSize, runs: usize, signal: Signal) -> Result<Duration> {
    let scratch = Scratch::named("promotion")?;
    let cluster = Cluster::of(3).standbys(1).private_zookeeper().in_scratch(scratch).start().await?;
    let [first, mut active, _, mut standby] = cluster.first();
    println!("Storing {size}");
    Dataset::new(size.as_u64() as usize / VALUE_BYTES, VALUE_BYTES).put(&first.at(Consistency::All)).await?;

    let load = Workload::at(Consistency::Quorum).start(cluster.endpoints());
    let mut times = Vec::new();
    for _ in 0..runs {
        cluster.settled().await?;
        load.advance(200).await?;
        times.push(time_promotion(&active, &standby, signal).await?);
        active.process.exited().await?;
        active.start().await?;
        std::mem::swap(&mut active, &mut standby);
    }
    let recording = load.stop().await;
    recording.verify(&cluster.active_endpoints().await?).await?;

    println!("  {}; {}", report::times(&times), report::failures(&recording));
    Ok(report::median(&times))
}

/// The standby forwards from the moment it is promoted; this waits for the end of the change, which needs its own copy.
pub async fn time_promotion(active: &Node, standby: &Node, signal: Signal) -> Result<Duration> {
    let began = Instant::now();
    active.process.signal(signal)?;
    let has_taken_over = async {
        loop {
            let seen = standby.cluster().await?;
            if seen.settled && seen.members.iter().any(|member| member.id == standby.id && member.role == Role::Active)
            {
                return Ok(began.elapsed());
            }
            sleep(POLL_EVERY).await;
        }
    };
    timeout(PATIENCE, has_taken_over).await?
}

//! Runs Understudy, as plain processes or on Kubernetes: to try it out, to break it, and to time it.

mod cache;
mod chaos;
mod demo;
mod failover;
mod fault;
mod local;
mod memory;
mod promotion;
mod report;
mod soak;

use anyhow::{Result, bail};
use clap::Parser;
use understudy_cluster::process::stop_signal;

const EXAMPLES: &str = "\
Examples:
  understudy-lab local
  understudy-lab inject partition node-1 10s
  understudy-lab chaos --faults 20 --seed 7
  understudy-lab promotion --size 100MiB --runs 3";

/// Runs Understudy as plain processes, from the programs that were built beside this one.
#[derive(Parser)]
#[command(name = "understudy-lab", version, after_help = EXAMPLES)]
enum Command {
    /// Start a cluster, show a failover, and serve until Ctrl-C
    Local,
    /// Do something to a node of the cluster that `local` is serving, and undo it after a while
    Inject(local::Injection),
    /// Inject random faults under load, and check what the clients were told
    Chaos(chaos::Options),
    /// Write keys that expire in seconds, and check that disk, memory and the time to list stay flat
    Cache(cache::Options),
    /// Time promotions under load, with an empty store and a full one
    Promotion(promotion::Options),
    /// On Kubernetes: install the operator, make a cluster and show a failover (`make demo`)
    Demo,
    /// On the sandbox: time failovers after a deleted pod, SIGKILL and SIGSTOP (`make bench-failover`)
    Failover(failover::Options),
    /// On the sandbox: apply random faults in a row to one cluster (`make soak`)
    Soak(soak::Options),
    /// On the sandbox: measure the operator's memory with ten clusters (`make bench-memory`)
    Memory,
}

#[tokio::main]
async fn main() -> Result<()> {
    let command = Command::parse();
    let serves = matches!(command, Command::Local);
    let stop = stop_signal()?;
    let work = async {
        match command {
            Command::Local => local::run().await,
            Command::Inject(injection) => local::inject(injection).await,
            Command::Chaos(options) => chaos::run(options).await,
            Command::Cache(options) => cache::run(options).await,
            Command::Promotion(options) => promotion::run(options).await,
            Command::Demo => demo::run().await,
            Command::Failover(options) => failover::run(options).await,
            Command::Soak(options) => soak::run(options).await,
            Command::Memory => memory::run().await,
        }
    };
    // Dropping the work kills its processes and removes their data.
    tokio::select! {
        result = work => result,
        () = stop => if serves { Ok(()) } else { bail!("interrupted") },
    }
}

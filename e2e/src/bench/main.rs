//! Measures Understudy beside Redis, Valkey and etcd, and draws what it measured into the documents.
//!
//! A section starts its `systems`, has the `meter` drive them, and saves its `figures`. The `report` is drawn from
//! saved figures alone, so a section can be measured again without the others.

mod figures;
mod host;
mod meter;
mod report;
mod sample;
mod sections;
mod systems;

use std::{net::SocketAddr, path::PathBuf, time::Instant};

use anyhow::{Result, bail, ensure};
use clap::{Parser, ValueEnum};
use understudy_cluster::process::stop_signal;
use understudy_e2e::{ZooKeeper, process::allow_many_sockets};

use crate::{
    meter::{Meter, Settings},
    sections::Section,
};

/// As in the node, so that the constant reply is not held back by a slower one.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const EXAMPLES: &str = "\
Examples:
  understudy-bench run
  understudy-bench run writes reads --runs 3 --duration 3s
  understudy-bench draw";

/// Measures the programs that were built beside this one, or those in the folder E2E_PROGRAMS.
#[derive(Parser)]
#[command(name = "understudy-bench", version, after_help = EXAMPLES)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// The checkout whose documents are redrawn
    #[arg(long, global = true, env = "UNDERSTUDY_CHECKOUT", default_value = concat!(env!("CARGO_MANIFEST_DIR"), "/.."))]
    checkout: PathBuf,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Measure, save the figures in bench/ beside this program, and draw
    Run {
        /// [default: all]
        sections: Vec<Section>,
        #[command(flatten)]
        settings: Settings,
    },
    /// Redraw the tables and charts from the saved figures
    Draw,
    #[command(hide = true)]
    ConstantReply { listen: SocketAddr, threads: usize },
}

fn main() -> Result<()> {
    let Arguments { command, checkout } = Arguments::parse();
    match command {
        Command::Draw => report::draw(&checkout),
        Command::ConstantReply { listen, threads } => systems::serve_constant(listen, threads),
        // One thread generates the load, and leaves the rest of the machine to the servers.
        Command::Run { sections, settings } => {
            tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
                let stop = stop_signal()?;
                // Dropping the work kills its processes and removes their data.
                tokio::select! {
                    result = run(sections, settings, checkout) => result,
                    () = stop => bail!("interrupted"),
                }
            })
        }
    }
}

async fn run(mut sections: Vec<Section>, settings: Settings, checkout: PathBuf) -> Result<()> {
    if sections.is_empty() {
        sections.extend(Section::value_variants());
    }
    // Routing clients hold a connection to every node.
    allow_many_sockets()?;
    let _kept_for_all_sections = ZooKeeper::shared().await?;
    let mut failed = Vec::new();
    for section in sections {
        let (name, began) = (section.name(), Instant::now());
        println!("== {name}");
        let (mut meter, ticks) = (Meter::new(settings.clone())?, host::Ticks::now()?);
        match section.measure(&mut meter).await {
            Ok(()) => {
                let stolen = 100.0 * ticks.share_since(|ticks| ticks.stolen)?;
                meter.note(format!("The host took {stolen:.0}% of the processors."));
                meter.figures.save(&name)?;
                println!("\n{}", report::summary(section, &meter.figures));
                report::draw(&checkout)?;
            }
            Err(error) => {
                println!("{name} failed: {error:#}");
                failed.push(name.clone());
            }
        }
        println!("== {name} took {} s\n", began.elapsed().as_secs());
    }
    ensure!(failed.is_empty(), "these sections failed, and keep their earlier figures: {}", failed.join(" "));
    Ok(())
}

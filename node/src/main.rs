use std::{io, path::PathBuf, process::ExitCode, thread};

use anyhow::Context;
use clap::Parser;
use understudy_cluster::process::init_logging;
use understudy_node::{config::Config, inspect::inspect, memory::MemoryPlan, process};

/// Most of what one thread allocates another frees, which the C library's allocator is slow at.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const EXAMPLES: &str = "\
Examples:
  A single-node store:
    kv-node --id solo --data-dir data
    curl -X PUT -d '{\"value\":\"x\"}' localhost:8080/kv/greeting

  A member of a cluster that `kv-operator standalone` controls:
    kv-node --id node-0 --data-dir data/node-0 --zookeeper localhost:2181 --cluster demo";

/// A member of an Understudy cluster, or a single-node store
#[derive(Parser)]
#[command(name = "kv-node", version, after_help = EXAMPLES, args_conflicts_with_subcommands = true)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    config: Config,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Print the entries of a log segment, a snapshot or a whole data directory, as JSON lines that POST /sync takes
    Inspect { path: PathBuf },
}

fn main() -> ExitCode {
    let Arguments { command, config } = Arguments::parse();
    let printed = match command {
        Some(Command::Inspect { path }) => inspect(&path, &mut io::BufWriter::new(io::stdout().lock())),
        None => {
            let memory = config.memory();
            memory.iter().for_each(MemoryPlan::configure_allocator);
            init_logging(&config.log_level).context("--log-level").map(|()| serve(config, memory))
        }
    };
    let Err(error) = printed else { return ExitCode::SUCCESS };
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    eprintln!("kv-node: {error:#}");
    ExitCode::FAILURE
}

/// Exits without unwinding: nothing that a clean stop has not already put on disk is worth waiting for.
fn serve(config: Config, memory: anyhow::Result<MemoryPlan>) -> ! {
    // A node with one task dead would look alive and not be.
    std::panic::set_hook(Box::new(|panic| {
        tracing::error!(%panic, "the node met a bug, and stops");
        std::process::abort();
    }));
    let outcome = memory.and_then(|memory| {
        let runtime = runtime(&memory)?;
        let outcome = runtime.block_on(process::run(config, memory));
        runtime.shutdown_background();
        outcome
    });
    if let Err(error) = &outcome {
        tracing::error!("{error:#}");
    }
    std::process::exit(outcome.is_err().into())
}

/// Leaves a core to the writer. On few cores, threads that hand each other work cost more than they bring.
fn runtime(memory: &MemoryPlan) -> io::Result<tokio::runtime::Runtime> {
    let workers = thread::available_parallelism().map_or(1, |cores| cores.get().max(2) - 1);
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(workers.min(memory.max_worker_threads))
        .max_blocking_threads(memory.max_blocking_threads)
        .enable_all()
        .build()
}

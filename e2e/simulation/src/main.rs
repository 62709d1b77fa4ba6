//! `understudy-simulate`: runs many seeds, or replays one.

use std::{
    num::NonZero,
    panic::catch_unwind,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Instant,
};

use anyhow::{Result, anyhow, ensure};
use clap::Parser;
use parking_lot::Mutex;
use understudy_simulation::{
    describe_shape, garble, simulate,
    trace::{self, Counts, Listener, Record},
};

/// A simulation that stops reaching one of these has stopped testing it. Most are the `event` of a log line.
const RARE_PATHS: &[&str] = &[
    "ChangeAbandoned",
    "FailoverCompleted",
    "LayoutRestored",
    "LossAccepted",
    "RescaleCompleted",
    "SwitchoverCompleted",
    "TooFewOwners",
    "UntrustedView",
    "attempt_found",
    "attempt_untraceable",
    "below_ceiling",
    "below_horizon",
    "ceiling_dropped",
    "ceiling_settled",
    "crashed_while_writing",
    "cursor_lost",
    "data_discarded",
    "duplicated",
    "expired_values_freed",
    "fenced",
    "handover_CutOff",
    "handover_DiskFull",
    "handover_DiskStalled",
    "handover_ProcessExited",
    "handover_Rebalance",
    "linearizable_conflicts",
    "linearizable_fast_reads",
    "linearizable_unknown",
    "listed",
    "logged_during_a_sync",
    "new_era",
    "partitions_dropped",
    "published_by_backup",
    "pulled_by_digest",
    "pulled_by_log",
    "pulled_by_read",
    "pulled_by_transfer",
    "purged",
    "purged_during_a_read",
    "pushed_before_a_power_cut",
    "read_met_ballot",
    "reconnected",
    "refilled_during_a_round",
    "refilled_during_a_write",
    "replayed_over_newer_parts",
    "restamped",
    "resumed_by_index",
    "rollback",
    "round_abandoned",
    "sequence_answered",
    "session_expired",
    "settled_by_successor",
    "snapshot",
    "snapshot_dropped",
    "spread_under_a_ceiling",
    "spread_under_a_promise",
    "state_rebuilt",
    "torn_write_cut",
    "watch_link_ended",
    "watch_reset",
    "watch_resumed",
    "watcher_ended_as_slow",
];
/// Fewer seeds than this may miss a rare path by chance.
const SEEDS_THAT_REACH_EVERY_PATH: u64 = 300;

/// Runs Understudy under simulated faults, and checks its promises
#[derive(Parser)]
struct Args {
    /// How many seeds to run
    #[arg(long, default_value_t = 1000)]
    seeds: u64,
    /// The seed to begin with
    #[arg(long, default_value_t = 0)]
    first: u64,
    /// Skip the seeds whose shape, the first line of a trace, lacks this text; may be repeated
    #[arg(long, conflicts_with = "garble")]
    shape: Vec<String>,
    /// Run only this seed, and print all that happens
    #[arg(long, conflicts_with_all = ["seeds", "first", "shape"])]
    replay: Option<u64>,
    /// Mutate messages between nodes, and check only that nothing panics or allocates much
    #[arg(long)]
    garble: bool,
    /// Stop after this many seeds have failed
    #[arg(long, default_value_t = 10)]
    max_failures: u64,
    /// [default: one for each core]
    #[arg(long)]
    threads: Option<NonZero<usize>>,
}

#[derive(Default)]
struct Totals {
    passed: u64,
    failed: u64,
    /// For each path, how often it was taken, and in how many runs.
    times: Counts,
    runs: Counts,
}

fn main() -> Result<()> {
    let args = Args::parse();
    tracing::subscriber::set_global_default(Listener)?;
    if args.garble {
        understudy_e2e::fuzz::cap_memory();
    }
    let Some(seed) = args.replay else { return run_many(&args) };
    let (outcome, record) = run(&args, seed);
    println!("fingerprint {:016x}", record.fingerprint);
    outcome
}

fn run(args: &Args, seed: u64) -> (Result<()>, Record) {
    trace::begin(args.replay.is_some());
    let outcome = catch_unwind(|| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build()?;
        if args.garble { runtime.block_on(garble(seed)) } else { runtime.block_on(simulate(seed)) }
    });
    (outcome.unwrap_or_else(|_| Err(anyhow!("Panicked"))), trace::end())
}

fn run_many(args: &Args) -> Result<()> {
    let (began, taken, totals) = (Instant::now(), AtomicU64::new(0), Mutex::new(Totals::default()));
    let work = || {
        while totals.lock().failed < args.max_failures {
            let Some(index) = Some(taken.fetch_add(1, Relaxed)).filter(|index| *index < args.seeds) else { break };
            let seed = args.first.wrapping_add(index);
            if args.shape.iter().all(|text| describe_shape(seed).contains(text)) {
                let (outcome, record) = run(args, seed);
                totals.lock().add(seed, outcome, record);
            }
        }
    };
    let threads = args.threads.map_or_else(std::thread::available_parallelism, Ok)?;
    std::thread::scope(|scope| (0..threads.get()).for_each(|_| drop(scope.spawn(work))));

    let Totals { passed, failed, times, runs } = totals.into_inner();
    println!("{:<28}{:>12}{:>10}", "path", "times", "runs");
    times.iter().for_each(|(path, times)| println!("{path:<28}{times:>12}{:>10}", runs[path]));
    println!("{passed} seeds passed and {failed} failed in {:.0?}", began.elapsed());
    ensure!(failed == 0, "replay a seed that failed with `make simulate SEED=...`");
    ensure!(passed > 0 || args.shape.is_empty(), "no seed has that shape");
    let missed: Vec<_> = RARE_PATHS.iter().filter(|path| !times.contains_key(**path)).collect();
    let may_miss = args.garble || !args.shape.is_empty() || passed < SEEDS_THAT_REACH_EVERY_PATH;
    ensure!(missed.is_empty() || may_miss, "no run reached {missed:?}");
    Ok(())
}

impl Totals {
    fn add(&mut self, seed: u64, outcome: Result<()>, record: Record) {
        match outcome {
            Ok(()) => self.passed += 1,
            Err(error) => {
                self.failed += 1;
                println!("seed {seed} failed: {error:#}");
            }
        }
        for (path, times) in record.counts.into_iter().filter(|(_, times)| *times > 0) {
            *self.runs.entry(path.clone()).or_default() += 1;
            *self.times.entry(path).or_default() += times;
        }
    }
}

//! Times runs of the load generator against a system, in the same way for every system.

use std::{
    fmt::Display,
    num::NonZeroUsize,
    ops::Range,
    path::PathBuf,
    process,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result, bail, ensure};
use clap::value_parser;
use tokio::time::sleep;
use understudy_load::{self as load, Data, MAX_KEYS, Order, Report, Workload};

use crate::{
    figures::{ERRORS, Figures, GENERATOR_CPU, P50, P99, P999, RATE, SECONDS, SERVER_CPU},
    host::{self, Ticks},
    report::number,
    sample::Sample,
    systems::{System, TIMEOUT},
};

pub const CONNECTIONS: usize = 64;
pub const MIB: f64 = (1 << 20) as f64;
pub const VALUE_BYTES: usize = 256;
const LONGEST_WAIT_FOR_QUIET: Duration = Duration::from_secs(2);
const MAX_STOLEN_SHARE: f64 = 0.03;
const LONGEST_PASS: Duration = Duration::from_secs(180);
const LONGEST_TRIAL: Duration = Duration::from_secs(1);
const TRIALS: usize = 3;

#[derive(Clone, clap::Args)]
pub struct Settings {
    /// The length of one run
    #[arg(long, env = "UNDERSTUDY_DURATION", default_value = "10s", value_parser = humantime::parse_duration)]
    pub duration: Duration,
    /// How many runs each median is taken from; a ratio needs seven to meet its target
    #[arg(long, env = "UNDERSTUDY_RUNS", default_value = "7")]
    pub runs: NonZeroUsize,
    /// The length of the one run of `steady`
    #[arg(long, env = "UNDERSTUDY_STEADY", default_value = "10m", value_parser = humantime::parse_duration)]
    pub steady: Duration,
    /// How often to try a run while a virtual machine's host takes the processors away
    #[arg(long, env = "UNDERSTUDY_TRIES", default_value = "2")]
    pub tries: NonZeroUsize,
    /// How many keys to use; `large` stores 10 and 100 times as many
    #[arg(long, env = "UNDERSTUDY_KEYS", default_value = "100000", value_parser = value_parser!(u64).range(1..=MAX_KEYS / 100))]
    pub keys: u64,
    /// How many nodes hold the keys of `large`; by default each needs about 10 GB in the temporary folder
    #[arg(long, env = "UNDERSTUDY_LARGE_NODES", default_value = "1", value_parser = value_parser!(u8).range(1..=3))]
    pub large_nodes: u8,
    /// A folder with the kv-node that `release` compares with [default: the latest release's]
    #[arg(long, env = "UNDERSTUDY_AGAINST", value_name = "FOLDER")]
    pub against: Option<PathBuf>,
    /// Only those rows of `release` whose names contain this, as for a profile
    #[arg(long, env = "UNDERSTUDY_ONLY", value_name = "TEXT")]
    pub only: Option<String>,
}

pub struct Meter {
    pub settings: Settings,
    pub figures: Figures,
}

pub fn writes(data: &Data) -> Workload {
    let (data, order) = (data.clone(), Order::Uniform);
    Workload { data, order, read_percent: 0, keys_per_write: 1, rate: None, requests: u64::MAX, timeout: TIMEOUT }
}

pub fn reads(data: &Data) -> Workload {
    Workload { read_percent: 100, ..writes(data) }
}

pub fn data(keys: u64, value_bytes: usize) -> Data {
    Data::new("key/", keys, value_bytes)
}

/// Of one copy of the keys and values.
pub fn mebibytes(data: &Data) -> f64 {
    (data.keys() as usize * (data.key_bytes() + data.value_bytes())) as f64 / MIB
}

impl Meter {
    pub fn new(settings: Settings) -> Result<Self> {
        let date = humantime::format_rfc3339(SystemTime::now()).to_string()[..10].into();
        Ok(Self { settings, figures: Figures { hardware: host::describe()?, date, ..Figures::default() } })
    }

    /// The keys and values of most sections.
    pub fn data(&self) -> Data {
        data(self.settings.keys, VALUE_BYTES)
    }

    /// A section measures each of its rows once in each round, so that a drift of the machine touches all alike.
    pub fn rounds(&mut self) -> Range<usize> {
        let Settings { runs, duration, .. } = self.settings;
        self.note(format!("Runs for each median: {runs}, of {}.", humantime::format_duration(duration)));
        0..runs.get()
    }

    pub fn note(&mut self, sentence: String) {
        println!("{sentence}");
        if !self.figures.notes.contains(&sentence) {
            self.figures.notes.push(sentence);
        }
    }

    pub async fn wait_until_quiet(&self) -> Result<()> {
        host::wait_until_quiet(self.settings.duration.min(LONGEST_WAIT_FOR_QUIET)).await
    }

    /// One run of the set length, on the usual number of connections.
    pub async fn run<S: System>(&mut self, row: &str, system: &S, way: S::Way, work: &Workload) -> Result<Report> {
        self.run_on(row, system, async || system.sessions(way, CONNECTIONS).await, work).await
    }

    /// As `run`, on the sessions that `connect` makes.
    pub async fn run_on<T: load::Session>(
        &mut self,
        row: &str,
        system: &impl System,
        connect: impl AsyncFn() -> Result<Vec<T>>,
        work: &Workload,
    ) -> Result<Report> {
        self.undisturbed(async |meter| meter.run_once(row, system, connect().await?, work).await).await
    }

    /// As `run_on`, with no second try.
    pub async fn run_once(
        &mut self,
        row: &str,
        system: &impl System,
        sessions: Vec<impl load::Session>,
        work: &Workload,
    ) -> Result<Report> {
        self.wait_until_quiet().await?;
        let duration = self.settings.duration;
        let end = async {
            sleep(duration).await;
            Ok(())
        };
        self.run_until(row, system, sessions, work, end).await
    }

    /// Measures again, and forgets the first figures, if a virtual machine's host took its processors away meanwhile.
    pub async fn undisturbed<T>(&mut self, mut measure: impl AsyncFnMut(&mut Self) -> Result<T>) -> Result<T> {
        for _ in 1..self.settings.tries.get() {
            let (figures, ticks) = (self.figures.clone(), Ticks::now()?);
            let measured = measure(self).await?;
            let stolen = ticks.share_since(|ticks| ticks.stolen)?;
            // Failed requests are never forgotten.
            if stolen <= MAX_STOLEN_SHARE || self.figures.errors() > figures.errors() {
                return Ok(measured);
            }
            println!("  again, since the host took {:.0}% of the processors", 100.0 * stolen);
            self.figures = figures;
        }
        measure(self).await
    }

    /// One run that lasts until `end` has done its work, or the workload has no more requests.
    pub async fn run_until<S: System>(
        &mut self,
        row: &str,
        system: &S,
        sessions: Vec<impl load::Session>,
        work: &Workload,
        end: impl Future<Output = Result<()>>,
    ) -> Result<Report> {
        let (servers, generator) = (system.pids()?, [process::id()]);
        let before = [host::cpu_seconds(&servers)?, host::cpu_seconds(&generator)?];
        let report = timed(system, sessions, work, end).await.with_context(|| row.to_owned())?;
        let micros_a_key = |seconds: f64| seconds * 1e6 / (report.reads + report.writes) as f64;
        let server_cpu = micros_a_key(host::cpu_seconds(&servers)? - before[0]);
        let generator_cpu = micros_a_key(host::cpu_seconds(&generator)? - before[1]);
        for (metric, value) in [
            (RATE, report.keys_per_second()),
            (P50, report.latency.p50_ms),
            (P99, report.latency.p99_ms),
            (P999, report.latency.p999_ms),
            (SECONDS, report.elapsed.as_secs_f64()),
            (SERVER_CPU, server_cpu),
            (GENERATOR_CPU, generator_cpu),
            (ERRORS, report.errors as f64),
        ] {
            self.figures.add(row, metric, value);
        }
        let (rate, p99) = (number(report.keys_per_second(), 0), report.latency.p99_ms);
        println!("  {row:52} {rate:>8} keys/s  p99 {p99:7.2} ms  CPU {server_cpu:6.1} + {generator_cpu:4.1} µs a key");
        Ok(report)
    }

    /// Tries the ways of connecting to a peer in turn, several times, and returns the fastest.
    pub async fn best_way<S: System<Way: Display>>(
        &mut self,
        system: &S,
        ways: &[S::Way],
        work: &Workload,
    ) -> Result<S::Way> {
        let mut rates = vec![Vec::new(); ways.len()];
        for (index, way) in ways.iter().enumerate().cycle().take(TRIALS * ways.len()) {
            let end = async {
                sleep(self.settings.duration.min(LONGEST_TRIAL)).await;
                Ok(())
            };
            let report = timed(system, system.sessions(*way, CONNECTIONS).await?, work, end).await?;
            ensure!(report.errors == 0, "{way}: {:?}", report.first_error);
            println!("  trying {way}: {} keys/s", number(report.keys_per_second(), 0));
            rates[index].push(report.keys_per_second());
        }
        let medians = rates.into_iter().map(|rates| Sample::from_iter(rates).median());
        let (_, best) =
            medians.zip(ways.iter().copied()).max_by(|a, b| a.0.total_cmp(&b.0)).context("no way was given")?;
        self.note(format!("The fastest of {} ways was {best}.", ways.len()));
        Ok(best)
    }
}

/// A run with one request for each key.
pub async fn once_over(system: &impl System, sessions: Vec<impl load::Session>, work: Workload) -> Result<Report> {
    let work = Workload { order: Order::Sequential, requests: work.data.keys(), ..work };
    let too_long = async {
        sleep(LONGEST_PASS).await;
        bail!("{} requests took more than {LONGEST_PASS:?}", work.requests)
    };
    timed(system, sessions, &work, too_long).await
}

/// The clock stops only when the replicas hold all the writes.
async fn timed(
    system: &impl System,
    sessions: Vec<impl load::Session>,
    work: &Workload,
    end: impl Future<Output = Result<()>>,
) -> Result<Report> {
    let mut ended = Ok(());
    let mut report = load::run(sessions, work, async { ended = end.await }).await?;
    ended?;
    if let Some(first) = &report.first_error {
        println!("  {} errors; the first: {first}", report.errors);
    }
    if report.writes > 0 {
        let answered = Instant::now();
        system.wait_for_replicas().await?;
        report.elapsed += answered.elapsed();
    }
    Ok(report)
}

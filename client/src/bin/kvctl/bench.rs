//! `kvctl bench`: stores keys of its own, puts a load on them, and deletes them.

use std::{num::NonZeroU32, time::Duration};

use bytesize::ByteSize;
use clap::value_parser;
use serde_json::json;
use tokio::time::{Instant, sleep};
use understudy_client::{
    Client, Operation,
    api::{MAX_BATCH_OPERATIONS, MAX_BODY_BYTES, MAX_VALUE_BYTES},
};
use understudy_load::{self as load, Data, Fault, Latency, MAX_KEYS, Order, Report, Workload};

use crate::{
    connection::Connection,
    duration,
    failure::{Failure, Kind, Result},
    output::{Output, counted},
};

const FILLING_CONNECTIONS: usize = 4;
const CATCH_UP_PATIENCE: Duration = Duration::from_secs(300);

#[derive(clap::Args)]
pub struct Args {
    /// How long to run
    #[arg(long, env = "KVCTL_BENCH_DURATION", default_value = "10s", value_parser = duration::positive)]
    duration: Duration,
    /// End after this many requests, if that comes first
    #[arg(long, env = "KVCTL_BENCH_REQUESTS", value_name = "N", value_parser = value_parser!(u64).range(1..))]
    requests: Option<u64>,
    /// Each has one request in flight at a time
    #[arg(long, env = "KVCTL_BENCH_CONNECTIONS", value_name = "N", default_value = "64")]
    #[arg(value_parser = value_parser!(u16).range(1..=4096))]
    connections: u16,
    /// Requests a second, for measuring latency [default: as many as the connections can carry]
    #[arg(long, env = "KVCTL_BENCH_RATE", value_name = "N")]
    rate: Option<NonZeroU32>,
    /// The share of the requests that are reads; the others are writes
    #[arg(long, env = "KVCTL_BENCH_READS", value_name = "PERCENT", default_value = "50")]
    #[arg(value_parser = value_parser!(u8).range(..=100))]
    reads: u8,
    /// How many keys to store and use
    #[arg(long, env = "KVCTL_BENCH_KEYS", value_name = "N", default_value = "100000")]
    #[arg(value_parser = value_parser!(u64).range(1..=MAX_KEYS))]
    keys: u64,
    /// Bytes, or a size such as 16KiB
    #[arg(long, env = "KVCTL_BENCH_VALUE_SIZE", value_name = "SIZE", default_value = "256", value_parser = value_size)]
    value_size: usize,
    /// Favour a few keys, as YCSB does, instead of choosing evenly
    #[arg(long, env = "KVCTL_BENCH_ZIPFIAN")]
    zipfian: bool,
    /// Keys in each write request
    #[arg(long, env = "KVCTL_BENCH_BATCH", value_name = "N", default_value = "1")]
    #[arg(value_parser = value_parser!(u16).range(1..=MAX_BATCH_OPERATIONS as i64))]
    batch: u16,
    /// The keys are this and nine digits. Any that exist are overwritten
    #[arg(long, env = "KVCTL_BENCH_PREFIX", default_value = "_bench/", value_parser = prefix)]
    prefix: String,
    /// Leave the keys in the cluster
    #[arg(long, env = "KVCTL_BENCH_KEEP")]
    keep: bool,
}

pub async fn run(connection: &Connection, output: Output, args: Args) -> Result {
    if usize::from(args.batch) * args.value_size >= MAX_BODY_BYTES {
        return Err(Failure::new(Kind::Usage, "--batch times --value-size must be under 32 MiB"));
    }
    let (client, data) = (connection.client()?, Data::new(&args.prefix, args.keys, args.value_size));
    // The ordinary client tells an absent cluster from a refused token.
    client.delete(data.key(0)).await?;
    output.note(format_args!("Storing {} under {}", counted(args.keys, "key", "keys"), args.prefix));
    let outcome = measure(connection, &client, output, &data, &args).await.and_then(|report| show(output, &report));
    if args.keep {
        return outcome;
    }
    let deleted = delete(&client, &data).await;
    outcome.and(deleted.map_err(|failure| failure.and(format_args!("keys remain under {}", args.prefix))))
}

async fn measure(connection: &Connection, client: &Client, output: Output, data: &Data, args: &Args) -> Result<Report> {
    let unavailable = |fault: Fault| Failure::new(Kind::Unavailable, fault.to_string());
    load::fill(connection.sessions(FILLING_CONNECTIONS)?, data, connection.timeout).await.map_err(unavailable)?;
    load::wait_for_replicas(|| client.status(), CATCH_UP_PATIENCE).await.map_err(unavailable)?;

    let workload = Workload {
        data: data.clone(),
        order: if args.zipfian { Order::Zipfian } else { Order::Uniform },
        read_percent: args.reads,
        keys_per_write: args.batch.into(),
        rate: args.rate,
        requests: args.requests.unwrap_or(u64::MAX),
        timeout: connection.timeout,
    };
    output.note(format_args!("Running on {}", counted(args.connections.into(), "connection", "connections")));
    let end = async { sleep(args.duration).await };
    let mut report =
        load::run(connection.sessions(args.connections.into())?, &workload, end).await.map_err(unavailable)?;
    if report.writes > 0 {
        let answered = Instant::now();
        load::wait_for_replicas(|| client.status(), CATCH_UP_PATIENCE).await.map_err(unavailable)?;
        report.elapsed += answered.elapsed();
    }
    Ok(report)
}

fn show(output: Output, report: &Report) -> Result {
    let Report { reads, writes, errors, first_error, elapsed, latency } = report;
    let Latency { p50_ms, p99_ms, p999_ms, max_ms } = latency;
    let (rate, seconds) = (report.keys_per_second(), elapsed.as_secs_f64());
    output.result(
        &json!({
            "keysPerSecond": rate, "reads": reads, "writes": writes, "errors": errors, "seconds": seconds,
            "latency": latency,
        }),
        format_args!(
            "{rate:.0} keys/s: {reads} read and {writes} written in {seconds:.2} s, with {}\n\
             latency in ms: p50 {p50_ms:.2}, p99 {p99_ms:.2}, p99.9 {p999_ms:.2}, max {max_ms:.2}",
            counted(*errors, "error", "errors")
        ),
    )?;
    first_error.as_ref().map_or(Ok(()), |first| {
        Err(Failure::new(
            Kind::Other,
            format!("{} failed; the first: {first}", counted(*errors, "request", "requests")),
        ))
    })
}

async fn delete(client: &Client, data: &Data) -> Result {
    for first in (0..data.keys()).step_by(MAX_BATCH_OPERATIONS) {
        let keys = (first..data.keys()).take(MAX_BATCH_OPERATIONS);
        for outcome in client.batch(keys.map(|key| Operation::delete(data.key(key)))).await? {
            outcome?;
        }
    }
    Ok(())
}

fn value_size(text: &str) -> Result<usize, String> {
    // A value's quotes count towards the limit.
    let bytes = text
        .parse::<ByteSize>()
        .ok()
        .map(|size| size.as_u64())
        .filter(|it| (1..MAX_VALUE_BYTES as u64 - 1).contains(it));
    bytes.map(|bytes| bytes as usize).ok_or_else(|| "write a size from 1 to under 16MiB".into())
}

fn prefix(text: &str) -> Result<String, String> {
    let is_plain = !text.is_empty() && text.chars().all(|it| it.is_ascii_alphanumeric() || "/_-:".contains(it));
    if is_plain { Ok(text.into()) } else { Err("use letters, digits and / _ - :".into()) }
}

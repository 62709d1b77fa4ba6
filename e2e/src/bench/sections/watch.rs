//! Watches, against etcd's.

use std::{
    collections::HashMap,
    num::NonZeroU32,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::{task::JoinSet, time::sleep};
use understudy_client::{Client, Consistency};
use understudy_e2e::{Cluster, Node, eventually, procfs};
use understudy_load::{self as load, Data, Order, Session, Workload};

use super::RATE_AND_COST;
use crate::{
    figures::{ERRORS, Figures, Metric, P50, P99, RATE},
    meter::{Meter, writes},
    report::{
        Bound::{AtLeast, AtMost, Under},
        Page, number,
    },
    systems::{Etcd, Observed, Sse, System, Understudy, Watcher},
};

const DELAY: [&str; 2] = ["Understudy", "etcd"];
const FAN_OUT: [&str; 3] =
    ["Understudy, a connection each", "etcd, a connection each", "etcd, on four shared connections"];
const IDLE: [&str; 2] = ["Writes at `one`, with 1,000 idle watchers at one node", "Writes at `one`, with none"];
const EVENTS: Metric = Metric::new("Events/s", 0);
const WRITES: Metric = Metric::new("Writes/s", 0);
const ADDED: Metric = Metric::new("Added to the node's resident memory, MiB", 1);
const WATCHERS: usize = 1000;
const WRITES_A_SECOND: u32 = 1000;
const WRITERS: usize = 16;
const WARM_UP: Duration = Duration::from_secs(2);
const PREFIX: &str = "key/";

pub async fn measure(meter: &mut Meter) -> Result<()> {
    let (data, store, etcd) = (meter.data(), Understudy::start("watch", Cluster::of(3)).await?, Etcd::start().await?);
    let [first, second, third] = store.cluster.first();
    let others = [&*second, &*third];
    let ours = || Client::builder().endpoint(first.address()).consistency(Consistency::Quorum).sessions(WRITERS);
    let theirs = async || etcd.sessions(Etcd::FILLING, WRITERS).await;
    let of_ours = async |count| open(others.iter().cycle().take(count).map(|node| Sse::open(node, PREFIX))).await;
    let of_theirs = async |count, shares| {
        open(etcd.at_followers(count, shares).await?.into_iter().map(|it| it.watch_prefix(PREFIX))).await
    };

    let before = procfs::resident_mib(second.process.pid().context("a node has died")?)?;
    let idle = idle_watchers(&second, WATCHERS).await?;
    meter.figures.add(
        "1,000 idle watchers",
        ADDED,
        procfs::resident_mib(second.process.pid().context("a node has died")?)? - before,
    );
    drop(idle);
    has_watchers(&second, 0).await?;

    store.fill(&data).await?;
    let rounds = meter.rounds();
    let (mut turns, mut idle) = ([(IDLE[0], WATCHERS), (IDLE[1], 0)], Vec::new());
    for _ in rounds.clone() {
        for (row, count) in turns {
            if idle.len() != count {
                idle = idle_watchers(&second, count).await?;
            }
            // The first run after a pause is slow, so the writes go on while the node notices who has left.
            let settled = async {
                has_watchers(&second, count).await.ok();
                sleep(WARM_UP).await;
            };
            load::run(store.sessions(Consistency::One, WRITERS).await?, &writes(&data), settled).await?;
            has_watchers(&second, count).await?;
            meter.run(row, &store, Consistency::One, &writes(&data)).await?;
        }
        // Neither is to gain from its place in the round.
        turns.reverse();
    }
    drop(idle);
    has_watchers(&second, 0).await?;
    for _ in rounds {
        meter
            .undisturbed(async |meter| measure_delay(meter, DELAY[0], ours()?, of_ours(2).await?, &data).await)
            .await?;
        meter
            .undisturbed(async |meter| {
                measure_delay(meter, DELAY[1], theirs().await?, of_theirs(2, false).await?, &data).await
            })
            .await?;
        meter
            .undisturbed(async |meter| {
                measure_fan_out(meter, FAN_OUT[0], ours()?, of_ours(WATCHERS).await?, &data).await
            })
            .await?;
        for (row, shares) in [(FAN_OUT[1], false), (FAN_OUT[2], true)] {
            meter
                .undisturbed(async |meter| {
                    measure_fan_out(meter, row, theirs().await?, of_theirs(WATCHERS, shares).await?, &data).await
                })
                .await?;
        }
    }
    Ok(())
}

async fn open<W>(watchers: impl Iterator<Item = impl Future<Output = Result<W>>>) -> Result<Vec<W>> {
    stream::iter(watchers).buffered(32).try_collect().await
}

async fn idle_watchers(node: &Node, count: usize) -> Result<Vec<Sse>> {
    open((0..count).map(async |number| Sse::open(node, &format!("idle/{number}/")).await)).await
}

async fn has_watchers(node: &Node, count: usize) -> Result<()> {
    eventually(&format!("the node has {count} watchers"), async || {
        ensure!(node.metric("watchers").await? == count as f64);
        Ok(())
    })
    .await
}

/// Each watcher visits its keys until the result is dropped.
fn follow(watchers: Vec<impl Watcher>, visit: impl Fn(&[u8]) + Clone + Send + Sync + 'static) -> JoinSet<Result<()>> {
    let follow = |mut watcher| {
        let visit = visit.clone();
        async move {
            loop {
                Watcher::receive(&mut watcher, &visit).await?;
            }
        }
    };
    watchers.into_iter().map(follow).collect()
}

/// An event that comes before its write is acknowledged counts as no delay. One that never comes is an error.
async fn measure_delay(
    meter: &mut Meter,
    row: &str,
    writers: Vec<impl Session>,
    watchers: Vec<impl Watcher>,
    data: &Data,
) -> Result<()> {
    meter.wait_until_quiet().await?;
    let acknowledged = Arc::new(Mutex::new(HashMap::<Vec<u8>, Instant>::new()));
    let (arrived, watcher_count) = (Arc::new(Mutex::new(Vec::new())), watchers.len());
    let noted = arrived.clone();
    let _following = follow(watchers, move |key| noted.lock().push((key.to_vec(), Instant::now())));
    let work = Workload {
        order: Order::Sequential,
        rate: NonZeroU32::new(WRITES_A_SECOND),
        requests: data.keys(),
        ..writes(data)
    };
    let times = acknowledged.clone();
    let note = move |data: &Data, keys: &[u64]| {
        times.lock().extend(keys.iter().map(|key| (data.key(*key).into(), Instant::now())))
    };
    let writers = writers.into_iter().map(|session| Observed(session, note.clone())).collect();
    let report = load::run(writers, &work, sleep(meter.settings.duration)).await?;
    sleep(Duration::from_secs(1)).await;

    let (acknowledged, arrived) = (acknowledged.lock(), arrived.lock());
    let mut delays: Vec<_> =
        arrived.iter().filter_map(|(key, at)| Some(at.saturating_duration_since(*acknowledged.get(key)?))).collect();
    delays.sort();
    let at = |percent: usize| delays.get(delays.len() * percent / 100).map_or(f64::NAN, |it| it.as_secs_f64() * 1000.0);
    let missing = (watcher_count * acknowledged.len()).saturating_sub(delays.len());
    println!("  {row:52} from the answer to the event: p50 {:.2} ms, p99 {:.2} ms", at(50), at(99));
    for (metric, value) in [(P50, at(50)), (P99, at(99)), (ERRORS, (report.errors + missing as u64) as f64)] {
        meter.figures.add(row, metric, value);
    }
    Ok(())
}

/// A watcher whose stream ends is an error.
async fn measure_fan_out(
    meter: &mut Meter,
    row: &str,
    writers: Vec<impl Session>,
    watchers: Vec<impl Watcher>,
    data: &Data,
) -> Result<()> {
    meter.wait_until_quiet().await?;
    let events = Arc::new(AtomicU64::new(0));
    let counted = events.clone();
    let mut following = follow(watchers, move |_| _ = counted.fetch_add(1, Relaxed));
    let report =
        load::run(writers, &Workload { order: Order::Sequential, ..writes(data) }, sleep(meter.settings.duration))
            .await?;
    let rate = events.load(Relaxed) as f64 / report.elapsed.as_secs_f64();
    let ended = std::iter::from_fn(|| following.try_join_next()).count() as u64;
    println!("  {row:52} {:>9} events/s, of {} writes/s", number(rate, 0), number(report.keys_per_second(), 0));
    for (metric, value) in
        [(EVENTS, rate), (WRITES, report.keys_per_second()), (ERRORS, (report.errors + ended) as f64)]
    {
        meter.figures.add(row, metric, value);
    }
    Ok(())
}

pub fn present(page: &mut Page, figures: &Figures) {
    let delays = Figures {
        rows: figures.rows.iter().filter(|row| DELAY.contains(&&*row.name)).cloned().collect(),
        ..Figures::default()
    };
    page.table_of(&delays, "From a write's answer to its event", &[P50, P99, ERRORS]);
    page.table("1,000 watchers of one prefix", &[EVENTS, WRITES, ERRORS]);
    page.table("Work", &RATE_AND_COST);
    let best = if figures.get(FAN_OUT[1], EVENTS) > figures.get(FAN_OUT[2], EVENTS) { FAN_OUT[1] } else { FAN_OUT[2] };
    page.ratio("p99 from a write's answer to its event", DELAY, P99, AtMost(1.0), "etcd's");
    page.ratio("Events to 1,000 watchers", [FAN_OUT[0], best], EVENTS, AtLeast(1.0), "etcd");
    page.ratio("Writes beside 1,000 idle watchers", IDLE, RATE, AtLeast(0.9), "those with none");
    page.target("Memory of 1,000 idle watchers", "1,000 idle watchers", ADDED, Under(50.0), " MiB");
}

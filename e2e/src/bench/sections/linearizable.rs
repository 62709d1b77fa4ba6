//! Linearizable operations, against etcd.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use parking_lot::Mutex;
use tokio::time::sleep;
use understudy_client::Client;
use understudy_cluster::api::Consistency::Linearizable;
use understudy_e2e::{Cluster, Node, process::Process};
use understudy_load::{self as load, Data, Session};

use super::RATE_AND_COST;
use crate::{
    figures::{ERRORS, Metric, RATE},
    meter::{CONNECTIONS, Meter, once_over, reads, writes},
    report::{
        Bound::{AtLeast, Under},
        Page,
    },
    systems::{Atomic, CompareAndSet, Etcd, Increments, Persistent, Routed, System, Understudy},
};

const CAS: [&str; 2] = ["Compare-and-set", "etcd's transaction"];
const CAS_ANYWHERE: &str = "Compare-and-set, through any member";
const INCREMENTS: [&str; 2] = ["Increments of one key", "etcd's read and transaction, until it succeeds"];
const READS: [&str; 2] = ["Linearizable reads", "etcd's reads"];
const KILLED: [&str; 2] = ["A member of Understudy", "etcd's leader"];
const PAUSE: Metric = Metric::new("Longest pause, ms", 0);
/// Few, so that a request does not mostly wait for the processor.
const CLIENTS_DURING_A_KILL: usize = 8;
const ETCDS_DEFAULT_ELECTION_TIMEOUT_MS: u32 = 1000;

fn through<'a>(nodes: impl Iterator<Item = &'a Arc<Node>>, count: usize) -> Result<Vec<Routed>> {
    let builder = Client::builder().endpoints(nodes.map(|node| node.address())).linearizable();
    Ok(builder.sessions(count)?.into_iter().map(Routed::fixed).collect())
}

fn comparing<S: Atomic>(sessions: Vec<S>, versions: &Arc<Mutex<Vec<Option<S::Version>>>>) -> Vec<CompareAndSet<S>> {
    sessions.into_iter().map(|session| CompareAndSet(session, versions.clone())).collect()
}

fn each<S, T>(sessions: Vec<S>, wrap: fn(S) -> T) -> Vec<T> {
    sessions.into_iter().map(wrap).collect()
}

pub async fn measure(meter: &mut Meter) -> Result<()> {
    let (data, store) = (meter.data(), Understudy::start("linearizable", Cluster::of(3)).await?);
    measure_rates(meter, &store, &data).await?;
    let etcd = Etcd::with_election_timeout(ETCDS_DEFAULT_ELECTION_TIMEOUT_MS).await?;
    for victim in store.cluster.nodes().iter().cycle().take(meter.settings.runs.get()) {
        let others = through(store.cluster.nodes().iter().filter(|node| node.id != victim.id), CLIENTS_DURING_A_KILL)?;
        measure_pause(meter, KILLED[0], others, &victim.process, &data).await?;
        store.wait_until_settled().await?;
        let (leader, others) = etcd.leader_and_others(CLIENTS_DURING_A_KILL).await?;
        measure_pause(meter, KILLED[1], others, leader, &data).await?;
    }
    Ok(())
}

async fn measure_rates(meter: &mut Meter, store: &Understudy, data: &Data) -> Result<()> {
    let etcd = Etcd::start().await?;
    etcd.fill(data).await?;
    store.fill(data).await?;
    let (write, read) = (writes(data), reads(data));
    let (write_way, read_way) =
        (meter.best_way(&etcd, &Etcd::WAYS, &write).await?, meter.best_way(&etcd, &Etcd::WAYS, &read).await?);
    let routed = async || store.routed_sessions(Linearizable, CONNECTIONS).await;
    let anywhere = || through(store.cluster.nodes().iter(), CONNECTIONS);
    let of_etcd = async || etcd.sessions(write_way, CONNECTIONS).await;

    let keys = data.keys() as usize;
    let (versions, revisions) = (Arc::new(Mutex::new(vec![None; keys])), Arc::new(Mutex::new(vec![None; keys])));
    once_over(store, comparing(anywhere()?, &versions), read.clone()).await?;
    once_over(&etcd, comparing(of_etcd().await?, &revisions), read.clone()).await?;
    for _ in meter.rounds() {
        meter.run_on(CAS_ANYWHERE, store, async || Ok(comparing(anywhere()?, &versions)), &write).await?;
        meter.run_on(CAS[0], store, async || Ok(comparing(routed().await?, &versions)), &write).await?;
        meter.run_on(CAS[1], &etcd, async || Ok(comparing(of_etcd().await?, &revisions)), &write).await?;
        meter.run_on(INCREMENTS[0], store, async || Ok(each(anywhere()?, Increments)), &write).await?;
        meter.run_on(INCREMENTS[1], &etcd, async || Ok(each(of_etcd().await?, Increments)), &write).await?;
        meter.run_on(READS[0], store, async || anywhere(), &read).await?;
        meter.run(READS[1], &etcd, read_way, &read).await?;
    }
    Ok(())
}

/// Kills `victim` under a load of linearizable writes, and starts it again afterwards.
async fn measure_pause(
    meter: &mut Meter,
    row: &str,
    sessions: Vec<impl Session>,
    victim: &Process,
    data: &Data,
) -> Result<()> {
    meter.wait_until_quiet().await?;
    let end = async {
        sleep(Duration::from_secs(1)).await;
        victim.kill();
        sleep(Duration::from_secs(2)).await;
    };
    let report = load::run(each(sessions, Persistent), &writes(data), end).await?;
    println!("  {row} is killed: the longest pause is {:.0} ms", report.latency.max_ms);
    meter.figures.add(row, PAUSE, report.latency.max_ms);
    meter.figures.add(row, ERRORS, report.errors as f64);
    victim.spawn()
}

pub fn present(page: &mut Page) {
    page.table("Work", &RATE_AND_COST);
    page.table("Killed", &[PAUSE]);
    page.ratio("Compare-and-set", CAS, RATE, AtLeast(1.2), "etcd");
    page.ratio(CAS_ANYWHERE, [CAS_ANYWHERE, CAS[1]], RATE, AtLeast(2.2), "etcd");
    page.ratio("Increments of one key", INCREMENTS, RATE, AtLeast(10.0), "etcd");
    page.ratio("Linearizable reads", READS, RATE, AtLeast(1.8), "etcd");
    page.target("The longest pause when a member is killed", KILLED[0], PAUSE, Under(100.0), " ms");
    page.ratio("That pause, against etcd", KILLED, PAUSE, Under(0.1), "etcd's");
    page.headline("Compare-and-set, three plain nodes", [CAS_ANYWHERE, CAS[1]]);
}

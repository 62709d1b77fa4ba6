//! Many clients that increment one key, and what its total may be afterwards.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use tokio::{task::JoinSet, time::sleep};
use understudy_cluster::api::KeyReply;

use crate::{
    Endpoint,
    balancer::{Balancer, applied_nothing},
    eventually,
};

const CLIENTS: usize = 64;
const TIMEOUT: Duration = Duration::from_secs(30);

pub struct Counter {
    shared: Arc<Shared>,
    clients: JoinSet<()>,
}

struct Shared {
    balancer: Balancer,
    path: String,
    tally: Mutex<Tally>,
    is_stopping: AtomicBool,
}

#[derive(Debug, Default)]
pub struct Tally {
    /// The sums that the acknowledged increments were told.
    sums: Vec<usize>,
    pub unknown: usize,
    /// With those of unknown outcome.
    pub failures: Vec<String>,
}

impl Counter {
    /// Each client pauses for about `pause` between its requests, and repeats none.
    pub fn start(endpoints: Vec<Endpoint>, pause: Duration) -> Self {
        let (path, (tally, is_stopping)) = (format!("/kv/counter/{:08x}", fastrand::u32(..)), Default::default());
        let shared = Arc::new(Shared { balancer: Balancer::new(endpoints, TIMEOUT), path, tally, is_stopping });
        let client = |shared: Arc<Shared>| async move {
            while !shared.is_stopping.load(Relaxed) {
                sleep(pause.mul_f64(2.0 * fastrand::f64())).await;
                shared.increment().await;
            }
        };
        Self { clients: (0..CLIENTS).map(|_| client(shared.clone())).collect(), shared }
    }

    pub fn set_endpoints(&self, endpoints: Vec<Endpoint>) {
        self.shared.balancer.set_endpoints(endpoints);
    }

    /// Waits until `increments` more have been acknowledged.
    pub async fn advance(&self, increments: usize) -> Result<()> {
        let goal = self.shared.tally.lock().sums.len() + increments;
        eventually("the counter rises", async || {
            let tally = self.shared.tally.lock();
            ensure!(tally.sums.len() >= goal, "the last failure: {:?}", tally.failures.last());
            Ok(())
        })
        .await
    }

    /// Fails if two increments were told one sum, or the total is not from the acknowledged to that plus the unknown.
    pub async fn verify(self) -> Result<Tally> {
        let Self { shared, clients } = self;
        shared.is_stopping.store(true, Relaxed);
        clients.join_all().await;
        let mut tally = std::mem::take(&mut *shared.tally.lock());
        let path = format!("{}?consistency=linearizable", shared.path);
        let total = sum_in(shared.balancer.send("GET", &path, None, String::new()).await?.ok()?)?;
        let (acknowledged, unknown) = (tally.sums.len(), tally.unknown);
        println!("  the total is {total}, of {acknowledged} acknowledged increments and {unknown} of unknown outcome");
        ensure!((acknowledged..=acknowledged + unknown).contains(&total), "the total is wrong");
        tally.sums.sort_unstable();
        ensure!(tally.sums.is_sorted_by(|lower, higher| lower < higher), "two increments were told the same sum");
        Ok(tally)
    }

    /// As `verify`, and fails if any request did.
    pub async fn verify_exact(self) -> Result<()> {
        let Tally { failures, .. } = self.verify().await?;
        ensure!(
            failures.is_empty(),
            "{} increments failed, first: {:#?}",
            failures.len(),
            &failures[..failures.len().min(5)]
        );
        Ok(())
    }
}

impl Shared {
    async fn increment(&self) {
        let reply = self.balancer.send("POST", &self.path, None, r#"{"increment": 1}"#.into()).await;
        let (is_unknown, mut tally) = (!applied_nothing(&reply), self.tally.lock());
        match reply.and_then(|reply| sum_in(reply.ok()?)) {
            Ok(sum) => tally.sums.push(sum),
            Err(error) => {
                tally.unknown += usize::from(is_unknown);
                tally.failures.push(format!("{error:#}"));
            }
        }
    }
}

fn sum_in(reply: KeyReply) -> Result<usize> {
    Ok(reply.value.context("the answer has no value")?.get().parse()?)
}

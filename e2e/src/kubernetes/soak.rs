//! One cluster that takes fault after fault under a quorum load through its Service, and is never mended by hand.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use understudy_cluster::api::Consistency;

use super::{Fault, Operator, PATIENCE, Pod, Store, fault::Strike, items, run};
use crate::{Dataset, Recording, Registers, Workload, wait::within};

/// A request that takes longer has failed.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// If one member of five failed only its writes, so many would pass in a row less than once in 10,000 times.
const SUCCESSES_IN_A_ROW: usize = 100;
/// Less than Kubernetes takes to notice a dead machine, so that it is Understudy which must act.
const RECOVERY_PATIENCE: Duration = Duration::from_secs(35);

pub struct Soak {
    store: Store,
    operator: Operator,
    random: Rng,
    request_every: Duration,
    untouched: Dataset,
    recordings: Vec<Recording>,
    /// Runs through all the faults.
    registers: Registers,
}

pub struct Outcome {
    pub fault: Fault,
    pub description: String,
    /// From the fault until the start of the last request that failed while it lasted.
    pub outage: Duration,
    /// Up to when the cluster was whole again.
    pub recording: Recording,
}

impl Soak {
    /// `store` is a Ready cluster with an ensemble of its own.
    pub async fn start(store: &Store, operator: &Operator, seed: u64, request_every: Duration) -> Result<Self> {
        let untouched = Dataset::new(500, 100);
        untouched.put(&store.service().await?.at(Consistency::Quorum)).await?;
        let service = vec![store.service().await?];
        let registers = Registers::start(service, Consistency::Linearizable, 8 * request_every, REQUEST_TIMEOUT);
        let (store, operator) = (store.clone(), operator.clone());
        Ok(Self {
            store,
            operator,
            random: Rng::with_seed(seed),
            request_every,
            untouched,
            recordings: Vec::new(),
            registers,
        })
    }

    /// Requests must succeed again while the fault lasts, and the cluster must become whole once it has ended.
    pub async fn strike(&mut self, fault: Fault, machine: Option<&str>) -> Result<Outcome> {
        self.strike_with(fault, None, machine).await
    }

    /// `companion` begins just before `fault`, and ends just after it.
    pub async fn strike_with(
        &mut self,
        fault: Fault,
        companion: Option<Fault>,
        machine: Option<&str>,
    ) -> Result<Outcome> {
        let (store, mut strikes) = (&self.store, Vec::new());
        for fault in companion.into_iter().chain([fault]) {
            strikes.push(Strike::prepare(fault, machine, store, &self.operator, &mut self.random).await?);
        }
        self.become_whole().await?;
        let description = Vec::from_iter(strikes.iter().map(Strike::describe)).join(" and ");
        let before = store.pods("store").await?;
        let (pause, timeout) = (self.request_every, REQUEST_TIMEOUT);
        let workload = Workload { clients: 1, is_open_loop: true, pause, timeout, ..Workload::at(Consistency::Quorum) };
        let load = workload.start(vec![store.service().await?]);
        load.advance(20).await?;

        let began = Instant::now();
        let recovered = async {
            for strike in &mut strikes {
                strike.begin().await?;
            }
            load.recovered(SUCCESSES_IN_A_ROW, RECOVERY_PATIENCE).await
        };
        let (recovered, mut ended) = (recovered.await, Ok(()));
        for strike in strikes.into_iter().rev() {
            ended = ended.and(strike.end().await);
        }
        let last_failure = recovered.and_then(|last| ended.map(|()| last)).context(description.clone())?;
        self.become_whole().await.context(description.clone())?;
        load.advance(20).await?;

        let recording = load.stop().await;
        // A pod that stops cleanly must close its own.
        if !fault.is_harmless() {
            self.forget_connections_to_gone(&before).await?;
        }
        recording.verify(&store.active_members().await?).await.context(description.clone())?;
        self.recordings.push(recording.clone());
        let outage =
            last_failure.filter(|_| !recording.failures.is_empty()).map(|at| at.saturating_duration_since(began));
        Ok(Outcome { fault, description, outage: outage.unwrap_or_default(), recording })
    }

    /// Reads back what was written in every round, and before the first, and has the linearizable history checked.
    pub async fn finish(self) -> Result<()> {
        let members = self.store.active_members().await?;
        for recording in &self.recordings {
            recording.verify(&members).await?;
        }
        println!("{}", self.registers.verify(&self.store.kube.scratch).await?);
        self.untouched.verify(&self.store.service().await?.at(Consistency::Quorum)).await
    }

    /// The kernel keeps a connection that a dead pod never closed bound to that pod for minutes. A request from the
    /// same source port would be sent there, and its failure would be counted against a later fault.
    async fn forget_connections_to_gone(&self, pods: &[Pod]) -> Result<()> {
        let present = self.store.pods("store").await?;
        for gone in pods.iter().filter(|pod| present.iter().all(|other| other.address != pod.address)) {
            match run("conntrack", &["--delete", "--proto", "tcp", "--reply-src", &gone.address], "").await {
                Err(error) if !error.to_string().contains(" 0 flow entries") => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    async fn become_whole(&self) -> Result<()> {
        self.operator.acting().await?;
        self.store.zookeeper_leader().await?;
        within(PATIENCE, "the cluster is Ready, and can lose any machine", async || {
            let status = self.store.check_ready().await?;
            let tolerance = items(&status["conditions"]).iter().find(|condition| condition["type"] == "FaultTolerant");
            ensure!(tolerance.is_some_and(|condition| condition["status"] == "True"), "{tolerance:?}");
            // After a power cut the API server may still show the pods as they were before it.
            for pod in self.store.pods("store").await? {
                self.store.member(&pod).await?.with_timeout(REQUEST_TIMEOUT).ready().await?;
            }
            Ok(())
        })
        .await
    }
}

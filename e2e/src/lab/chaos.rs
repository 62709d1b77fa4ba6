//! Random faults on nodes in network namespaces, often two at once, and on ZooKeeper's leader. The histories of loads at
//! `one` and `quorum` go to the project's checker, and that of a linearizable load to Porcupine.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use fastrand::Rng;
use futures::future::join_all;
use tokio::time::sleep;
use understudy_cluster::{Layout, Role, api::Consistency};
use understudy_e2e::{
    Cluster, Dataset, Load, Registers, Workload, namespace, process::install, scratch::Scratch,
    volume::ROOM_FOR_DELETES,
};

use crate::fault::Fault;

/// Short, so that about half of the faults outlast it and the rest end before any failover.
const HEARTBEAT_TIMEOUT: &str = "2s";
const LONGEST_FAULT_MS: u64 = 6000;
const MOST_SKEW_MS: i64 = 5000;
const VOLUME_BYTES: u64 = 64 << 20;
const MOST_REPLICAS: usize = 5;
/// Each round has new keys, since every delete of unknown outcome blunts the check of its key for good.
const FAULTS_PER_ROUND: usize = 10;

#[derive(clap::Args)]
pub struct Options {
    /// How many faults to inject
    #[arg(long, env = "UNDERSTUDY_FAULTS", default_value = "200")]
    faults: usize,
    /// Repeats the faults of an earlier run, though not their exact timing [default: random]
    #[arg(long, env = "UNDERSTUDY_SEED")]
    seed: Option<u64>,
}

struct Chaos {
    cluster: Cluster,
    random: Rng,
    injected: usize,
}

pub async fn run(Options { faults, seed }: Options) -> Result<()> {
    // Nothing can be downloaded from inside the namespace.
    install("zookeeper/install", &[]).await?;
    install("bench-tools/install", &["slow-sync.so"]).await?;
    install("porcupine/install", &[]).await?;
    namespace::isolate()?;
    let (seed, scratch) = (seed.unwrap_or_else(|| fastrand::u64(..1_000_000)), Scratch::named("chaos")?);
    println!("Seed {seed}; logs are in {}", scratch.logs().display());
    let builder = Cluster::of(3).standbys(1).in_namespaces().ensemble().with_faulty_disks().in_scratch(scratch);
    let builder = builder.heartbeat_timeout(HEARTBEAT_TIMEOUT).on_volumes_of(VOLUME_BYTES);
    // Snapshots, trimmed logs, purges and repairs then all happen within a round.
    let eager = [
        ("--snapshot-size", "64KiB"),
        ("--log-retention", "64KiB"),
        ("--tombstone-grace", "1s"),
        ("--repair-interval", "5s"),
    ];
    let cluster = eager.iter().fold(builder, |builder, (flag, value)| builder.nodes_with(flag, value)).start().await?;
    let untouched = Dataset::new(1000, 100);
    untouched.put(&cluster.nodes()[0].at(Consistency::All)).await?;

    let mut chaos = Chaos { cluster, random: Rng::with_seed(seed), injected: 0 };
    while chaos.injected < faults {
        let until = faults.min(chaos.injected + FAULTS_PER_ROUND);
        chaos.round(until, untouched).await.with_context(|| format!("with the seed {seed}"))?;
    }
    println!("{} faults; nothing was lost, and no read broke a promise", chaos.injected);
    Ok(())
}

impl Chaos {
    async fn round(&mut self, until: usize, untouched: Dataset) -> Result<()> {
        let (timeout, clock_skew) = (Duration::from_secs(8), Duration::from_millis(2 * MOST_SKEW_MS as u64));
        let workload = |level| Workload { keys: 300, timeout, clock_skew, ..Workload::at(level) };
        let loads =
            [Consistency::One, Consistency::Quorum].map(|level| workload(level).start(self.cluster.endpoints()));
        let registers =
            Registers::start(self.cluster.endpoints(), Consistency::Linearizable, Duration::from_millis(20), timeout);
        while self.injected < until {
            loads[1].advance(20).await?;
            registers.advance(20).await?;
            self.strike(&loads, &registers).await?;
        }
        self.fail_over().await?;
        let active = self.cluster.active_endpoints().await?;
        for recording in join_all(loads.map(Load::stop)).await {
            recording.verify(&active).await?;
            println!("     checked {} requests; {} more failed", recording.succeeded, recording.failures.len());
        }
        println!("     {}", registers.verify(&self.cluster.scratch).await?);
        untouched.verify(&active.first().context("no node is active")?.at(Consistency::Quorum)).await
    }

    /// Whatever the round did, one more fault must still make the standby take over.
    async fn fail_over(&mut self) -> Result<()> {
        let layout = self.cluster.settled().await?;
        let victim = self.random.choice(Vec::from_iter(layout.current.members())).context("no node is active")?;
        let (victim, fault) = (self.cluster.node(victim)?, self.any_fault()?);
        println!("     {fault:?} of {} until it is replaced", victim.id);
        fault.begin(&self.cluster, &victim).await?;
        let is_replaced = |now: &Layout| now.is_settled() && now.role_of(&victim.id) == Role::Standby;
        self.cluster.layout_where("the standby has taken over", is_replaced).await?;
        fault.end(&self.cluster, &victim).await?;
        self.cluster.settled().await.map(drop)
    }

    fn any_fault(&mut self) -> Result<Fault> {
        self.random.choice(Fault::value_variants()).copied().context("there are no faults")
    }

    async fn strike(&mut self, loads: &[Load], registers: &Registers) -> Result<()> {
        if self.random.u8(..6) == 0 {
            let replicas = self.random.usize(3..=MOST_REPLICAS);
            self.tell(format!("rescale to {replicas}"));
            self.cluster.rescale(replicas).await?;
            loads.iter().for_each(|load| load.set_endpoints(self.cluster.endpoints()));
            registers.set_endpoints(self.cluster.endpoints());
        }
        let zookeeper = self.cluster.zookeeper.clone();
        let mut deposed = None;
        if self.random.u8(..4) == 0 {
            self.tell("Kill of ZooKeeper's leader".into());
            deposed.insert(zookeeper.leader().await?).kill();
        }
        let mut victims = self.cluster.nodes().to_vec();
        self.random.shuffle(&mut victims);
        victims.truncate(self.random.usize(1..=2));
        let duration = Duration::from_millis(self.random.u64(..LONGEST_FAULT_MS));
        let mut begun = Vec::new();
        if self.random.u8(..8) == 0 {
            self.tell(format!("FillDisk of every node for {duration:?}, leaving room for deletes"));
            for node in self.cluster.nodes() {
                node.fill_disk(ROOM_FOR_DELETES)?;
                begun.push((Fault::FillDisk, node.clone()));
            }
        }
        for node in victims {
            let fault = self.any_fault()?;
            let mut told = format!("{fault:?} of {} for {duration:?}", node.id);
            if matches!(fault, Fault::Kill | Fault::Stop) && self.random.bool() {
                let skew_ms = self.random.i64(-MOST_SKEW_MS..=MOST_SKEW_MS);
                node.process.set("SIMULATE_SKEW_MS", skew_ms);
                told += &format!(", returning with its clock {skew_ms} ms off");
            }
            self.tell(told);
            fault.begin(&self.cluster, &node).await?;
            begun.push((fault, node));
        }
        sleep(duration).await;
        for (fault, node) in begun {
            fault.end(&self.cluster, &node).await?;
        }
        if let Some(server) = deposed {
            server.start().await?;
        }
        for node in self.cluster.nodes() {
            ensure!(node.process.is_running(), "{} exited by itself", node.id);
        }
        ensure!(self.cluster.controller.is_running(), "the controller exited by itself");
        Ok(())
    }

    fn tell(&mut self, fault: String) {
        self.injected += 1;
        println!("{:>4} {fault}", self.injected);
    }
}

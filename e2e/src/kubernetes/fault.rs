//! What can be done to a cluster on the sandbox, and how it is undone.

use std::{fs, slice};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use rustix::process::Signal;
use serde_json::json;
use understudy_cluster::Role;

use super::{Operator, PATIENCE, Pod, Store, sandbox, text};
use crate::{
    eventually,
    namespace::NOBODY,
    process::Process,
    volume::{Ballast, ROOM_FOR_DELETES},
    wait::within,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Fault {
    /// Delete an active member's pod
    Delete,
    /// SIGKILL an active member
    Kill,
    /// SIGSTOP an active member
    Freeze,
    /// Make an active member's syncs hang
    HangDisk,
    /// Take the last byte of an active member's volume
    FillVolume,
    /// Take the last byte of the standby's volume
    FillStandby,
    /// Fill every member's volume, check that reads and deletes go on, and make room again
    FillAll,
    /// Cut an active member off from the other members
    CutOff,
    /// Cut a machine's power
    Power,
    /// Cut the power of a machine that has both ZooKeeper's leader and the operator's
    PowerOfLeaders,
    /// SIGKILL ZooKeeper's leader
    ZookeeperLeader,
    /// SIGKILL the operator's leader
    Operator,
    /// Drain a machine
    Drain,
    /// Change a setting that replaces every member's pod
    Rollout,
    /// Change the number of active members
    Rescale,
}

/// A fault whose victim has been chosen.
pub(super) struct Strike<'a> {
    fault: Fault,
    store: &'a Store,
    /// For a fault of a machine, a pod on it.
    victim: Pod,
    replicas: u64,
    tracer: Option<Process>,
    ballast: Vec<Ballast>,
}

impl Fault {
    /// Whether no request may fail.
    pub fn is_harmless(self) -> bool {
        use Fault::{Delete, Drain, FillStandby, Operator, Rescale, Rollout, ZookeeperLeader};
        matches!(self, Delete | ZookeeperLeader | Operator | Drain | Rollout | Rescale | FillStandby)
    }

    /// The faults that can strike at the same time as this one, with every quorum left standing.
    pub fn companions(self) -> &'static [Fault] {
        use Fault::{CutOff, Delete, FillStandby, FillVolume, Freeze, HangDisk, Kill, Operator, ZookeeperLeader};
        match self {
            Delete | Kill | Freeze => &[ZookeeperLeader, Operator, FillStandby],
            HangDisk | CutOff | FillVolume => &[ZookeeperLeader, Operator],
            _ => &[],
        }
    }
}

impl<'a> Strike<'a> {
    /// `machine` is for a fault of a machine or of a member. Without it, one is drawn.
    pub async fn prepare(
        fault: Fault,
        machine: Option<&str>,
        store: &'a Store,
        operator: &Operator,
        random: &mut Rng,
    ) -> Result<Self> {
        let mut active = store.with_role(Role::Active).await?;
        let sizes = (3..=5).filter(|size| *size != active.len() as u64);
        let replicas = random.choice(Vec::from_iter(sizes)).context("there is no other size")?;
        active.retain(|pod| machine.is_none_or(|machine| pod.node == machine));
        let victim = match fault {
            Fault::PowerOfLeaders | Fault::ZookeeperLeader => store.zookeeper_leader().await?,
            Fault::Operator => operator.acting().await?,
            Fault::FillStandby => store.first(Role::Standby).await?,
            _ => random.choice(active).context("no member is active there")?,
        };
        if fault == Fault::PowerOfLeaders {
            lead_from(store, operator, &victim.node).await?;
        }
        Ok(Self { fault, store, victim, replicas, tracer: None, ballast: Vec::new() })
    }

    pub fn describe(&self) -> String {
        let Self { fault, victim, replicas, .. } = self;
        match fault {
            Fault::Power | Fault::PowerOfLeaders | Fault::Drain => format!("{fault:?} of {}", victim.node),
            Fault::Rollout | Fault::FillAll => format!("{fault:?}"),
            Fault::Rescale => format!("Rescale to {replicas}"),
            _ => format!("{fault:?} of {}", victim.name),
        }
    }

    /// Returns once the fault is in effect. One that is an operation has run to its end by then.
    pub async fn begin(&mut self) -> Result<()> {
        let Self { store, victim, .. } = self;
        match self.fault {
            Fault::Delete => {
                store.kubectl(&format!("delete pod {} --wait=false", victim.name)).await?;
                store.returned(victim).await?;
            }
            Fault::Kill | Fault::ZookeeperLeader | Fault::Operator => victim.signal(Signal::KILL)?,
            Fault::Freeze => victim.signal(Signal::STOP)?,
            Fault::HangDisk => self.tracer = Some(hang_syncs(store, victim).await?),
            Fault::FillVolume | Fault::FillStandby => self.ballast = fill(store, slice::from_ref(victim), 0).await?,
            Fault::FillAll => fill_all(store).await?,
            Fault::CutOff => {
                for peer in peers_of(store, victim).await? {
                    victim.ip(&format!("neighbour replace {peer} dev eth0 lladdr {NOBODY} nud permanent")).await?;
                    victim.ip(&format!("route add {peer} dev eth0")).await?;
                }
            }
            Fault::Power | Fault::PowerOfLeaders => drop(sandbox(&["node-stop", &victim.node]).await?),
            Fault::Drain => {
                store.kubectl(&format!("drain {} --delete-emptydir-data --force --timeout=4m", victim.node)).await?;
                store.ready().await?;
            }
            Fault::Rollout => {
                let before = store.pods("store").await?;
                let generation = store.resource().await?["metadata"]["generation"].to_string();
                store.change(json!({"pod": {"annotations": {"soak": generation}}})).await?;
                for pod in &before {
                    store.returned(pod).await?;
                }
            }
            Fault::Rescale => {
                store.kubectl(&format!("scale kvc {} --replicas {}", store.name, self.replicas)).await?;
                store.ready().await?;
            }
        }
        Ok(())
    }

    /// Takes the cause away, and mends nothing.
    pub async fn end(self) -> Result<()> {
        let Self { store, victim, .. } = &self;
        match self.fault {
            Fault::Freeze => victim.signal(Signal::CONT)?,
            Fault::CutOff => {
                for peer in peers_of(store, victim).await? {
                    victim.ip(&format!("route delete {peer} dev eth0")).await?;
                    victim.ip(&format!("neighbour delete {peer} dev eth0")).await?;
                }
            }
            Fault::Power | Fault::PowerOfLeaders => drop(sandbox(&["node-start", &victim.node]).await?),
            Fault::Drain => drop(store.kubectl(&format!("uncordon {}", victim.node)).await?),
            Fault::Kill | Fault::ZookeeperLeader | Fault::Operator => {
                let namespace = text(&victim.json["metadata"]["namespace"]);
                Store::at(&store.kube, namespace, "").returned(victim).await?;
            }
            Fault::HangDisk => drop(self.tracer),
            Fault::FillVolume | Fault::FillStandby => drop(self.ballast),
            Fault::Delete | Fault::Rollout | Fault::Rescale | Fault::FillAll => {}
        }
        Ok(())
    }
}

/// Takes whatever space the members free, until all say that they are full. Their storage class must be `small`.
async fn fill(store: &Store, pods: &[Pod], free_bytes: u64) -> Result<Vec<Ballast>> {
    let mut ballast = Vec::new();
    eventually("the volumes are full", async || {
        for pod in pods {
            ballast.push(Ballast::leaving(free_bytes, format!("/proc/{}/root/data", pod.pid()?).as_ref())?);
        }
        for pod in pods {
            ensure!(store.member(pod).await?.status().await?.disk_full, "{} has room", pod.name);
        }
        Ok(())
    })
    .await?;
    Ok(ballast)
}

async fn fill_all(store: &Store) -> Result<()> {
    let (pods, service) = (store.pods("store").await?, store.service().await?);
    service.put("doomed", 1).await?;
    let failover = store.status().await?["lastFailover"].take();
    // Volumes fill one after another, and a standby that still has room is right to take over.
    let mut ballast = fill(store, &store.with_role(Role::Standby).await?, ROOM_FOR_DELETES).await?;
    eventually("the status says so", async || {
        ballast.extend(fill(store, &pods, ROOM_FOR_DELETES).await?);
        ensure!(store.status().await?["phase"] == "DiskFull");
        Ok(())
    })
    .await?;
    ensure!(service.get("doomed").await? == Some(1.into()));
    service.delete("doomed").await?;
    ensure!(service.get("doomed").await?.is_none());
    ensure!(store.status().await?["lastFailover"] == failover, "a full member was replaced by a full standby");
    Ok(())
}

/// A pod's image has no library to preload, so strace holds the calls back until it is killed.
async fn hang_syncs(store: &Store, pod: &Pod) -> Result<Process> {
    let pid = pod.pid()?.to_string();
    let arguments =
        ["-f", "-qq", "-p", &pid, "-e", "trace=fsync,fdatasync", "-e", "inject=fsync,fdatasync:delay_enter=1000s"];
    let tracer = Process::new("strace".into(), arguments, store.kube.scratch.log("strace"));
    let is_traced = async || {
        ensure!(!fs::read_to_string(format!("/proc/{pid}/status"))?.contains("TracerPid:\t0\n"), "it is not traced");
        Ok(())
    };
    tracer.spawn_until(is_traced).await?;
    Ok(tracer)
}

async fn peers_of(store: &Store, pod: &Pod) -> Result<Vec<String>> {
    Ok(store
        .pods("store")
        .await?
        .into_iter()
        .filter(|other| other.name != pod.name)
        .map(|other| other.address)
        .collect())
}

/// Brings one of the operator's replicas to `node`, and the Lease to that replica.
async fn lead_from(store: &Store, operator: &Operator, node: &str) -> Result<()> {
    let leader = operator.acting().await?;
    if leader.node == node {
        return Ok(());
    }
    let pods = operator.pods().await?;
    if let Some(backup) = pods.iter().find(|pod| pod.name != leader.name && pod.node != node) {
        let moved = async {
            store.kube.delete(Operator::NAMESPACE, &format!("pods/{}", backup.name)).await?;
            within(PATIENCE, "a replica of the operator is ready there", async || {
                ensure!(operator.pods().await?.iter().any(|pod| pod.node == node && pod.ready));
                operator.acting().await
            })
            .await
        };
        store.scheduling_only_on(node, moved).await?;
    }
    leader.signal(Signal::STOP)?;
    let passed = eventually("the Lease has passed to that replica", async || {
        ensure!(![leader.name.as_str(), ""].contains(&operator.lease_holder().await?.as_str()));
        Ok(())
    });
    let passed = passed.await;
    leader.signal(Signal::CONT)?;
    passed?;
    ensure!(operator.acting().await?.node == node, "the Lease did not stay on {node}");
    Ok(())
}

//! A short soak: the faults that need the sandbox, one after another on one cluster.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use understudy_cluster::Role;
use understudy_e2e::kubernetes::{Fault, Soak, Store};

use crate::bed::{named, with_bed};

/// The load does not wait for answers, so it must stay well below what two cores can serve beside Kubernetes.
const REQUEST_EVERY: Duration = Duration::from_millis(70);

#[tokio::test]
async fn one_cluster_outlasts_fault_after_fault() -> Result<()> {
    with_bed(async |bed| {
        let store = &bed.demo(json!({"zookeeper": {"replicas": 3}, "storage": {"storageClassName": "small"}})).await?;
        let mut soak = Soak::start(store, &bed.operator, 1, REQUEST_EVERY).await?;
        // Where the standby is not, it takes over; beside it, the member can only leave the Service.
        for (fault, beside_the_standby, reason) in [
            (Fault::Delete, false, None),
            (Fault::Power, false, Some("HeartbeatLost")),
            (Fault::Power, true, None),
            (Fault::PowerOfLeaders, false, None),
            (Fault::HangDisk, false, Some("DiskStalled")),
            (Fault::CutOff, false, Some("CutOff")),
            (Fault::FillAll, false, None),
        ] {
            let machine = machine(store, beside_the_standby).await?;
            let outcome = named(&format!("{fault:?}"), soak.strike(fault, Some(&machine))).await?;
            if fault.is_harmless() {
                outcome.recording.expect_no_failures()?;
            }
            let failover = &store.status().await?["lastFailover"];
            ensure!(reason.is_none_or(|reason| failover["reason"] == reason), "after {fault:?}: {failover}");
        }
        let machine = named("most members share a machine", crowd_one_machine(store)).await?;
        named("Power of that machine", soak.strike(Fault::Power, Some(&machine))).await?;
        soak.finish().await
    })
    .await
}

async fn machine(store: &Store, has_the_standby: bool) -> Result<String> {
    let (standby, active) = (store.first(Role::Standby).await?, store.with_role(Role::Active).await?);
    let mut machines = active.into_iter().map(|pod| pod.node);
    machines.find(|machine| (*machine == standby.node) == has_the_standby).context("there is no such machine")
}

/// Adds a fourth active member beside the standby, as a drain can. The other two machines still hold every quorum.
async fn crowd_one_machine(store: &Store) -> Result<String> {
    let machine = machine(store, true).await?;
    let scaled = async {
        store.change(json!({"replicas": 4})).await?;
        store.ready().await
    };
    store.scheduling_only_on(&machine, scaled).await?;
    let there = store.pods("store").await?.iter().filter(|pod| pod.node == machine).count();
    ensure!(there == 3, "{there} of the five members are on {machine}");
    Ok(machine)
}

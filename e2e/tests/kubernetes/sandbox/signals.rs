//! Members and operators that are killed or frozen.

use std::{cell::Cell, time::Duration};

use anyhow::{Context, Result, ensure};
use futures::FutureExt;
use rustix::process::Signal;
use serde_json::json;
use understudy_cluster::{Role, api::Consistency, layout::Reason};
use understudy_e2e::{
    Endpoint, eventually,
    kubernetes::{Operator, Pod, Store, text},
    process::send_signal,
};

use crate::{
    bed::{Bed, step, with_bed},
    story::{a_deleted_pod_is_replaced_and_returns, the_service_reaches_just_the_active_members},
};

#[tokio::test]
async fn a_killed_or_frozen_member_is_replaced_and_its_unshipped_writes_survive() -> Result<()> {
    with_bed(async |bed| {
        // The window keeps a write at `one` on its member for a second after it is acknowledged.
        // The long timeout leaves the peers or the kubelet to be the first with the news of an exit.
        let spec =
            json!({"replication": {"batchWindow": "1s"}, "failover": {"heartbeatTimeout": "15s", "rebalance": false}});
        let store = &bed.demo(spec).await?;
        step!(the_standby_takes_over_and_the_last_write_reaches_everyone(store, Signal::KILL, Reason::ContainerExited));
        step!(the_standby_takes_over_and_the_last_write_reaches_everyone(store, Signal::STOP, Reason::HeartbeatLost));
        Ok(())
    })
    .await
}

async fn the_standby_takes_over_and_the_last_write_reaches_everyone(
    store: &Store,
    signal: Signal,
    reason: Reason,
) -> Result<()> {
    let (victim, standby) = (store.first(Role::Active).await?, store.first(Role::Standby).await?);
    let (endpoint, pid) = (store.member(&victim).await?, victim.pid()?);
    let mut others = store.active_members().await?;
    others.retain(|member| member.address() != endpoint.address());
    let missed = format!("missed/{reason}");
    let unshipped = eventually("the member is frozen with a write that no other has", async || {
        let key = format!("unshipped/{}", fastrand::u64(..));
        send_signal(pid, Signal::CONT)?;
        endpoint.at(Consistency::One).put(&key, 1).await?;
        send_signal(pid, Signal::STOP)?;
        for member in &others {
            ensure!(member.own_copy().get(&key).await?.is_none(), "{} has fetched it from the log", member.address());
        }
        Ok(key)
    })
    .await?;
    store.time_takeover(&standby, async || send_signal(pid, signal)).await?;
    let handover = store.layout().await?.handovers.pop().context("there was no handover")?;
    assert_eq!((handover.from.as_str(), handover.reason), (victim.name.as_str(), reason));
    store.member(&standby).await?.at(Consistency::Quorum).put(&missed, 2).await?;

    if signal == Signal::STOP {
        send_signal(pid, Signal::CONT)?;
    }
    eventually("the member is back as the standby, and everyone has both writes", async || {
        store.check_ready().await?;
        ensure!(store.first(Role::Standby).await?.name == victim.name);
        let members = store.active_members().await?;
        for member in &members {
            ensure!(member.own_copy().get(&unshipped).await? == Some(json!(1)), "{} lacks it", member.address());
        }
        ensure!(endpoint.metric("keys").await? == members[0].metric("keys").await?, "it has not caught up");
        Ok(())
    })
    .await
}

#[tokio::test]
async fn a_failover_outlives_the_operator() -> Result<()> {
    with_bed(async |bed| {
        // A frozen standby must not count as down while it holds the failover up.
        let store = &bed.demo(json!({"failover": {"heartbeatTimeout": "60s", "rebalance": false}})).await?;
        let load = store.load(Consistency::Quorum).await?;
        step!(an_operator_killed_in_a_failover_finishes_it_once(bed, store));
        step!(the_other_replica_fails_over_when_the_holder_of_the_lease_is_lost(bed, store));
        step!(a_leader_that_loses_the_api_server_steps_down(bed));
        step!(a_failover_needs_no_holder_of_the_lease(bed, store));
        load.advance(20).await?;
        load.stop().await.verify(&store.active_members().await?).await
    })
    .await
}

async fn an_operator_killed_in_a_failover_finishes_it_once(bed: &Bed, store: &Store) -> Result<()> {
    let (victim, standby) = (store.first(Role::Active).await?, store.first(Role::Standby).await?);
    // With no other replica to finish it.
    let operator = Operator::install(&bed.kube, &["replicas=1"]).await?.acting().await?;
    standby.signal(Signal::STOP)?;
    store.kubectl(&format!("delete pod {} --wait=false", victim.name)).await?;
    eventually("the failover has begun", async || {
        ensure!(!store.layout().await?.is_settled());
        Ok(())
    })
    .await?;
    operator.signal(Signal::KILL)?;
    assert!(!store.layout().await?.is_settled(), "the failover ended without the standby");
    standby.signal(Signal::CONT)?;

    store.returned(&victim).await?;
    store.ready().await?;
    assert_eq!(bed.operator.acting().await?.restarts, operator.restarts + 1);
    let layout = store.layout().await?;
    let [handover] = &layout.handovers[..] else { anyhow::bail!("{:#?}", layout.handovers) };
    ensure!(layout.is_settled() && handover.completed_at.is_some(), "{handover:?}");
    assert_eq!((handover.from.as_str(), handover.to.as_str()), (victim.name.as_str(), standby.name.as_str()));
    Ok(())
}

async fn the_other_replica_fails_over_when_the_holder_of_the_lease_is_lost(bed: &Bed, store: &Store) -> Result<()> {
    let operator = Operator::install(&bed.kube, &[]).await?;
    let holder = operator.acting().await?;
    // Frozen first, so that it cannot give the Lease up. If it were only killed, its own restart would resume the Lease.
    holder.signal(Signal::STOP)?;
    bed.kube.delete(Operator::NAMESPACE, &format!("pods/{}?gracePeriodSeconds=1", holder.name)).await?;
    eventually("another replica holds the Lease", async || {
        ensure!(![holder.name.as_str(), ""].contains(&operator.lease_holder().await?.as_str()));
        Ok(())
    })
    .await?;
    let victim = store.first(Role::Active).await?;
    a_deleted_pod_is_replaced_and_returns(store, &victim.name).await.map(drop)
}

async fn stops_leading(replica: &Pod) -> Result<()> {
    eventually("the replica does not lead", async || {
        ensure!(Endpoint::new(format!("{}:8080", replica.address)).metric("operator_leader").await? == 0.0);
        Ok(())
    })
    .await
}

/// It still reaches ZooKeeper, and would otherwise plan by its last spec for ever.
async fn a_leader_that_loses_the_api_server_steps_down(bed: &Bed) -> Result<()> {
    let (leader, service) = (bed.operator.acting().await?, bed.kube.get("default", "services/kubernetes").await?);
    let route = format!("blackhole {}", text(&service["spec"]["clusterIP"]));
    leader.ip(&format!("route add {route}")).await?;
    let stepped_down = stops_leading(&leader).await;
    leader.ip(&format!("route delete {route}")).await?;
    stepped_down
}

async fn a_failover_needs_no_holder_of_the_lease(bed: &Bed, store: &Store) -> Result<()> {
    const ABSENT: &str = "a-replica-that-does-no-work";
    // Its clock is far ahead, which must not keep the Lease from running out once the renewals stop.
    let is_over = Cell::new(false);
    let hold = async {
        for renewal in (0..1_000_000).take_while(|_| !is_over.get()) {
            let time = format!("2100-01-01T00:00:00.{renewal:06}Z");
            let spec = json!({"spec": {"holderIdentity": ABSENT, "leaseDurationSeconds": 8, "renewTime": time}});
            bed.kube.patch(Operator::NAMESPACE, "leases/understudy", spec).await?;
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
        anyhow::Ok(())
    };
    let transitions = async || {
        anyhow::Ok(bed.kube.get(Operator::NAMESPACE, "leases/understudy").await?["spec"]["leaseTransitions"].clone())
    };
    bed.operator.acting().await?;
    let (replicas, victim) = (bed.operator.pods().await?, store.first(Role::Active).await?);
    let without_a_leader = async {
        for replica in &replicas {
            stops_leading(replica).await?;
        }
        let before = transitions().await?;
        let delete = async || store.kubectl(&format!("delete pod {} --wait=false", victim.name)).await.map(drop);
        store.time_takeover(&store.first(Role::Standby).await?, delete).await?;
        store.returned(&victim).await?;
        eventually("its new pod is labelled", async || {
            ensure!(store.first(Role::Standby).await?.name == victim.name);
            Ok(())
        })
        .await?;
        the_service_reaches_just_the_active_members(store).await?;
        ensure!(before.is_number() && transitions().await? == before, "a replica took the Lease");
        Ok(())
    };
    let (held, outcome) = tokio::join!(hold, without_a_leader.inspect(|_| is_over.set(true)));
    bed.operator.acting().await.and(held).and(outcome)
}

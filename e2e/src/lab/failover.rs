//! Times failovers on Kubernetes, from the fault until the standby serves from its own copy.

use std::{num::NonZeroUsize, time::Duration};

use anyhow::{Context, Result, ensure};
use rustix::process::Signal;
use serde_json::json;
use understudy_cluster::{Role, api::Consistency};
use understudy_e2e::{
    kubernetes::{Kube, Operator, PATIENCE, Pod, Store, text},
    process::send_signal,
    scratch::Scratch,
    wait::within,
};

use crate::report;

#[derive(clap::Args)]
pub struct Options {
    /// Failovers to time for each kind of fault
    #[arg(long, env = "UNDERSTUDY_RUNS", default_value = "10")]
    runs: NonZeroUsize,
}

pub async fn run(Options { runs }: Options) -> Result<()> {
    let kube = Kube::connect(Scratch::named("failover")?).await?;
    Operator::install(&kube, &[]).await?;
    let store = Store::at(&kube, "default", "demo");
    store.kubectl("apply --filename manifests/kvcluster.yaml").await?;
    // A rebalance also promotes the standby, and would be timed as if it were the next failover.
    store.change(json!({"failover": {"rebalance": false}})).await?;
    store.ready().await?;
    let heartbeat_timeout =
        humantime::parse_duration(text(&store.resource().await?["spec"]["failover"]["heartbeatTimeout"]))?;

    println!("From the fault until the standby has caught up and taken over, under a quorum load through the Service");
    for (name, signal, target) in [
        ("kubectl delete pod", None, Duration::from_secs(1)),
        ("SIGKILL", Some(Signal::KILL), Duration::from_secs(3)),
        ("SIGSTOP", Some(Signal::STOP), heartbeat_timeout + Duration::from_secs(1)),
    ] {
        let load = store.load(Consistency::Quorum).await?;
        let mut times = Vec::new();
        for _ in 0..runs.get() {
            load.advance(100).await?;
            times.push(time_failover(&store, signal).await.context(name)?);
        }
        let recording = load.stop().await;
        recording.verify(&store.active_members().await?).await?;

        let verdict = report::verdict(report::median(&times) < target);
        println!("{name}: {}", report::times(&times));
        println!("  target: under {} ms: {verdict}; {}", target.as_millis(), report::failures(&recording));
    }
    Ok(())
}

/// Without a signal the pod is deleted, and the time includes that of starting `kubectl`.
async fn time_failover(store: &Store, signal: Option<Signal>) -> Result<Duration> {
    let standby = ready_standby(store).await?;
    let victim = fastrand::choice(store.with_role(Role::Active).await?).context("no member is active")?;
    let before = store.layout().await?.version.version;
    let signal = signal.map(|signal| anyhow::Ok((victim.pid()?, signal))).transpose()?;
    let fault = async || match signal {
        Some((pid, signal)) => send_signal(pid, signal),
        None => store.kubectl(&format!("delete pod {} --wait=false", victim.name)).await.map(drop),
    };
    let took = store.time_takeover(&standby, fault).await?;
    match signal {
        Some((pid, Signal::STOP)) => send_signal(pid, Signal::CONT)?,
        _ => drop(store.returned(&victim).await?),
    }
    ready_standby(store).await?;
    let mut handovers = store.layout().await?.handovers;
    handovers.retain(|handover| handover.layout_version > before);
    ensure!(
        matches!(&handovers[..], [only] if only.from.as_str() == victim.name && only.to.as_str() == standby.name),
        "the time is not that of one failover from {} to {}: {handovers:?}",
        victim.name,
        standby.name
    );
    Ok(took)
}

/// Waits until the cluster can fail over. A frozen pod stays ready, so the status may still be from before the last
/// fault, and each member must agree with its pod's label.
async fn ready_standby(store: &Store) -> Result<Pod> {
    within(PATIENCE, "every member is back, in the role of its label", async || {
        store.check_ready().await?;
        let pods = store.pods("store").await?;
        for pod in &pods {
            let member = store.member(pod).await?;
            member.ready().await?;
            let seen = member.cluster().await?;
            let agrees = |pod: &Pod| {
                let mut members = seen.members.iter().filter(|it| it.alive && it.id.as_str() == pod.name);
                members.any(|it| it.role.as_str() == pod.label("understudy.dev/role"))
            };
            ensure!(seen.settled && pods.iter().all(agrees), "{} sees {seen:?}", pod.name);
        }
        store.first(Role::Standby).await
    })
    .await
}

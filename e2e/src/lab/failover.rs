//! Times failovers on Kubernetes, from the fault until the standby serves from its own copy.

use std::{num::NonZeroUsize, time::Duration};

use anyhow::{Context, Result};
use rustix::process::Signal;
use understudy_cluster::{Role, api::Consistency};
use understudy_e2e::{
    eventually,
    kubernetes::{Kube, Operator, Store, text},
    process::send_signal,
    scratch::Scratch,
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
    let (mut active, standby) = (store.with_role(Role::Active).await?, store.first(Role::Standby).await?);
    fastrand::shuffle(&mut active);
    let victim = active.pop().context("no member is active")?;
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
    eventually("the member is back", async || {
        store.member(&store.pod(&victim.name).await?).await?.ready().await?;
        store.check_ready().await
    })
    .await?;
    Ok(took)
}

//! `kubectl kv`: runs `kvctl` against a `KvCluster`, through a port-forward and with the cluster's own token.
//!
//! All that concerns Kubernetes goes through `kubectl`, so contexts, logins and proxies work as they do there.

mod args;
mod cluster;
mod forward;
mod kubectl;

use std::{env, io::Write, path::PathBuf, process::ExitCode, time::Duration};

use anyhow::{Context, Result};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::process::Command;

use crate::{args::Args, cluster::Cluster, forward::Forward};

/// What `kvctl` exits with when it cannot reach the cluster.
const UNAVAILABLE: u8 = 4;
const INTERRUPTED: u8 = 130;
const RECONNECT_PAUSE: Duration = Duration::from_secs(1);
const RECONNECT_ATTEMPTS: usize = 60;

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let args = Args::from_words(env::args_os());
    // Dropping the work ends its child processes.
    let outcome = tokio::select! {
        outcome = run(args) => outcome,
        outcome = interruption() => outcome.map(|()| INTERRUPTED),
    };
    ExitCode::from(outcome.unwrap_or_else(|error| {
        eprintln!("kubectl kv: {error:#}");
        UNAVAILABLE
    }))
}

async fn run(args: Args) -> Result<u8> {
    let cluster = Cluster::find(&args.kubectl, &args.cluster).await?;
    if args.command == ["ui"] { serve_page(&cluster).await } else { run_kvctl(&cluster, &args).await }
}

async fn run_kvctl(cluster: &Cluster<'_>, args: &Args) -> Result<u8> {
    let has_token = args.sets("--token", "KVCTL_TOKEN") || args.sets("--token-file", "KVCTL_TOKEN_FILE");
    let (forward, token, authority) = tokio::try_join!(
        Forward::open(cluster, None),
        async { if has_token { Ok(None) } else { cluster.token(&["admin", "write", "read"]).await } },
        async { if args.sets("--ca-file", "KVCTL_CA_FILE") { Ok(None) } else { cluster.authority().await } },
    )?;

    let mut kvctl = Command::new(kvctl_path());
    kvctl.args(&args.command).kill_on_drop(true);
    // Out here, the members' own addresses are unreachable, or someone else's.
    kvctl.env("KVCTL_ENDPOINT", &forward.url).env("KVCTL_ENDPOINT_ONLY", "true");
    kvctl.env("KVCTL_TLS_SERVER_NAME", cluster.service_host());
    // Those belong to a cluster of plain processes, whose token must not be sent to this one.
    kvctl.env_remove("KVCTL_CREDENTIALS");
    // A variable, since other users can read a process's arguments.
    kvctl.envs(token.map(|token| ("KVCTL_TOKEN", token)));
    let mut authority_file = None;
    if let Some(pem) = authority {
        let file = authority_file.insert(tempfile::NamedTempFile::new()?);
        file.write_all(pem.as_bytes())?;
        kvctl.env("KVCTL_CA_FILE", file.path());
    }
    let status = kvctl.status().await.context("cannot run kvctl, which must be beside kubectl-kv or on the path")?;
    Ok(status.code().and_then(|code| code.try_into().ok()).unwrap_or(1))
}

fn kvctl_path() -> PathBuf {
    let name = format!("kvctl{}", env::consts::EXE_SUFFIX);
    let beside = env::current_exe().map(|own| own.with_file_name(&name));
    beside.ok().filter(|path| path.exists()).unwrap_or(name.into())
}

/// Keeps one local address leading to some member, so that the page outlives the pod that served it.
async fn serve_page(cluster: &Cluster<'_>) -> Result<u8> {
    let (mut forward, token) = tokio::try_join!(Forward::open(cluster, None), cluster.token(&["read"]))?;
    let fragment = token.map(|token| format!("#token={}", utf8_percent_encode(&token, NON_ALPHANUMERIC)));
    println!("{}/ui{}", forward.url, fragment.unwrap_or_default());
    loop {
        eprintln!("Forwarding to {}. Ctrl-C stops it.", forward.pod);
        forward.ended().await;
        forward = reopen(cluster, forward.port).await?;
    }
}

async fn reopen(cluster: &Cluster<'_>, port: u16) -> Result<Forward> {
    for _ in 1..RECONNECT_ATTEMPTS {
        tokio::time::sleep(RECONNECT_PAUSE).await;
        if let Ok(forward) = Forward::open(cluster, Some(port)).await {
            return Ok(forward);
        }
    }
    Forward::open(cluster, Some(port)).await
}

async fn interruption() -> Result<()> {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let mut terminate = signal(SignalKind::terminate())?;
        tokio::select! {
            result = tokio::signal::ctrl_c() => Ok(result?),
            _ = terminate.recv() => Ok(()),
        }
    }
    #[cfg(not(unix))]
    Ok(tokio::signal::ctrl_c().await?)
}

use std::net::SocketAddr;

use anyhow::Context;
use clap::{Parser, Subcommand};
use tokio::sync::watch;
use understudy_cluster::process;
use understudy_operator::{http, metrics::Metrics, standalone};

const EXAMPLES: &str = "\
Examples:
  kv-operator                                  run every KvCluster, from a pod
  kv-operator --namespaces team-a,team-b       run those of two namespaces
  kv-operator check                            check an installation, as `helm test` does
  kv-operator standalone --zookeeper 127.0.0.1:2181 --cluster demo --replicas 3";

/// Runs Understudy clusters: on Kubernetes, or with `standalone` as plain processes.
#[derive(Parser)]
#[command(name = "kv-operator", version, after_help = EXAMPLES)]
struct Arguments {
    /// Where to serve /metrics, /healthz and /readyz [default: 127.0.0.1:8090, or a free port if that is taken]
    #[arg(long, env = "UNDERSTUDY_LISTEN", value_name = "ADDR", global = true)]
    listen: Option<SocketAddr>,
    /// Let 0.0.0.0 in --listen take IPv6 connections too, where the kernel has IPv6
    #[arg(long, env = "UNDERSTUDY_DUAL_STACK", global = true)]
    dual_stack: bool,
    /// error, warn, info, debug or trace
    #[arg(long, env = "UNDERSTUDY_LOG_LEVEL", value_name = "LEVEL", default_value = "info", global = true)]
    log_level: String,
    #[cfg(feature = "kubernetes")]
    #[command(flatten)]
    kubernetes: understudy_operator::kubernetes::Options,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Decide the failovers and rescaling of one cluster, without Kubernetes
    #[command(after_help = EXAMPLES)]
    Standalone(standalone::Options),
    /// Check an installation on Kubernetes: the CRD, the operator's rights and its Lease
    #[cfg(feature = "kubernetes")]
    Check,
}

// The work is mostly waiting, and a thread for each of a large host's cores would only cost memory.
#[tokio::main(worker_threads = 2)]
async fn main() -> anyhow::Result<()> {
    let arguments = Arguments::parse();
    process::init_logging(&arguments.log_level).context("--log-level")?;
    let stop = process::stop_signal()?;
    let metrics = Metrics::new()?;
    let (ready, readiness) = watch::channel(Err("starting".to_owned()));
    let server = async {
        http::serve(http::bind(arguments.listen, arguments.dual_stack).await?, metrics.clone(), readiness).await
    };
    match arguments.command {
        Some(Command::Standalone(options)) => tokio::select! {
            result = standalone::run(options, metrics.clone(), ready) => result,
            result = server => result,
            () = stop => Ok(()),
        },
        #[cfg(feature = "kubernetes")]
        None => tokio::select! {
            result = understudy_operator::kubernetes::run(arguments.kubernetes, metrics.clone(), ready, stop) => result,
            result = server => result,
        },
        #[cfg(feature = "kubernetes")]
        Some(Command::Check) => understudy_operator::kubernetes::check(&arguments.kubernetes).await,
        #[cfg(not(feature = "kubernetes"))]
        None => anyhow::bail!("this build has no Kubernetes support; use `kv-operator standalone`"),
    }
}

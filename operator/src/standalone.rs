//! `kv-operator standalone`: the planner for one cluster of plain processes.

use std::{num::NonZeroUsize, path::PathBuf, sync::Arc};

use clap::ArgAction;
use tokio::sync::{mpsc, watch};
use understudy_cluster::{
    controller::{Controller, Report},
    ids::parse_name,
    planner::{self, Inputs, Spec},
    process::unix_millis,
    zookeeper,
};

use crate::{http::Readiness, metrics::Metrics};

#[derive(clap::Args)]
pub struct Options {
    /// ZooKeeper's servers, as host:port,host:port[/chroot]
    #[arg(long, env = "UNDERSTUDY_ZOOKEEPER", value_name = "HOSTS")]
    zookeeper: String,
    /// The cluster's name, as given to its nodes
    #[arg(long, env = "UNDERSTUDY_CLUSTER", value_name = "NAME", value_parser = parse_name)]
    cluster: String,
    /// How many active members to have; restart with another number to rescale
    #[arg(long, env = "UNDERSTUDY_REPLICAS", value_name = "N")]
    replicas: NonZeroUsize,
    /// How many active members hold each key; capped at --replicas
    #[arg(long, env = "UNDERSTUDY_REPLICATION_FACTOR", value_name = "R", default_value = "3")]
    replication_factor: NonZeroUsize,
    /// What a member that was replaced becomes when it returns
    #[arg(long, env = "UNDERSTUDY_REJOIN", default_value = "standby", ignore_case = true)]
    rejoin: Rejoin,
    /// Whether standbys mirror all data, or stay empty until they are promoted
    #[arg(long, env = "UNDERSTUDY_PREFETCH", default_value = "true", action = ArgAction::Set)]
    prefetch: bool,
    /// Whether a standby takes the slot of a member that shares its machine or zone with more active members
    #[arg(long, env = "UNDERSTUDY_REBALANCE", default_value = "true", action = ArgAction::Set)]
    rebalance: bool,
    /// How long a member may be silent or cut off before it is replaced; give the nodes the same
    #[arg(long, env = "UNDERSTUDY_HEARTBEAT_TIMEOUT", value_name = "DURATION", default_value = "4s")]
    heartbeat_timeout: humantime::Duration,
    /// Where the cluster's znodes are [default: /understudy/NAME]
    #[arg(long, env = "UNDERSTUDY_ZOOKEEPER_ROOT", value_name = "PATH")]
    zookeeper_root: Option<String>,
    /// A file with the secret that closes the znodes to others; give the nodes the same
    #[arg(long, env = "UNDERSTUDY_ZOOKEEPER_SECRET_FILE", value_name = "FILE")]
    zookeeper_secret_file: Option<PathBuf>,
    /// A folder that `kvctl credentials` wrote, to take that secret from
    #[arg(long, env = "UNDERSTUDY_CREDENTIALS", value_name = "DIR")]
    credentials: Option<PathBuf>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Rejoin {
    /// It is the new standby
    Standby,
    /// It takes its slot back once it has caught up
    Active,
}

impl Options {
    fn spec(&self) -> Spec {
        Spec {
            replicas: self.replicas.get(),
            replication_factor: self.replication_factor.get(),
            prefetch: self.prefetch,
            rejoin: match self.rejoin {
                Rejoin::Standby => planner::Rejoin::Standby,
                Rejoin::Active => planner::Rejoin::Active,
            },
            rebalance: self.rebalance,
            heartbeat_timeout: *self.heartbeat_timeout,
            restoring: false,
            roster: None,
        }
    }

    fn zookeeper(&self) -> Result<zookeeper::Config, zookeeper::InvalidFlag> {
        let in_credentials = self.credentials.as_ref().map(|folder| folder.join("zookeeper-secret"));
        let secret_file = self.zookeeper_secret_file.as_deref().or(in_credentials.as_deref());
        let root = self.zookeeper_root.as_deref();
        zookeeper::Config::from_flags(&self.zookeeper, &self.cluster, root, secret_file, *self.heartbeat_timeout)
    }
}

/// Runs until it is dropped.
pub async fn run(options: Options, metrics: Metrics, ready: watch::Sender<Readiness>) -> anyhow::Result<()> {
    let (_inputs, inputs) = watch::channel(Inputs::from(options.spec()));
    let (reports, mut latest) = watch::channel(Report::default());
    // The controller logs its events, and here there is nobody else to tell.
    let (events, _) = mpsc::channel(1);
    let controller =
        Controller { zookeeper: Arc::new(options.zookeeper()?), inputs, reports, events, clock: unix_millis };
    let cluster_metrics = metrics.for_cluster("", &options.cluster)?;
    metrics.leader.set(1);

    let follow = async {
        let (mut last_hold, mut last_undersized) = (None, Vec::new());
        while latest.changed().await.is_ok() {
            let report = latest.borrow_and_update();
            cluster_metrics.observe(&report);
            ready.send_modify(|ready| *ready = report.zookeeper_error.clone().map_or(Ok(()), Err));
            if let Some(hold) = report.hold.as_ref().filter(|_| report.hold != last_hold) {
                tracing::info!(hold = ?hold.kind, "{}", hold.message);
            }
            for standby in report.undersized_standbys.iter().filter(|standby| !last_undersized.contains(*standby)) {
                let needed_bytes = report.mirror_volume_bytes;
                tracing::warn!(%standby, needed_bytes, "this standby mirrors all data, which is outgrowing its volume");
            }
            last_hold.clone_from(&report.hold);
            last_undersized.clone_from(&report.undersized_standbys);
        }
    };
    tokio::join!(controller.run(), follow);
    Ok(())
}

//! The operator's edge: it watches Kubernetes, and writes what `plan` and `build` decide.
//!
//! Each cluster has its own tasks, so that one which is broken or unreachable delays no other. One task reconciles.
//! Another runs the failover path, from a pod's change through the planner to the role labels, and waits for nothing.

mod api;
mod cache;
mod check;
mod claims;
mod failover;
mod objects;
mod pods;
mod reconcile;
mod rollout;
mod scope;

use std::{collections::BTreeSet, time::Duration};

use anyhow::Context as _;
pub use check::check;
use futures::future::join_all;
use kube::Client;
use kube_lease_manager::{LeaseManager, LeaseManagerBuilder};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use crate::{http::Readiness, metrics::Metrics};

/// A replica that dies holding the Lease delays failovers by this much at most.
const LEASE_SECONDS: u64 = 8;
const LEASE_RENEWAL_SECONDS_BEFORE_END: u64 = 5;
const LEASE_RELEASE_TIMEOUT: Duration = Duration::from_secs(3);
const API_RETRY: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
#[group(id = "kubernetes")]
pub struct Options {
    /// Run only the clusters of these namespaces [default: all]
    #[arg(long, env = "UNDERSTUDY_NAMESPACES", value_name = "NAMES", value_delimiter = ',')]
    namespaces: Vec<String>,
    /// The image of new clusters that name none
    #[arg(long, env = "UNDERSTUDY_DEFAULT_IMAGE", value_name = "IMAGE")]
    #[arg(default_value = concat!("understudy:", env!("CARGO_PKG_VERSION")))]
    default_image: String,
    /// The Lease, in the operator's own namespace, that its replicas share
    #[arg(long, env = "UNDERSTUDY_LEASE", value_name = "NAME", default_value = "understudy")]
    lease: String,
    /// This replica's name in the Lease [default: a random one]
    #[arg(long, env = "UNDERSTUDY_IDENTITY", value_name = "NAME")]
    identity: Option<String>,
}

impl Options {
    /// `None` stands for all.
    fn namespaces(&self) -> BTreeSet<Option<&str>> {
        let named: BTreeSet<_> =
            self.namespaces.iter().map(|it| it.trim()).filter(|it| !it.is_empty()).map(Some).collect();
        if named.is_empty() { BTreeSet::from([None]) } else { named }
    }
}

/// What all clusters' tasks share.
#[derive(Clone)]
struct Context {
    client: Client,
    metrics: Metrics,
    default_image: String,
}

pub async fn run(
    options: Options,
    metrics: Metrics,
    ready: watch::Sender<Readiness>,
    stop: impl Future<Output = ()>,
) -> anyhow::Result<()> {
    let client = Client::try_default()
        .await
        .context("cannot find a Kubernetes cluster; without one, use `kv-operator standalone`")?;
    let mut stop = std::pin::pin!(stop);
    let (mut is_holder, lease_task) = tokio::select! {
        lease = open_lease(&client, &options, &ready) => lease.watch().await,
        () = &mut stop => return Ok(()),
    };
    // A replica that waits for the Lease is ready too, or a rolling update of the operator would never end.
    ready.send_modify(|ready| *ready = Ok(()));

    let namespaces = options.namespaces();
    let context = Context { client, metrics, default_image: options.default_image.clone() };
    let result = tokio::select! {
        result = act_while_holding(&mut is_holder, &context, &namespaces) => result,
        () = stop => Ok(()),
    };
    // This gives the Lease up, so that the next replica need not wait for it to run out.
    drop(is_holder);
    timeout(LEASE_RELEASE_TIMEOUT, lease_task).await.ok();
    result
}

async fn open_lease(client: &Client, options: &Options, ready: &watch::Sender<Readiness>) -> LeaseManager {
    loop {
        let mut builder = LeaseManagerBuilder::new(client.clone(), &options.lease)
            .with_namespace(client.default_namespace())
            .with_duration(LEASE_SECONDS)
            .with_grace(LEASE_RENEWAL_SECONDS_BEFORE_END);
        if let Some(identity) = &options.identity {
            builder = builder.with_identity(identity);
        }
        match builder.build().await {
            Ok(lease) => return lease,
            Err(error) => {
                tracing::warn!(%error, lease = options.lease, "cannot open the Lease; retrying");
                ready.send_modify(|ready| *ready = Err(format!("cannot open the Lease: {error}")));
            }
        }
        sleep(API_RETRY).await;
    }
}

/// Two replicas may both act for a moment. That is safe, since every write of a layout is a compare-and-set.
async fn act_while_holding(
    is_holder: &mut watch::Receiver<bool>,
    context: &Context,
    namespaces: &BTreeSet<Option<&str>>,
) -> anyhow::Result<()> {
    loop {
        is_holder.wait_for(|holds| *holds).await.context("the Lease is no longer renewed")?;
        tracing::info!("holding the Lease");
        context.metrics.leader.set(1);
        tokio::select! {
            _ = join_all(namespaces.iter().map(|namespace| scope::run(context, *namespace))) => {}
            _ = is_holder.wait_for(|holds| !holds) => tracing::warn!("lost the Lease"),
        }
        context.metrics.leader.set(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_blank_in_the_list_of_namespaces_is_no_namespace() {
        let (default_image, lease, identity) = Default::default();
        let options = Options { namespaces: ["a", " b", " "].map(String::from).into(), default_image, lease, identity };
        assert_eq!(options.namespaces(), [Some("a"), Some("b")].into());
    }
}

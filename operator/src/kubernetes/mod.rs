//! The operator's edge: it watches Kubernetes, and writes what `plan` and `build` decide.
//!
//! Each cluster has its own tasks, so that one which is broken or unreachable delays no other. `controller` spawns one
//! for each reconcile. Another runs the failover path, from a pod's change through the planner to the pods' labels,
//! and waits for no reconcile.
//!
//! Only the replica that holds the Lease reconciles. The others run the failover path as backups, so that a machine
//! which takes the leader with it is failed over before the Lease has run out.

mod api;
mod cache;
mod check;
mod claims;
mod controller;
mod diagnosis;
mod failover;
mod jobs;
mod lease;
mod objects;
mod pods;
mod reconcile;
mod resource;
mod rollout;
mod scope;
mod spread;
mod table;
mod worker;

use std::collections::BTreeSet;

use anyhow::Context as _;
pub use check::check;
use futures::future::select_all;
use kube::Client;
use tokio::sync::watch;

use self::lease::Lease;
use crate::{http::Readiness, metrics::Metrics};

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
    is_leader: watch::Receiver<bool>,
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
    let mut lease = Lease::new(&client, &options);
    let (namespaces, (lead, is_leader)) = (options.namespaces(), watch::channel(false));
    let context = Context { client, metrics, default_image: options.default_image.clone(), is_leader };
    let scopes = namespaces.iter().map(|namespace| Box::pin(scope::run(&context, *namespace)));
    let result = tokio::select! {
        () = lease.follow(&lead, &ready, &context.metrics) => Ok(()),
        // Exiting has Kubernetes start this replica again, which a replica that idles with the Lease would prevent.
        _ = select_all(scopes) => Err(anyhow::anyhow!("the watches or the controller of a namespace have ended")),
        () = stop => Ok(()),
    };
    lease.release().await;
    result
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

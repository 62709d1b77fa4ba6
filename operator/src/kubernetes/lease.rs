//! Which replica leads. Two may for a moment, which is safe, since every write of a layout is a compare-and-set.

use std::time::Duration;

use anyhow::Context;
use k8s_openapi::api::coordination::v1 as coordination;
use kube::{Api, Client};
use kube_lease_manager::{LeaseManager, LeaseManagerBuilder};
use tokio::{
    sync::watch,
    task::JoinHandle,
    time::{Instant, sleep, timeout},
};
use understudy_cluster::{Incarnation, controller::send_if_changed};

use super::Options;
use crate::{http::Readiness, metrics::Metrics};

/// A replica that dies holding the Lease delays reconciles by this much at most.
pub const LEASE_SECONDS: u64 = 8;
const RENEWAL_SECONDS_BEFORE_END: u64 = 5;
const RELEASE_TIMEOUT: Duration = Duration::from_secs(3);
const READ_EVERY: Duration = Duration::from_secs(2);

pub struct Lease {
    api: Api<coordination::Lease>,
    name: String,
    identity: String,
    is_holder: watch::Receiver<bool>,
    renewer: JoinHandle<kube_lease_manager::Result<LeaseManager>>,
}

impl Lease {
    /// Tries until it succeeds.
    pub async fn open(client: &Client, options: &Options, ready: &watch::Sender<Readiness>) -> Self {
        let (name, api) = (options.lease.clone(), Api::default_namespaced(client.clone()));
        let identity = options.identity.clone().unwrap_or_else(|| Incarnation::random().to_string());
        loop {
            let builder = LeaseManagerBuilder::new(client.clone(), &name)
                .with_namespace(client.default_namespace())
                .with_identity(&identity)
                .with_duration(LEASE_SECONDS)
                .with_grace(RENEWAL_SECONDS_BEFORE_END);
            match builder.build().await {
                Ok(manager) => {
                    let (is_holder, renewer) = manager.watch().await;
                    return Self { api, name, identity, is_holder, renewer };
                }
                Err(error) => {
                    tracing::warn!(%error, lease = name, "cannot open the Lease; retrying");
                    ready.send_modify(|ready| *ready = Err(format!("cannot open the Lease: {error}")));
                }
            }
            sleep(READ_EVERY).await;
        }
    }

    /// The manager reports no loss while it cannot reach the API server, so the holder also reads the Lease. Otherwise
    /// a replica that is cut off would go on leading by an old spec, against its successor.
    pub async fn follow(&mut self, lead: &watch::Sender<bool>, metrics: &Metrics) -> anyhow::Result<()> {
        let mut confirmed_at = Instant::now();
        loop {
            let leads = *self.is_holder.borrow() && confirmed_at.elapsed().as_secs() < LEASE_SECONDS;
            metrics.leader.set(leads.into());
            match (send_if_changed(lead, leads), leads) {
                (true, true) => tracing::info!("holding the Lease"),
                (true, false) => tracing::warn!("lost the Lease"),
                (false, _) => {}
            }
            let is_confirmed = match timeout(READ_EVERY, self.is_holder.changed()).await {
                Ok(changed) => changed.map(|()| true).context("the Lease is no longer renewed")?,
                Err(_) => self.names_this_replica().await,
            };
            if is_confirmed {
                confirmed_at = Instant::now();
            }
        }
    }

    async fn names_this_replica(&self) -> bool {
        if !*self.is_holder.borrow() {
            return false;
        }
        let lease = timeout(READ_EVERY, self.api.get(&self.name)).await.ok().and_then(Result::ok);
        lease.and_then(|lease| lease.spec?.holder_identity).as_ref() == Some(&self.identity)
    }

    /// The next replica then need not wait for it to run out.
    pub async fn release(self) {
        drop(self.is_holder);
        timeout(RELEASE_TIMEOUT, self.renewer).await.ok();
    }
}

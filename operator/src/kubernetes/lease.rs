//! Which replica leads. Two may for a moment, which is safe, since every write of a layout is a compare-and-set.
//!
//! A replica takes the Lease if it is missing or free, or has not changed for `LEASE_SECONDS` on the replica's own
//! clock. Nothing that the Lease says of times is believed, so no deletion, edit or wrong clock leaves it without a holder.

use std::time::Duration;

use k8s_openapi::{
    api::coordination::v1 as coordination, apimachinery::pkg::apis::meta::v1::MicroTime, jiff::Timestamp,
};
use kube::{
    Api, Client,
    api::{DynamicObject, Patch, PatchParams, PostParams},
};
use serde_json::{Value, json};
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};
use understudy_cluster::{Incarnation, controller::send_if_changed};

use super::{Options, api::resource};
use crate::{http::Readiness, metrics::Metrics};

/// A replica that dies holding the Lease delays reconciles by about this much.
pub const LEASE_SECONDS: u64 = 8;
const LEASE_TIME: Duration = Duration::from_secs(LEASE_SECONDS);
const RENEW_EVERY: Duration = Duration::from_secs(2);
const LOOK_EVERY: Duration = Duration::from_secs(1);
/// As long as it can be, so that a slow API server leaves no gap between leaders.
const HOLD_TIMEOUT: Duration = Duration::from_secs(LEASE_SECONDS - 1);
const RELEASE_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Lease {
    /// Untyped, since the API server accepts times that the typed form cannot hold.
    api: Api<DynamicObject>,
    name: String,
    identity: String,
    /// Another replica's spec, and when this replica first saw it.
    seen: Option<(Value, Instant)>,
}

impl Lease {
    pub fn new(client: &Client, options: &Options) -> Self {
        let identity = options.identity.clone().unwrap_or_else(|| Incarnation::random().to_string());
        let api = Api::default_namespaced_with(client.clone(), &resource::<coordination::Lease>());
        Self { api, name: options.lease.clone(), identity, seen: None }
    }

    /// A replica that cannot renew stops leading, or it would go on by an old spec, against its successor. One that cannot
    /// use the Lease at all is not ready, and says why.
    pub async fn follow(&mut self, lead: &watch::Sender<bool>, ready: &watch::Sender<Readiness>, metrics: &Metrics) {
        let (mut held_at, mut worked_at) = (None, None);
        loop {
            let began = Instant::now();
            let is_recent = |at: Option<Instant>| at.is_some_and(|at| at.elapsed() + LOOK_EVERY < LEASE_TIME);
            match timeout(HOLD_TIMEOUT, self.hold()).await.map_err(anyhow::Error::from).flatten() {
                Ok(holds) => {
                    (held_at, worked_at) = (holds.then_some(began), Some(began));
                    // A replica that waits for the Lease is ready too, or a rolling update would never end.
                    send_if_changed(ready, Ok(()));
                }
                Err(error) if is_recent(worked_at) => tracing::debug!(%error, "a request for the Lease failed"),
                Err(error) => {
                    if send_if_changed(ready, Err(format!("cannot use the Lease: {error}"))) {
                        tracing::warn!(%error, lease = self.name, "cannot use the Lease; retrying");
                    }
                }
            }
            let leads = is_recent(held_at);
            metrics.leader.set(leads.into());
            match (send_if_changed(lead, leads), leads) {
                (true, true) => tracing::info!("holding the Lease"),
                (true, false) => tracing::warn!("lost the Lease"),
                (false, _) => {}
            }
            sleep(if held_at == Some(began) { RENEW_EVERY } else { LOOK_EVERY }).await;
        }
    }

    /// Renews or takes the Lease. False if another replica has it, or was faster.
    async fn hold(&mut self) -> anyhow::Result<bool> {
        let found = self.api.get_opt(&self.name).await?;
        let before = found.as_ref().map_or(Value::Null, |lease| lease.data["spec"].clone());
        let holder = before["holderIdentity"].as_str().unwrap_or_default();
        let is_own = holder == self.identity;
        if !is_own && !holder.is_empty() && !self.has_lapsed(&before) {
            return Ok(false);
        }
        let now = json!(MicroTime(Timestamp::now()));
        let transitions = before["leaseTransitions"].as_i64().map_or(0, |count| count + i64::from(!is_own));
        let spec = json!({
            "holderIdentity": self.identity,
            "leaseTransitions": i32::try_from(transitions).unwrap_or(0),
            "leaseDurationSeconds": LEASE_SECONDS,
            "acquireTime": if is_own { &before["acquireTime"] } else { &now },
            "renewTime": now,
        });
        let written = match found {
            Some(lease) => self.patch(&lease, spec).await,
            None => {
                let lease = DynamicObject::new(&self.name, &resource::<coordination::Lease>());
                self.api.create(&PostParams::default(), &lease.data(json!({"spec": spec}))).await
            }
        };
        match written {
            Err(kube::Error::Api(status)) if status.code == 409 => Ok(false),
            written => Ok(written.map(|_| true)?),
        }
    }

    fn has_lapsed(&mut self, spec: &Value) -> bool {
        self.seen.take_if(|(seen, _)| seen != spec);
        self.seen.get_or_insert_with(|| (spec.clone(), Instant::now())).1.elapsed() >= LEASE_TIME
    }

    /// Fails with a conflict if the Lease has changed since `read`.
    async fn patch(&self, read: &DynamicObject, spec: Value) -> kube::Result<DynamicObject> {
        let patch = json!({"metadata": {"resourceVersion": read.metadata.resource_version}, "spec": spec});
        self.api.patch(&self.name, &PatchParams::default(), &Patch::Merge(patch)).await
    }

    /// The next replica then need not wait for it to run out.
    pub async fn release(self) {
        let release = async {
            let lease =
                self.api.get(&self.name).await.ok().filter(|it| it.data["spec"]["holderIdentity"] == *self.identity)?;
            self.patch(&lease, json!({"holderIdentity": null, "renewTime": null, "acquireTime": null})).await.ok()
        };
        timeout(RELEASE_TIMEOUT, release).await.ok();
    }
}

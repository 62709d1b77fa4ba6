//! `kv-operator check`, which `helm test` runs with the operator's own account.

use anyhow::{Context, ensure};
use k8s_openapi::{api::coordination::v1::Lease, jiff::Timestamp};
use kube::{
    Api, Client,
    api::{ApiResource, DynamicObject, ListParams},
};

use super::{Options, api, lease::LEASE_SECONDS};
use crate::{build::Kind, crd::KvCluster};

/// Succeeds if the CRD is there, the operator may see all that it watches, and a replica is acting.
pub async fn check(options: &Options) -> anyhow::Result<()> {
    let client = Client::try_default().await.context("cannot find a Kubernetes cluster")?;
    let mut watched = vec![ApiResource::erase::<KvCluster>(&())];
    watched.extend([api::pods(), api::claims(), api::resource("v1", "Event")]);
    watched.extend(Kind::ALL.map(api::owned_resource));
    for namespace in options.namespaces() {
        for resource in &watched {
            let api: Api<DynamicObject> = api::scoped(&client, namespace, resource);
            let listed = api.list_metadata(&ListParams::default().limit(1)).await;
            listed.with_context(|| {
                format!("cannot list {} in {}", resource.plural, namespace.unwrap_or("the cluster"))
            })?;
        }
    }
    let lease = Api::<Lease>::default_namespaced(client).get(&options.lease).await.context("cannot read the Lease")?;
    let lease = lease.spec.unwrap_or_default();
    let age = lease.renew_time.map(|at| Timestamp::now().duration_since(at.0).unsigned_abs().as_secs());
    ensure!(age.is_some_and(|age| age <= 2 * LEASE_SECONDS), "no replica of the operator holds the Lease");
    println!("{} is acting, and can see all that it needs", lease.holder_identity.unwrap_or_default());
    Ok(())
}

//! `kv-operator check`, which `helm test` runs with the operator's own account.

use anyhow::{Context, ensure};
use k8s_openapi::{
    api::{
        apps::v1::StatefulSet,
        batch::v1::{CronJob, Job},
        coordination::v1::Lease,
        core::v1::{Event, Secret, Service},
        networking::v1::NetworkPolicy,
        policy::v1::PodDisruptionBudget,
    },
    jiff::Timestamp,
};
use kube::{
    Api, Client, Resource,
    api::{DynamicObject, ListParams},
};

use super::{Options, api, lease::LEASE_SECONDS};
use crate::crd::{self, KvCluster};

/// Succeeds if the CRD is there and up to date, the operator may see all that it watches, and a replica is acting.
pub async fn check(options: &Options) -> anyhow::Result<()> {
    let client = Client::try_default().await.context("cannot find a Kubernetes cluster")?;
    let watched = [
        api::resource::<KvCluster>(),
        api::pods(),
        api::claims(),
        api::resource::<Event>(),
        api::resource::<Secret>(),
        api::resource::<Service>(),
        api::resource::<NetworkPolicy>(),
        api::resource::<PodDisruptionBudget>(),
        api::resource::<StatefulSet>(),
        api::resource::<CronJob>(),
        api::resource::<Job>(),
    ];
    for namespace in options.namespaces() {
        for resource in &watched {
            let api: Api<DynamicObject> = match namespace {
                Some(namespace) => Api::namespaced_with(client.clone(), namespace, resource),
                None => Api::all_with(client.clone(), resource),
            };
            let listed = api.list_metadata(&ListParams::default().limit(1)).await;
            listed.with_context(|| {
                format!("cannot list {} in {}", resource.plural, namespace.unwrap_or("the cluster"))
            })?;
        }
    }
    check_definition(&client).await?;
    let lease = Api::<Lease>::default_namespaced(client).get(&options.lease).await.context("cannot read the Lease")?;
    let lease = lease.spec.unwrap_or_default();
    let age = lease.renew_time.map(|at| Timestamp::now().duration_since(at.0).unsigned_abs().as_secs());
    ensure!(age.is_some_and(|age| age <= 2 * LEASE_SECONDS), "no replica of the operator holds the Lease");
    println!("{} is acting, and can see all that it needs", lease.holder_identity.unwrap_or_default());
    Ok(())
}

/// An older CRD makes the API server drop the fields that it does not know, and fill in defaults that no longer hold.
async fn check_definition(client: &Client) -> anyhow::Result<()> {
    let path = format!("/openapi/v3/apis/{}", KvCluster::api_version(&()));
    let request = axum::http::Request::get(path).body(Vec::new())?;
    let document: serde_json::Value = client.request(request).await.context("cannot read the CRD's schema")?;
    let schemas = document["components"]["schemas"].as_object().into_iter().flat_map(|schemas| schemas.values());
    let installed = schemas.filter_map(|schema| crd::version_in(schema["description"].as_str()?)).max();
    let own = env!("CARGO_PKG_VERSION");
    ensure!(
        installed >= crd::numbers_of(own),
        "the installed CRD is older than this operator, {own}; update it with `kubectl apply --server-side \
         --force-conflicts -f crds/kvclusters.yaml`"
    );
    Ok(())
}

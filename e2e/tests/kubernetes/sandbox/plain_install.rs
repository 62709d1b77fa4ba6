//! `manifests/install.yaml`, on a cluster that has nothing of the chart.

use std::{env, fs, panic::AssertUnwindSafe};

use anyhow::{Result, ensure};
use futures::FutureExt;
use serde_json::json;
use understudy_cluster::api::Consistency;
use understudy_e2e::kubernetes::in_checkout;

use crate::{
    bed::{Bed, step, with_bed},
    story::a_deleted_pod_is_replaced_and_returns,
};

const CRD: &str = "crd/kvclusters.understudy.dev";

#[tokio::test]
async fn a_copy_of_the_plain_install_does_the_main_job() -> Result<()> {
    // Deleting the CRD deletes every KvCluster, whoever made it.
    ensure!(env::var("UNDERSTUDY_CONTEXT").unwrap_or_default().is_empty(), "this needs the sandbox cluster");
    with_bed(async |bed| {
        let (kube, copy) = (&bed.kube, bed.kube.scratch.path("install.yaml"));
        fs::copy(in_checkout("manifests/install.yaml"), &copy)?;
        let file = &format!("--filename {}", copy.display());
        bed.operator.uninstall().await?;
        kube.kubectl(&format!("delete {CRD} --timeout=4m")).await?;

        let outcome = AssertUnwindSafe(install_and_fail_over(bed, file)).catch_unwind().await;
        // Whatever happened, the next test's release must find neither a second operator nor someone else's CRD.
        let removed = kube.kubectl(&format!("delete {file} --ignore-not-found --timeout=4m")).await;
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(removed.map(drop))
    })
    .await
}

async fn install_and_fail_over(bed: &Bed, file: &str) -> Result<()> {
    bed.kube.kubectl(&format!("apply {file}")).await?;
    bed.kube.kubectl("rollout status deployment/understudy --namespace understudy-system --timeout=4m").await?;
    bed.kube.kubectl(&format!("wait {CRD} --for=condition=Established --timeout=1m")).await?;
    let store = &bed.demo(json!({})).await?;
    let load = store.load(Consistency::Quorum).await?;
    step!(a_deleted_pod_is_replaced_and_returns(store, "demo-1"));
    store.expect_unharmed(load).await
}

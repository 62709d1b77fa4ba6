//! From the latest release's chart and image to this checkout's.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;
use understudy_cluster::{
    Role,
    api::{Consistency, code},
    capability,
};
use understudy_e2e::{
    Dataset, Endpoint, eventually,
    kubernetes::{IMAGE, Operator, Store, sandbox},
    release::Release,
    throughout,
};

use crate::{
    bed::{Bed, step, with_bed},
    rollout::roll,
    story::{a_deleted_pod_is_replaced_and_returns, the_service_reaches_just_the_active_members},
};

#[tokio::test]
async fn a_cluster_of_the_release_is_upgraded_with_no_failed_request() -> Result<()> {
    with_bed(async |bed| {
        let release = Release::latest().await?;
        sandbox(&["load", &release.programs().to_string_lossy(), &release.version]).await?;
        bed.operator.uninstall().await?;
        Operator::install_chart(&bed.kube, &release.chart(), &[]).await?;
        let store = &bed.demo(json!({"zookeeper": {"replicas": 3}})).await?;
        let old_image = format!("understudy:{}", release.version);
        assert_eq!(store.pod("demo-0").await?.container()["image"], old_image);
        let data = Dataset::new(500, 100);
        data.put(&store.service().await?.at(Consistency::Quorum)).await?;
        let load = store.load(Consistency::Quorum).await?;

        step!(helm_upgrade_restarts_no_pod(bed, store));
        step!(a_deleted_pod_is_replaced_and_returns(store, &store.first(Role::Active).await?.name));
        step!(a_new_image_replaces_each_pod_once(store));
        step!(linearizable_requests_wait_for_the_administrator(store));
        store.expect_unharmed(load).await?;
        for member in store.active_members().await? {
            data.verify(&member).await?;
        }
        Ok(())
    })
    .await
}

async fn helm_upgrade_restarts_no_pod(bed: &Bed, store: &Store) -> Result<()> {
    let runs = async || {
        let pods = store.kube.pods(&store.namespace, "").await?;
        anyhow::Ok(Vec::from_iter(pods.into_iter().map(|pod| (pod.uid, pod.restarts, pod.terminating))))
    };
    let before = runs().await?;
    Operator::install(&bed.kube, &[]).await?;
    // Only the new operator has this condition.
    store.reports("FaultTolerant", "FaultTolerant").await?;
    store.ready().await?;
    throughout(Duration::from_secs(5), "the members and ZooKeeper run on", async || {
        ensure!(runs().await? == before);
        Ok(())
    })
    .await?;
    assert_eq!(store.get("services/demo").await?["spec"]["selector"]["understudy.dev/serving"], "true");
    the_service_reaches_just_the_active_members(store).await
}

async fn a_new_image_replaces_each_pod_once(store: &Store) -> Result<()> {
    let replacements = async || {
        let events = store.kubectl("get events --field-selector reason=ReplacingPod --output name").await?;
        anyhow::Ok(events.lines().count())
    };
    roll(store, "store", json!({"image": IMAGE})).await?;
    assert_eq!(replacements().await?, 4);
    for set in ["demo", "demo-standby"] {
        let template = &store.get(&format!("statefulsets/{set}")).await?["spec"]["template"];
        assert_eq!(template["metadata"]["labels"]["understudy.dev/serving"], "true", "{set} has the old template");
    }
    assert_eq!(store.layout().await?.features, [capability::EXIT_WATCH, capability::WATCH].map(String::from).into());
    Ok(())
}

async fn linearizable_requests_wait_for_the_administrator(store: &Store) -> Result<()> {
    let service = store.service().await?;
    let increment = async || service.send("POST", "/kv/counter", r#"{"increment": 1}"#).await;
    increment().await?.error(code::NOT_ENABLED)?;
    let admin = Endpoint::new(store.service_address().await?).with_token(&store.token("admin").await?);
    admin.send("POST", "/admin/enable-linearizable", "").await?.expect(200)?;
    eventually("they are on", async || increment().await?.expect(200).map(drop)).await
}

//! From the latest release's chart and image to this checkout's.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;
use understudy_cluster::{Role, api::Consistency, capability};
use understudy_e2e::{
    Dataset, Sequences,
    kubernetes::{IMAGE, Operator, Store, sandbox},
    release::Release,
    throughout,
};

use crate::{
    bed::{Bed, single, step, with_bed},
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
        let open = &bed.store("open");
        bed.create(open, single(json!({"auth": {"enabled": false}, "consistency": "quorum"}))).await?;
        open.ready().await?;
        let old_image = format!("understudy:{}", release.version);
        assert_eq!(store.pod("demo-0").await?.container()["image"], old_image);
        let data = Dataset::new(500, 100);
        data.put(&store.service().await?.at(Consistency::Quorum)).await?;
        let load = store.load(Consistency::Quorum).await?;

        step!(helm_upgrade_restarts_no_pod(bed, store));
        step!(a_deleted_pod_is_replaced_and_returns(store, &store.first(Role::Active).await?.name));
        step!(a_new_image_replaces_each_pod_once(store));
        step!(the_stored_level_is_told_and_its_advice_moves_the_cluster_to_quorum(bed, store));
        step!(a_cluster_without_tokens_starts_on_the_new_image(open));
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
    // Only the new operator records this.
    store.has_event("WeakConsistency").await?;
    store.ready().await?;
    throughout(Duration::from_secs(5), "the members and ZooKeeper run on", async || {
        ensure!(runs().await? == before);
        Ok(())
    })
    .await?;
    the_service_reaches_just_the_active_members(store).await
}

async fn a_new_image_replaces_each_pod_once(store: &Store) -> Result<()> {
    let replacements = async || {
        let events = store.kubectl("get events --field-selector reason=ReplacingPod --output name").await?;
        anyhow::Ok(events.lines().count())
    };
    roll(store, "store", json!({"image": IMAGE})).await?;
    assert_eq!(replacements().await?, 4);
    assert_eq!(store.layout().await?.features, capability::supported());
    Ok(())
}

async fn the_stored_level_is_told_and_its_advice_moves_the_cluster_to_quorum(bed: &Bed, store: &Store) -> Result<()> {
    const PATCH: &str = r#"--type merge --patch '{"spec":{"consistency":null}}'"#;
    assert_eq!(store.resource().await?["spec"]["consistency"], "one");
    let notes = bed.kube.helm(&format!("get notes understudy --namespace {}", Operator::NAMESPACE)).await?;
    for advice in [notes, store.has_event("WeakConsistency").await?] {
        ensure!(advice.contains(PATCH), "{advice}");
    }
    roll(store, "store", json!({"consistency": null})).await?;
    assert_eq!(store.resource().await?["spec"].get("consistency"), None);
    Sequences { members: &[store.service().await?], rounds: 10 }.read_their_own_writes().await
}

async fn a_cluster_without_tokens_starts_on_the_new_image(store: &Store) -> Result<()> {
    roll(store, "store", json!({"image": IMAGE})).await?;
    assert_eq!(store.pod("open-0").await?.restarts, 0);
    Ok(())
}

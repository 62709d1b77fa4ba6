//! Storage classes: one that cannot expand, none as the default, and one that runs out of volumes.

use anyhow::{Result, ensure};
use serde_json::json;
use understudy_e2e::kubernetes::Store;

use crate::bed::{Bed, incarnations, single, step, with_bed};

const VOLUMES: &str = "/var/lib/understudy-sandbox/volumes";

#[tokio::test]
async fn a_class_that_cannot_expand_is_reported_and_the_size_can_go_back() -> Result<()> {
    with_bed(async |bed| {
        let store = bed.demo(single(json!({"storage": {"storageClassName": "fixed"}}))).await?;
        store.change(json!({"storage": {"size": "2Gi"}})).await?;
        let message = store.reports("StorageReady", "CannotExpand").await?;
        ensure!(message.contains("allowVolumeExpansion") && message.contains("back to 1Gi"), "{message}");
        store.service().await?.put("still", "serving").await?;
        store.change(json!({"storage": {"size": "1Gi"}})).await?;
        store.reports("StorageReady", "StorageReady").await.map(drop)
    })
    .await
}

#[tokio::test]
async fn a_missing_default_class_is_told_and_a_claim_changes_class_beside_a_member_that_runs() -> Result<()> {
    with_bed(async |bed| {
        let store = &bed.store("demo");
        let make_default = async |is_default| {
            let annotation = format!("storageclass.kubernetes.io/is-default-class={is_default}");
            bed.kube.kubectl(&format!("annotate storageclass standard --overwrite {annotation}")).await
        };
        make_default(false).await?;
        let told = naming_a_class_is_enough_where_none_is_the_default(bed, store).await;
        make_default(true).await?;
        told?;
        step!(a_class_that_is_gone_is_replaced_for_the_new_member_alone(store));
        Ok(())
    })
    .await
}

async fn naming_a_class_is_enough_where_none_is_the_default(bed: &Bed, store: &Store) -> Result<()> {
    bed.create(store, single(json!({}))).await?;
    let message = store.reports("Ready", "NoStorageClass").await?;
    ensure!(message.contains("no default") && message.contains("storage.storageClassName"), "{message}");
    // A class of one volume, which no StorageClass describes.
    let (class, folder) = (&store.namespace, format!("{VOLUMES}/{}", store.namespace));
    std::fs::create_dir(&folder)?;
    let mut volume = bed.kube.get("", "persistentvolumes/fixed-1").await?;
    (volume["metadata"], volume["status"]) = (json!({"name": class}), json!({}));
    (volume["spec"]["storageClassName"], volume["spec"]["claimRef"]) = (json!(class), json!(null));
    volume["spec"]["local"]["path"] = folder.into();
    bed.kube.apply(&store.namespace, &volume).await?;
    store.change(json!({"storage": {"storageClassName": class}})).await?;
    store.ready().await.map(drop)
}

async fn a_class_that_is_gone_is_replaced_for_the_new_member_alone(store: &Store) -> Result<()> {
    store.service().await?.put("k", "kept").await?;
    let first = incarnations(store).await?.remove(0);
    store.change(json!({"replicas": 2})).await?;
    store.reports("StorageReady", "ClaimFailing").await?;
    store.change(json!({"storage": {"storageClassName": "standard"}})).await?;
    assert_eq!(store.ready().await?["lastFailover"], json!(null));
    assert_eq!(incarnations(store).await?[0], first);
    assert_eq!(store.get("persistentvolumeclaims/data-demo-0").await?["spec"]["storageClassName"], store.namespace);
    assert_eq!(store.service().await?.get("k").await?, Some(json!("kept")));
    Ok(())
}

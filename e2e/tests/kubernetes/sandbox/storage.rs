//! A storage class that cannot expand.

use anyhow::{Result, ensure};
use serde_json::json;

use crate::bed::{single, with_bed};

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

//! Linearizable requests and watches through the Service.

use std::time::Duration;

use anyhow::Result;
use serde_json::json;
use understudy_e2e::{
    Counter,
    kubernetes::{IMAGE, PATIENCE},
    wait::within,
};

use crate::{
    bed::{step, with_bed},
    rollout::roll,
    story::a_deleted_pod_is_replaced_and_returns,
    watchers,
};

#[tokio::test]
async fn a_counter_and_mirrors_are_exact_through_a_deleted_pod_a_rescale_and_an_upgrade() -> Result<()> {
    with_bed(async |bed| {
        let store = &bed.demo(json!({"consistency": "linearizable"})).await?;
        // Each of the 64 clients connects anew for each request, and that many `kubectl exec`s a second starve the pods.
        let pause = Duration::from_secs(if bed.kube.is_tunnelled() { 15 } else { 1 });
        let counter = Counter::start(vec![store.service().await?], pause);
        counter.advance(64).await?;
        watchers::stay_exact_through(store, async {
            step!(a_deleted_pod_is_replaced_and_returns(store, "demo-1"));
            store.change(json!({"replicas": 4})).await?;
            within(PATIENCE, "there are four active members", async || {
                store.check_ready().await?;
                anyhow::ensure!(store.layout().await?.current.slots.len() == 4);
                Ok(())
            })
            .await?;
            step!(roll(store, "store", json!({"image": format!("{IMAGE}-next")})));
            Ok(())
        })
        .await?;
        counter.advance(64).await?;
        counter.verify_exact().await
    })
    .await
}

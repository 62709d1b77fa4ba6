//! Pods that are made again while no operator runs.

use anyhow::{Result, ensure};
use serde_json::json;
use understudy_cluster::{
    Role,
    api::{Consistency, code},
};
use understudy_e2e::{eventually, kubernetes::Operator};

use crate::{
    bed::{step, with_bed},
    story::{a_deleted_pod_is_replaced_and_returns, the_service_reaches_just_the_active_members},
};

#[tokio::test]
async fn the_service_answers_while_every_member_is_evicted_in_turn() -> Result<()> {
    with_bed(async |bed| {
        let store = &bed.demo(json!({})).await?;
        let (active, standby) = (store.with_role(Role::Active).await?, store.first(Role::Standby).await?);
        let load = store.load(Consistency::Quorum).await?;
        bed.kube
            .kubectl(&format!("scale deployment understudy --namespace {} --replicas 0", Operator::NAMESPACE))
            .await?;
        eventually("the operator is gone", async || {
            ensure!(bed.operator.pods().await?.is_empty());
            Ok(())
        })
        .await?;

        // The standby's new pod is in the Service too, and must pass requests on.
        for pod in std::iter::once(&standby).chain(&active) {
            eventually("the budget allows it", async || store.evict(&pod.name).await?.expect(201).map(drop)).await?;
            store.returned(pod).await?;
            load.advance(20).await?;
        }
        let service = store.service().await?;
        eventually("the Service reaches the standby", async || {
            ensure!(service.status().await?.mode == Role::Standby);
            Ok(())
        })
        .await?;
        load.advance(50).await?;

        bed.kube
            .kubectl(&format!("scale deployment understudy --namespace {} --replicas 2", Operator::NAMESPACE))
            .await?;
        let standby = eventually("the pods have their roles again", async || store.first(Role::Standby).await).await?;
        store.ready().await?;
        step!(the_service_reaches_just_the_active_members(store));
        let endpoint = store.member(&standby).await?;
        eventually("the standby refuses", async || endpoint.send("GET", "/kv/k", "").await?.error(code::STANDBY))
            .await?;
        step!(a_deleted_pod_is_replaced_and_returns(store, &store.first(Role::Active).await?.name));
        store.expect_unharmed(load).await
    })
    .await
}

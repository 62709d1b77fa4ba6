//! The ensemble that the operator runs, and starting from cold.

use anyhow::Result;
use serde_json::json;
use understudy_cluster::{Role, api::Consistency};
use understudy_e2e::{Dataset, kubernetes::Store};

use crate::{
    bed::{incarnations, step, with_bed},
    rollout::roll,
    story::a_deleted_pod_is_replaced_and_returns,
};

#[tokio::test]
async fn the_ensemble_rolls_and_heals_and_all_data_returns_from_cold() -> Result<()> {
    with_bed(async |bed| {
        let store = &bed.demo(json!({"zookeeper": {"replicas": 3}})).await?;
        let data = &Dataset::new(500, 100);
        data.put(&store.service().await?.at(Consistency::Quorum)).await?;

        let (members, load) = (incarnations(store).await?, store.load(Consistency::Quorum).await?);
        step!(servers_roll_with_the_leader_last(store));
        step!(a_server_that_lost_its_volume_joins_again(store));
        step!(the_store_serves_while_zookeeper_is_down(store));
        store.expect_unharmed(load).await?;
        assert_eq!(incarnations(store).await?, members);

        step!(all_data_returns_after_every_pod_is_deleted(store, data));
        step!(a_stopped_cluster_keeps_its_volumes_and_starts_again(store, data));
        let victim = store.first(Role::Active).await?;
        step!(a_deleted_pod_is_replaced_and_returns(store, &victim.name));
        step!(a_cluster_made_again_with_a_smaller_ensemble_has_its_data(store, data));
        Ok(())
    })
    .await
}

async fn servers_roll_with_the_leader_last(store: &Store) -> Result<()> {
    let leader = store.zookeeper_leader().await?;
    let order = roll(store, "zookeeper", json!({"zookeeper": {"resources": {"requests": {"cpu": "60m"}}}})).await?;
    assert_eq!(order[2], leader.name, "{order:?}");
    Ok(())
}

async fn a_server_that_lost_its_volume_joins_again(store: &Store) -> Result<()> {
    let (server, layout) = (store.zookeeper_leader().await?, store.layout().await?);
    let claim = format!("persistentvolumeclaims/data-{}", server.name);
    let volume = store.get(&claim).await?["spec"]["volumeName"].take();
    store.kubectl(&format!("delete {claim} pod/{}", server.name)).await?;
    store.returned(&server).await?;
    assert_ne!(store.get(&claim).await?["spec"]["volumeName"], volume);
    store.zookeeper_leader().await?;
    store.ready().await?;
    assert_eq!(store.layout().await?.version.epoch, layout.version.epoch, "the ensemble lost the layout");
    Ok(())
}

async fn the_store_serves_while_zookeeper_is_down(store: &Store) -> Result<()> {
    let handovers = store.layout().await?.handovers;
    // The operator would undo a scaling, so a quota keeps the deleted servers away.
    store.kubectl("create quota no-more-pods --hard=pods=0").await?;
    store.kubectl("delete pods --selector app.kubernetes.io/component=zookeeper").await?;
    store.reports("Ready", "ZooKeeperUnavailable").await?;
    let load = store.load(Consistency::Quorum).await?;
    // Longer than any session lasts.
    load.advance(300).await?;
    store.reports("Available", "Available").await?;
    store.expect_unharmed(load).await?;
    assert!(store.pods("zookeeper").await?.is_empty());

    store.kubectl("delete quota no-more-pods").await?;
    // This spares the wait for the StatefulSet controller's back-off.
    store.kubectl("annotate statefulset demo-zookeeper retry=now").await?;
    store.zookeeper_leader().await?;
    store.ready().await?;
    assert_eq!(store.layout().await?.handovers, handovers, "an outage of ZooKeeper is no failure of a member");
    Ok(())
}

async fn holds(store: &Store, data: &Dataset) -> Result<()> {
    store.ready().await?;
    for member in store.active_members().await? {
        data.verify(&member).await?;
    }
    data.verify(&store.service().await?.at(Consistency::Quorum)).await
}

async fn all_data_returns_after_every_pod_is_deleted(store: &Store, data: &Dataset) -> Result<()> {
    let pods = store.kube.pods(&store.namespace, "").await?;
    assert_eq!(pods.len(), 7);
    store.kubectl("delete pods --all --wait=false").await?;
    for pod in &pods {
        store.returned(pod).await?;
    }
    holds(store, data).await
}

async fn a_stopped_cluster_keeps_its_volumes_and_starts_again(store: &Store, data: &Dataset) -> Result<()> {
    store.change(json!({"stopped": true})).await?;
    store.reports("Ready", "Stopped").await?;
    assert!(store.kube.pods(&store.namespace, "").await?.is_empty());
    assert_eq!(store.kube.list(&store.namespace, "persistentvolumeclaims", "").await?.len(), 7);
    store.change(json!({"stopped": false})).await?;
    holds(store, data).await
}

/// The way to resize the ensemble that the refusal of a resize advises.
async fn a_cluster_made_again_with_a_smaller_ensemble_has_its_data(store: &Store, data: &Dataset) -> Result<()> {
    let before = store.layout().await?;
    store.kubectl("delete kvc demo").await?;
    store.apply(json!({"zookeeper": {"replicas": 1}})).await?;
    holds(store, data).await?;
    let after = store.layout().await?;
    assert_eq!((after.cluster_id, after.version.epoch), (before.cluster_id, before.version.epoch + 1));
    Ok(())
}

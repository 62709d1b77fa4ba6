//! Many clusters under one operator, and among other people's objects.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;
use understudy_cluster::api::Consistency;
use understudy_e2e::{
    eventually,
    kubernetes::{Kube, PATIENCE, Store, items},
    throughout,
    wait::within,
};

use crate::bed::{Bed, new_namespace, single, step, with_bed};

const QUIET_PERIOD: Duration = Duration::from_secs(15);

#[tokio::test]
async fn clusters_keep_to_themselves_and_a_settled_one_causes_no_writes() -> Result<()> {
    with_bed(async |bed| {
        // Nothing listens on this port of the pods' own loopback.
        let unreachable = &bed.store("unreachable");
        unreachable.apply(single(json!({"zookeeper": {"external": "127.0.0.1:1"}}))).await?;
        step!(an_object_of_someone_else_is_not_taken_over(bed));
        let twin = &Store::at(&bed.kube, &new_namespace(&bed.kube).await?, "demo");
        bed.create(twin, single(json!({"storage": {"retention": "Delete"}}))).await?;
        let store = &bed.demo(single(json!({}))).await?;
        twin.ready().await?;
        unreachable.reports("Ready", "WaitingForZooKeeper").await?;

        step!(clusters_of_one_name_on_one_zookeeper_do_not_meet(store, twin));
        step!(a_cluster_without_zookeeper_can_be_deleted(unreachable));
        step!(settled_clusters_cause_no_writes(store));
        step!(a_cluster_made_again_over_its_volumes_has_its_data(bed, store));
        step!(a_cluster_made_again_without_its_volumes_is_empty(bed, twin));
        Ok(())
    })
    .await
}

pub async fn gone(store: &Store, object: &str) -> Result<()> {
    within(PATIENCE, &format!("{object} is gone"), async || {
        ensure!(!store.kube.exists(&store.namespace, object).await?);
        Ok(())
    })
    .await
}

async fn an_object_of_someone_else_is_not_taken_over(bed: &Bed) -> Result<()> {
    let store = bed.store("taken");
    store.kubectl("create service clusterip taken --tcp=80").await?;
    let theirs = store.get("services/taken").await?;
    store.apply(json!({"stopped": true})).await?;
    let message = store.reports("Ready", "NameConflict").await?;
    ensure!(message.contains("the Service taken exists"), "{message}");
    assert_eq!(store.get("services/taken").await?, theirs);
    store.kubectl("delete service taken").await?;
    store.reports("Ready", "Stopped").await.map(drop)
}

async fn clusters_of_one_name_on_one_zookeeper_do_not_meet(store: &Store, twin: &Store) -> Result<()> {
    for it in [store, twin] {
        let service = it.service().await?;
        assert_eq!(service.get("owner").await?, None);
        service.put("owner", it.namespace.as_str()).await?;
        let members = service.cluster().await?.members;
        assert_eq!(members.len(), 1, "{members:?}");
    }
    assert_eq!(store.service().await?.get("owner").await?, Some(json!(store.namespace)));
    assert_ne!(store.layout().await?.cluster_id, twin.layout().await?.cluster_id);
    assert_ne!(store.token("admin").await?, twin.token("admin").await?);
    Ok(())
}

async fn a_cluster_without_zookeeper_can_be_deleted(store: &Store) -> Result<()> {
    store.kubectl("delete kvc unreachable --cascade=foreground --timeout=4m").await?;
    gone(store, "pods/unreachable-0").await
}

/// The API server's count of writes to all that the operator has rights to, but the Lease. It includes those that
/// change nothing, but not the tunnel's `kubectl exec`s.
async fn writes(kube: &Kube) -> Result<Vec<String>> {
    const RESOURCES: &str = "kvclusters secrets services statefulsets cronjobs jobs networkpolicies \
                             poddisruptionbudgets pods persistentvolumeclaims events";
    let metrics = kube.api.send("GET", "/metrics", "").await?.expect(200)?.text();
    let counters = metrics.lines().filter(|line| {
        line.starts_with("apiserver_request_total{")
            && !["GET", "LIST", "WATCH"].iter().any(|verb| line.contains(&format!(r#"verb="{verb}""#)))
            && !line.contains(r#"subresource="exec""#)
            && RESOURCES.split(' ').any(|resource| line.contains(&format!(r#",resource="{resource}""#)))
    });
    Ok(counters.map(String::from).collect())
}

async fn settled_clusters_cause_no_writes(store: &Store) -> Result<()> {
    let load = store.load(Consistency::One).await?;
    // The count is the whole API server's, so what earlier tests left behind has to end first.
    within(PATIENCE, "no namespace is being deleted", async || {
        let namespaces = store.kube.get("", "namespaces").await?;
        ensure!(items(&namespaces["items"]).iter().all(|it| it["status"]["phase"] == "Active"));
        Ok(())
    })
    .await?;
    eventually("there is a quiet period", async || {
        let before = writes(&store.kube).await?;
        ensure!(before.iter().any(|line| line.contains("kvclusters")), "the operator's writes are not counted");
        tokio::time::sleep(QUIET_PERIOD).await;
        let written: Vec<_> = writes(&store.kube).await?.into_iter().filter(|line| !before.contains(line)).collect();
        ensure!(written.is_empty(), "these grew: {written:#?}");
        Ok(())
    })
    .await?;

    // This wakes the reconcile, which must find nothing to do.
    let before = writes(&store.kube).await?;
    store.kubectl("annotate kvc demo poke=1").await?;
    throughout(Duration::from_secs(2), "a reconcile writes nothing", async || {
        let written: Vec<_> = writes(&store.kube).await?.into_iter().filter(|line| !before.contains(line)).collect();
        ensure!(written.len() == 1, "these grew, and only the annotation's should have: {written:#?}");
        Ok(())
    })
    .await?;
    store.expect_unharmed(load).await
}

async fn a_cluster_made_again_over_its_volumes_has_its_data(bed: &Bed, store: &Store) -> Result<()> {
    // At once, while the objects of the first are still being collected.
    store.kubectl("delete kvc demo").await?;
    bed.create(store, single(json!({}))).await?;
    store.ready().await?;
    assert_eq!(store.service().await?.get("owner").await?, Some(json!(store.namespace)));
    Ok(())
}

async fn a_cluster_made_again_without_its_volumes_is_empty(bed: &Bed, store: &Store) -> Result<()> {
    store.kubectl("delete kvc demo").await?;
    gone(store, "persistentvolumeclaims/data-demo-0").await?;
    bed.create(store, single(json!({}))).await?;
    store.ready().await?;
    assert_eq!(store.service().await?.get("owner").await?, None);
    Ok(())
}

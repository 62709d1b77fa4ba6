//! More and fewer members, and larger volumes.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use understudy_cluster::{Partition, PartitionSet, api::Consistency};
use understudy_e2e::{
    Dataset,
    kubernetes::{PATIENCE, Store, text},
    wait::within,
};

use crate::{
    bed::{Bed, incarnations, step, with_bed},
    story::a_deleted_pod_is_replaced_and_returns,
};

#[tokio::test]
async fn a_cluster_scales_under_load_after_a_failover_has_moved_the_roles() -> Result<()> {
    with_bed(async |bed| {
        // Slow transfers make a move last long enough to be seen.
        let mut spec = json!({"replicas": 5, "storage": {"size": "3Mi"}, "replication": {"transferRate": "128Ki"}});
        spec["storage"]["storageClassName"] = class_that_expands(bed).await?.into();
        // The standby's pod is to keep the slot that the failover gives it.
        spec["failover"] = json!({"rebalance": false});
        let store = &bed.demo(spec).await?;
        let service = &store.service().await?.at(Consistency::Quorum);
        let (kept, deleted) = (Dataset::new(1500, 1000), Dataset { prefix: "deleted/", ..Dataset::new(100, 10) });
        store.reports("StandbyVolumeSufficient", "StandbyVolumeSufficient").await?;
        kept.put(service).await?;
        deleted.put(service).await?;
        step!(a_standby_short_of_space_is_reported_until_the_claims_grow(store));
        step!(the_replicas_of_a_partition_are_in_different_zones(store));

        let load = store.load(Consistency::Quorum).await?;
        step!(a_deleted_pod_is_replaced_and_returns(store, "demo-1"));
        let volume = store.get("persistentvolumeclaims/data-demo-4").await?["metadata"]["uid"].take();
        let stayers = incarnations(store).await?[..3].to_vec();
        step!(kubectl_scale_moves_the_data_and_shows_its_progress(store, 3));
        // The volumes that are away still hold these.
        deleted.delete(service).await?;
        step!(kubectl_scale_moves_the_data_and_shows_its_progress(store, 5));
        assert_eq!(store.get("persistentvolumeclaims/data-demo-4").await?["metadata"]["uid"], volume);
        step!(the_standby_set_goes_though_its_pod_is_active(store));
        assert_eq!(incarnations(store).await?[..3], stayers);
        store.expect_unharmed(load).await?;
        for member in store.active_members().await? {
            kept.verify(&member).await?;
            deleted.verify_absent(&member).await?;
        }
        Ok(())
    })
    .await
}

/// The default class, or a copy of it that lets a claim ask for more. The test does not need the volume to grow.
async fn class_that_expands(bed: &Bed) -> Result<String> {
    let classes = bed.kube.list("", "storageclasses", "").await?;
    let default = classes
        .into_iter()
        .find(|it| it["metadata"]["annotations"]["storageclass.kubernetes.io/is-default-class"] == "true");
    let mut class = default.context("the cluster has no default storage class")?;
    if class["allowVolumeExpansion"] != true {
        // The copy stays, since a provisioner may read the class when it deletes a volume.
        (class["apiVersion"], class["kind"]) = ("storage.k8s.io/v1".into(), "StorageClass".into());
        (class["metadata"], class["allowVolumeExpansion"]) = (json!({"name": "understudy-e2e"}), true.into());
        bed.kube.apply(&bed.namespace, &class).await?;
    }
    Ok(text(&class["metadata"]["name"]).into())
}

async fn a_standby_short_of_space_is_reported_until_the_claims_grow(store: &Store) -> Result<()> {
    let message = store.reports("StandbyVolumeSufficient", "StandbyVolumeTooSmall").await?;
    ensure!(message.contains("demo-standby-0") && message.contains("raise storage.size"), "{message}");
    let members = incarnations(store).await?;
    store.change(json!({"storage": {"size": "2Gi"}})).await?;
    store.reports("StandbyVolumeSufficient", "StandbyVolumeSufficient").await?;
    store.reports("StorageReady", "StorageReady").await?;
    let claims = store.kube.list(&store.namespace, "persistentvolumeclaims", "").await?;
    let sizes: Vec<_> = claims.iter().map(|claim| text(&claim["spec"]["resources"]["requests"]["storage"])).collect();
    assert_eq!(sizes, ["2Gi"; 6]);
    store.ready().await?;
    assert_eq!(incarnations(store).await?, members);
    Ok(())
}

/// In as many as the members' nodes are in, up to the factor.
pub async fn the_replicas_of_a_partition_are_in_different_zones(store: &Store) -> Result<()> {
    let placement = store.layout().await?.current;
    for slot in &placement.slots {
        let node = store.kube.get("", &format!("nodes/{}", store.pod(slot.member.as_str()).await?.node)).await?;
        assert_eq!(slot.zone.as_deref(), node["metadata"]["labels"]["topology.kubernetes.io/zone"].as_str());
    }
    let zones = |of: Option<Partition>| {
        let slots = placement.slots.iter().filter(|slot| of.is_none_or(|it| slot.partitions.contains(it)));
        slots.map(|slot| &slot.zone).collect::<BTreeSet<_>>().len()
    };
    for partition in PartitionSet::ALL.iter() {
        assert_eq!(zones(Some(partition)), zones(None).min(placement.replication_factor), "{partition:?}");
    }
    Ok(())
}

async fn kubectl_scale_moves_the_data_and_shows_its_progress(store: &Store, replicas: usize) -> Result<()> {
    store.kubectl(&format!("scale kvc demo --replicas {replicas}")).await?;
    let mut progress = BTreeSet::new();
    let status = within(PATIENCE, "the move has ended", async || {
        progress.extend(store.status().await?["moveProgressPercent"].as_u64());
        store.check_ready().await
    })
    .await?;
    ensure!(progress.iter().any(|percent| (1..100).contains(percent)), "the progress shown was {progress:?}");
    assert_eq!((&status["readyReplicas"], &status["moveProgressPercent"]), (&json!(replicas), &json!(null)));
    assert_eq!(store.pods("store").await?.len(), replicas + 1);
    assert_eq!(store.get("kvclusters/demo/scale").await?["status"]["replicas"], replicas);
    Ok(())
}

async fn the_standby_set_goes_though_its_pod_is_active(store: &Store) -> Result<()> {
    assert_eq!(store.pod("demo-standby-0").await?.label("understudy.dev/role"), "active");
    store.change(json!({"standby": {"replicas": 0}})).await?;
    let status = store.ready().await?;
    assert_eq!((&status["readyReplicas"], &status["readyStandbys"]), (&json!(5), &json!(0)));
    assert!(!store.kube.exists(&store.namespace, "pods/demo-standby-0").await?);
    Ok(())
}

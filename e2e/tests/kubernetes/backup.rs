//! Backups to a claim, and clusters that start from them. `sandbox::s3` has the schedule and S3.

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use understudy_cluster::api::Consistency;
use understudy_e2e::{
    Dataset,
    kubernetes::{PATIENCE, Store},
    wait::within,
};

use crate::bed::{Bed, single, step, with_bed};

#[tokio::test]
async fn a_backup_in_a_claim_starts_a_cluster_of_another_size() -> Result<()> {
    with_bed(async |bed| {
        let backup = to_a_new_claim(bed).await?;
        let store = &bed.demo(single(json!({"backup": backup}))).await?;
        let (data, service) = (&Dataset::new(500, 100), store.service().await?);
        data.put(&service).await?;
        service.send("PUT", "/kv/expiring?ttl=86400", r#"{"value": 1}"#).await?.expect(200)?;
        let backup = step!(a_backup_on_request_shows_in_the_status(store, "now"));
        assert_eq!(backup["entries"], 501);

        let source = json!({"source": backup["location"], "claimName": "backups"});
        let copy = step!(a_new_cluster_is_ready_only_with_all_the_data(bed, source.clone(), data));
        let stamped =
            async |store: &Store| store.service().await?.at(Consistency::Quorum).fetch::<Value>("/kv/expiring").await;
        assert_eq!(stamped(&copy).await?, stamped(store).await?);
        step!(the_same_manifest_over_its_old_volumes_loads_nothing(bed, &copy, source, data));
        Ok(())
    })
    .await
}

/// Makes the claim `backups`, and returns a `spec.backup` that uses it.
pub async fn to_a_new_claim(bed: &Bed) -> Result<Value> {
    let claim = json!({
        "apiVersion": "v1",
        "kind": "PersistentVolumeClaim",
        "metadata": {"name": "backups"},
        "spec": {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}},
    });
    bed.kube.apply(&bed.namespace, &claim).await?;
    Ok(json!({"schedule": "@yearly", "destination": "nightly", "claimName": "backups"}))
}

/// Waits for a backup other than the one in `known`, a `lastBackup`.
pub async fn next_backup(store: &Store, known: &Value) -> Result<Value> {
    within(PATIENCE, "the status has a new backup", async || {
        let mut status = store.status().await?;
        ensure!(status["lastBackup"] != *known, "{}", status["conditions"]);
        Ok(status["lastBackup"].take())
    })
    .await
}

pub async fn a_backup_on_request_shows_in_the_status(store: &Store, job: &str) -> Result<Value> {
    let known = store.ready().await?["lastBackup"].take();
    store.kubectl(&format!("create job {job} --from=cronjob/{}-backup", store.name)).await?;
    let backup = next_backup(store, &known).await?;
    store.reports("BackupSucceeded", "BackupSucceeded").await?;
    Ok(backup)
}

pub async fn a_new_cluster_is_ready_only_with_all_the_data(bed: &Bed, source: Value, data: &Dataset) -> Result<Store> {
    let copy = bed.store("copy");
    bed.create(&copy, restoring(source)).await?;
    let (last, mut wrong) = (data.key(data.keys - 1), Vec::new());
    let status = within(PATIENCE, "the copy is Ready", async || {
        for member in copy.active_members().await.unwrap_or_default() {
            wrong.extend(member.get(&last).await.ok().filter(Option::is_none));
        }
        copy.check_ready().await
    })
    .await?;
    ensure!(wrong.is_empty(), "{last} was said to be absent {} times", wrong.len());
    data.verify(&copy.service().await?.at(Consistency::Quorum)).await?;
    ensure!(status["restored"]["entries"].as_u64() >= Some(data.keys as u64), "{status}");
    Ok(copy)
}

fn restoring(source: Value) -> Value {
    json!({"replicas": 2, "standby": {"replicas": 0}, "restoreFrom": source})
}

async fn the_same_manifest_over_its_old_volumes_loads_nothing(
    bed: &Bed,
    copy: &Store,
    source: Value,
    data: &Dataset,
) -> Result<()> {
    copy.service().await?.delete(&data.key(0)).await?;
    copy.kubectl("delete kvcluster copy --cascade=foreground").await?;
    bed.create(copy, restoring(source)).await?;
    let status = copy.ready().await?;
    assert_eq!((&status["restoreSkipped"], &status["restored"]), (&json!(true), &Value::Null));
    // The tombstone would hide a second restore for ten minutes, so what shows that there is none is that no Job is made.
    ensure!(!copy.kube.exists(&copy.namespace, "jobs/copy-restore").await?, "the backup is loaded again");
    let service = copy.service().await?;
    assert_eq!(
        (service.get(&data.key(0)).await?, service.get(&data.key(1)).await?),
        (None, Some(data.value(1).into()))
    );
    copy.has_event("RestoreSkipped").await.map(drop)
}

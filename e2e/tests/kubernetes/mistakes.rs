//! Ordinary mistakes in a spec or a namespace: each shows in the status, and correcting it is enough.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use understudy_cluster::api::Consistency;
use understudy_cluster::api::code;
use understudy_e2e::{
    Dataset,
    kubernetes::{Store, items, text},
    throughout,
    wait::within,
};

use crate::{
    admission::refused,
    backup::{next_backup, to_a_new_claim},
    bed::{Bed, incarnations, single, step, with_bed},
};

/// What the manual promises.
const SHOWN_WITHIN: Duration = Duration::from_secs(120);
const CLAIM: &str = "persistentvolumeclaims/data-demo-0";

/// Waits until a condition has this reason, and a message with all of `words`.
async fn tells(store: &Store, condition: &str, reason: &str, words: &[&str]) -> Result<()> {
    within(SHOWN_WITHIN, &format!("{condition} says {reason} and {words:?}"), async || {
        let status = store.status().await?;
        let is_it = |it: &Value| {
            it["type"] == condition
                && it["reason"] == reason
                && words.iter().all(|word| text(&it["message"]).contains(word))
        };
        ensure!(items(&status["conditions"]).iter().any(is_it), "{}", status["conditions"]);
        Ok(())
    })
    .await
}

#[tokio::test]
async fn a_cluster_says_why_its_pods_and_claims_do_not_come_and_recovers_when_that_is_corrected() -> Result<()> {
    with_bed(async |bed| {
        let store = &bed.store("demo");
        step!(a_quota_is_told_with_the_field_that_it_needs(store));
        step!(a_misspelt_class_is_told(store));
        step!(a_pending_claim_that_is_too_large_is_replaced_once(store));
        step!(a_pending_claim_of_the_wrong_class_is_replaced(store));
        store.service().await?.at(Consistency::Quorum).put("k", "kept").await?;
        step!(bound_claims_keep_their_class_and_size(store));
        step!(a_rollout_tells_of_a_missing_priority_class_or_secret(store));
        assert_eq!(store.service().await?.at(Consistency::Quorum).get("k").await?, Some(json!("kept")));
        Ok(())
    })
    .await
}

async fn a_quota_is_told_with_the_field_that_it_needs(store: &Store) -> Result<()> {
    store.kubectl("create quota memory --hard=limits.memory=4Gi").await?;
    // Two more mistakes, for the next steps.
    let storage = json!({"storageClassName": "stnadard", "size": "1000Ti"});
    store.apply(single(json!({"zookeeper": {"replicas": 1}, "storage": storage}))).await?;
    let limited = json!({"limits": {"memory": "512Mi"}});
    tells(store, "Ready", "PodRefused", &["demo-zookeeper-0", "must specify limits.memory", "in zookeeper.resources"])
        .await?;
    store.change(json!({"zookeeper": {"resources": limited}})).await?;
    tells(store, "Ready", "PodRefused", &["demo-0", "must specify limits.memory", "in resources"]).await?;
    store.change(json!({"resources": limited})).await
}

async fn a_misspelt_class_is_told(store: &Store) -> Result<()> {
    tells(store, "Ready", "ClaimFailing", &[r#""stnadard" not found"#, "storage.storageClassName"]).await
}

/// The misspelt class keeps the claim pending. Its size would not, since some provisioners bind any size.
async fn a_pending_claim_that_is_too_large_is_replaced_once(store: &Store) -> Result<()> {
    assert_eq!(store.get(CLAIM).await?["spec"]["resources"]["requests"]["storage"], "1000Ti");
    store.change(json!({"storage": {"size": "1Gi"}})).await?;
    let uid = within(SHOWN_WITHIN, "the claim is made again, of the smaller size", async || {
        let mut claim = store.get(CLAIM).await?;
        ensure!(claim["spec"]["resources"]["requests"]["storage"] == "1Gi", "{claim}");
        Ok(claim["metadata"]["uid"].take())
    })
    .await?;
    throughout(Duration::from_secs(2), "the new claim is left pending", async || {
        let claim = store.get(CLAIM).await?;
        ensure!(claim["metadata"]["uid"] == uid && claim["status"]["phase"] == "Pending", "{claim}");
        Ok(())
    })
    .await
}

async fn a_pending_claim_of_the_wrong_class_is_replaced(store: &Store) -> Result<()> {
    store.change(json!({"storage": {"storageClassName": null}})).await?;
    store.ready().await?;
    let claim = store.get(CLAIM).await?;
    ensure!(claim["spec"]["storageClassName"] != "stnadard" && claim["status"]["phase"] == "Bound", "{claim}");
    Ok(())
}

async fn bound_claims_keep_their_class_and_size(store: &Store) -> Result<()> {
    for (change, advice) in [
        (json!({"storage": {"size": "512Mi"}}), "volumes cannot shrink"),
        (json!({"storage": {"storageClassName": "other"}}), "the class cannot change"),
        (json!({"zookeeper": {"storage": {"storageClassName": "other"}}}), "the class cannot change"),
    ] {
        refused(store.change(change.clone()).await, &change, advice)?;
    }
    Ok(())
}

async fn a_rollout_tells_of_a_missing_priority_class_or_secret(store: &Store) -> Result<()> {
    store.change(json!({"zookeeper": {"pod": {}}, "pod": {"priorityClassName": "hihg"}})).await?;
    tells(store, "Ready", "PodRefused", &["no PriorityClass with name hihg", "pod.priorityClassName"]).await?;
    store.change(json!({"pod": {"priorityClassName": null}, "auth": {"secretName": "absent"}})).await?;
    tells(store, "Ready", "PodFailing", &["demo-0", r#"secret "absent" not found"#]).await?;
    store.change(json!({"auth": {"secretName": null}})).await?;
    store.ready().await.map(drop)
}

#[tokio::test]
async fn a_backup_or_a_restore_that_cannot_run_says_why_and_runs_when_the_spec_is_corrected() -> Result<()> {
    with_bed(async |bed| {
        let mut backup = to_a_new_claim(bed).await?;
        backup["serviceAccountName"] = "absent".into();
        let (store, data) = (&bed.demo(single(json!({"backup": backup}))).await?, &Dataset::new(50, 10));
        data.put(&store.service().await?).await?;
        let members = incarnations(store).await?;
        step!(a_backup_tells_each_mistake_in_turn_and_then_runs(store));
        step!(a_restore_tells_each_mistake_in_turn_and_then_runs(bed, data));
        step!(a_schedule_that_cannot_make_its_job_says_so(store));
        assert_eq!(incarnations(store).await?, members);
        Ok(())
    })
    .await
}

async fn a_backup_tells_each_mistake_in_turn_and_then_runs(store: &Store) -> Result<()> {
    store.kubectl("create job now --from=cronjob/demo-backup").await?;
    tells(store, "BackupSucceeded", "BackupBlocked", &[r#"serviceaccount "absent" not found"#, "serviceAccountName"])
        .await?;
    store.change(json!({"backup": {"serviceAccountName": null, "claimName": "bakcups"}})).await?;
    tells(store, "BackupSucceeded", "BackupFailed", &[r#""bakcups" not found"#]).await?;
    let resources = json!({"requests": {"cpu": "20m", "memory": "100Mi"}});
    store.change(json!({"backup": {"claimName": "backups", "resources": resources}})).await?;
    assert_eq!(next_backup(store, &Value::Null).await?["entries"], 50);
    store.reports("BackupSucceeded", "BackupSucceeded").await?;
    within(SHOWN_WITHIN, "only the Job that succeeded is left", async || {
        let jobs = store.kube.list(&store.namespace, "jobs", "").await?;
        ensure!(
            jobs.len() == 1 && jobs[0]["spec"]["template"]["spec"]["containers"][0]["resources"] == resources,
            "{jobs:?}"
        );
        Ok(())
    })
    .await
}

async fn a_restore_tells_each_mistake_in_turn_and_then_runs(bed: &Bed, data: &Dataset) -> Result<()> {
    let copy = &bed.store("copy");
    let source = json!({"source": "nihgtly", "claimName": "backups", "serviceAccountName": "absent"});
    copy.kubectl("create quota jobs --hard=count/jobs.batch=0").await?;
    bed.create(copy, single(json!({"restoreFrom": source}))).await?;
    tells(copy, "Ready", "RestoreBlocked", &["exceeded quota: jobs"]).await?;
    copy.kubectl("delete quota jobs").await?;
    tells(copy, "Ready", "RestoreBlocked", &[r#"serviceaccount "absent" not found"#]).await?;
    copy.change(json!({"restoreFrom": {"serviceAccountName": null}})).await?;
    tells(copy, "Ready", "RestoreFailed", &["no backup in nihgtly", "correct restoreFrom"]).await?;
    copy.service().await?.send("GET", &format!("/kv/{}", data.key(0)), "").await?.error(code::UNAVAILABLE)?;
    copy.change(json!({"restoreFrom": {"source": "nightly"}})).await?;
    copy.ready().await?;
    data.verify(&copy.service().await?).await?;
    let change = json!({"restoreFrom": {"source": "another"}});
    refused(copy.change(change.clone()).await, &change, "only for a new cluster")
}

async fn a_schedule_that_cannot_make_its_job_says_so(store: &Store) -> Result<()> {
    store.kubectl("create quota jobs --hard=count/jobs.batch=0").await?;
    let known = store.status().await?["lastBackup"].take();
    store.change(json!({"backup": {"schedule": "@every 15s"}})).await?;
    tells(store, "BackupSucceeded", "BackupBlocked", &["exceeded quota: jobs"]).await?;
    store.kubectl("delete quota jobs").await?;
    next_backup(store, &known).await?;
    store.reports("BackupSucceeded", "BackupSucceeded").await.map(drop)
}

//! What the API server refuses and explains, with no help from the operator.

use anyhow::{Result, bail, ensure};
use serde_json::{Value, json};
use understudy_e2e::kubernetes::Store;

use crate::bed::{Bed, step, with_bed};

#[tokio::test]
async fn an_impossible_spec_is_refused_with_advice_and_every_field_is_explained() -> Result<()> {
    with_bed(async |bed| {
        step!(impossible_clusters_are_refused(bed));
        step!(unsupported_changes_are_refused(bed));
        step!(the_examples_and_an_empty_spec_are_accepted(&bed.store("demo")));
        step!(kubectl_explains_the_fields(&bed.store("demo")));
        Ok(())
    })
    .await
}

pub fn refused(outcome: Result<()>, spec: &Value, advice: &str) -> Result<()> {
    let Err(refusal) = outcome else { bail!("{spec} was accepted") };
    ensure!(format!("{refusal:#}").contains(advice), "{spec} was refused without {advice:?}: {refusal:#}");
    Ok(())
}

async fn impossible_clusters_are_refused(bed: &Bed) -> Result<()> {
    let too_long = "n".repeat(43);
    for (name, spec, advice) in [
        (too_long.as_str(), json!({}), "at most 42 characters"),
        ("a.b", json!({}), "has no dots"),
        ("demo-standby", json!({}), "does not end in -standby"),
        ("demo", json!({"zookeeper": {"replicas": 2}}), "write 1, 3, 5 or 7"),
        ("demo", json!({"replicas": 0}), "set stopped: true"),
        ("demo", json!({"replicationFactor": 0}), "a factor from 1 to 100"),
        ("demo", json!({"failover": {"heartbeatTimeout": "10ms"}}), "from 1s to 60s"),
        ("demo", json!({"storage": {"size": "1Ki"}}), "at least 1Mi"),
        ("demo", json!({"resources": {"limits": {"memory": "32Mi"}}}), "at least 64Mi"),
        ("demo", json!({"zookeeper": {"external": "zk"}}), "write host:port"),
        ("demo", json!({"zookeeper": {"external": "a:2181/app,b:2181/app"}}), "only after the last host"),
        ("demo", json!({"tls": {"secretName": "mine"}}), "set tls.enabled: true"),
        ("demo", json!({"backup": {"schedule": "daily", "destination": "s3://b"}}), "five cron fields"),
        ("demo", json!({"backup": {"schedule": "@daily", "destination": "folder"}}), "its claimName"),
    ] {
        refused(bed.store(name).apply(spec.clone()).await, &spec, advice)?;
    }
    Ok(())
}

async fn unsupported_changes_are_refused(bed: &Bed) -> Result<()> {
    let store = bed.store("stopped");
    store.apply(json!({"stopped": true})).await?;
    store.reports("Ready", "Stopped").await?;
    for (change, advice) in [
        (json!({"zookeeper": {"replicas": 5}}), "cannot be resized"),
        (json!({"zookeeper": {"external": "zk:2181"}}), "make it again over its retained volumes"),
        (json!({"storage": {"storageClassName": "Standard"}}), "in lower case"),
        (json!({"restoreFrom": {"source": "s3://b/p"}}), "only for a new cluster"),
    ] {
        refused(store.change(change.clone()).await, &change, advice)?;
    }
    Ok(())
}

async fn the_examples_and_an_empty_spec_are_accepted(store: &Store) -> Result<()> {
    store.kubectl("apply --dry-run=server --filename manifests/examples").await?;
    let line = format!("create --namespace {} --dry-run=server --output json --filename -", store.namespace);
    let created = store.kube.kubectl_with(&line, &store.manifest(Value::Null).to_string()).await?;
    let spec = &serde_json::from_str::<Value>(&created)?["spec"];
    assert_eq!([&spec["replicas"], &spec["standby"]["replicas"], &spec["zookeeper"]["replicas"]], [3, 1, 3]);
    assert_eq!(spec.get("consistency"), None, "a stored default could never change");
    Ok(())
}

/// That every field has a description is checked where the CRD is generated.
async fn kubectl_explains_the_fields(store: &Store) -> Result<()> {
    for (field, words) in
        [("spec", "Members that wait"), ("spec.failover.rejoin", "takes its slot"), ("status", "layout")]
    {
        let explained = store.kubectl(&format!("explain kvcluster.{field}")).await?;
        ensure!(explained.contains(words) && !explained.contains("<no description>"), "{explained}");
    }
    Ok(())
}

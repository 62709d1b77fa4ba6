//! The life of the operator's release, while a cluster serves.

use std::{fs, time::Duration};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use understudy_cluster::{Role, api::Consistency};
use understudy_e2e::{
    eventually,
    kubernetes::{IMAGE, Operator, Store, run},
    throughout,
};

use crate::{
    bed::{Bed, incarnations, new_namespace, single, step, with_bed},
    story::a_deleted_pod_is_replaced_and_returns,
    tenancy::gone,
};

const CRD: &str = "customresourcedefinitions/kvclusters.understudy.dev";

#[tokio::test]
async fn the_operator_is_upgraded_removed_and_confined_without_disturbing_a_cluster() -> Result<()> {
    with_bed(async |bed| {
        let doomed = &Store::at(&bed.kube, &new_namespace(&bed.kube).await?, "doomed");
        bed.create(doomed, single(json!({}))).await?;
        let store = &bed.demo(json!({})).await?;
        doomed.ready().await?;
        let (members, load) = (incarnations(store).await?, store.load(Consistency::Quorum).await?);
        step!(a_deleted_or_garbled_lease_is_taken_again(bed, store));
        step!(an_upgrade_updates_the_crd(bed, store));
        step!(an_old_crd_that_the_release_does_not_own_is_not_passed_over(bed));
        bed.operator.uninstall().await?;
        step!(a_cluster_and_its_namespace_can_be_deleted_with_no_operator(doomed));
        step!(a_confined_operator_has_no_rights_or_effect_elsewhere(bed));
        assert_eq!(incarnations(store).await?, members);
        // Its rights in the one namespace are enough for the whole job.
        let victim = store.first(Role::Active).await?;
        step!(a_deleted_pod_is_replaced_and_returns(store, &victim.name));
        store.expect_unharmed(load).await
    })
    .await
}

async fn a_deleted_or_garbled_lease_is_taken_again(bed: &Bed, store: &Store) -> Result<()> {
    let operators = Store::at(&bed.kube, Operator::NAMESPACE, "");
    let for_ever = json!({"holderIdentity": "nobody", "leaseDurationSeconds": i32::MAX, "renewTime": "9999-12-31T00:00:00.000000Z"});
    let garble = format!("patch lease understudy --type merge --patch {}", json!({"spec": for_ever}));
    for (round, command) in ["delete lease understudy", &garble].into_iter().enumerate() {
        operators.kubectl(command).await?;
        bed.operator.acting().await?;
        store.change(json!({"service": {"labels": {"round": round.to_string()}}})).await?;
        store.ready().await?;
    }
    Ok(())
}

async fn an_old_crd_that_the_release_does_not_own_is_not_passed_over(bed: &Bed) -> Result<()> {
    let (kube, namespace) = (&bed.kube, Operator::NAMESPACE);
    let (admin, mut crd) = (Store::at(kube, namespace, ""), kube.get("", CRD).await?);
    let description = "/spec/versions/0/schema/openAPIV3Schema/description";
    let set = async |description_text: &Value, owner: &str| {
        let patch = json!([
            {"op": "replace", "path": description, "value": description_text},
            {"op": "replace", "path": "/metadata/annotations/meta.helm.sh~1release-name", "value": owner},
        ]);
        let file = kube.scratch.path("crd-patch.json");
        fs::write(&file, patch.to_string())?;
        admin.kubectl(&format!("patch {CRD} --type json --field-manager helm --patch-file {}", file.display())).await
    };
    set(&"An older one".into(), "another").await?;
    let refused = async {
        let upgrade = format!("upgrade understudy charts/understudy --namespace {namespace} --reuse-values");
        let said = kube.helm(&upgrade).await.err().context("the upgrade went ahead")?.to_string();
        ensure!(said.contains("Upgrade the release") && said.contains("/another"), "{said}");
        eventually("helm test fails", async || {
            ensure!(kube.helm(&format!("test understudy --namespace {namespace}")).await.is_err());
            Ok(())
        })
        .await
    };
    let refused = refused.await;
    set(&crd.pointer_mut(description).context("no description")?.take(), "understudy").await?;
    refused
}

async fn an_upgrade_updates_the_crd(bed: &Bed, store: &Store) -> Result<()> {
    let (kube, old) = (&bed.kube, bed.operator.acting().await?);
    let chart = kube.scratch.path("chart");
    let chart = chart.to_string_lossy();
    run("cp", &["-R", "charts/understudy", &chart], "").await?;
    let definition = format!("{chart}/files/kvclusters.yaml");
    fs::write(&definition, fs::read_to_string(&definition)?.replace("Last failover", "Latest failover"))?;
    let (next, namespace) = (format!("{IMAGE}-next"), Operator::NAMESPACE);
    let tag = next.rsplit(':').next().unwrap_or_default();
    kube.helm(&format!(
        "upgrade understudy {chart} --namespace {namespace} --reuse-values --set image.tag={tag} --wait"
    ))
    .await?;
    ensure!(kube.get("", CRD).await?.to_string().contains("Latest failover"), "the CRD was not updated");
    let new = bed.operator.acting().await?;
    ensure!(new.uid != old.uid && new.container()["image"] == next, "the operator was not replaced");
    kube.helm(&format!("test understudy --namespace {namespace}")).await?;

    // A status for a new generation proves that the new operator has looked at the cluster.
    store.change(json!({"service": {"labels": {"seen": "yes"}}})).await?;
    store.ready().await.map(drop)
}

async fn a_cluster_and_its_namespace_can_be_deleted_with_no_operator(store: &Store) -> Result<()> {
    store.kubectl("delete kvc doomed --timeout=90s").await?;
    gone(store, "pods/doomed-0").await?;
    store.kubectl(&format!("delete namespace {} --timeout=4m", store.namespace)).await.map(drop)
}

async fn a_confined_operator_has_no_rights_or_effect_elsewhere(bed: &Bed) -> Result<()> {
    let outside = Store::at(&bed.kube, &new_namespace(&bed.kube).await?, "outside");
    outside.apply(json!({"stopped": true})).await?;
    Operator::install(&bed.kube, &[&format!("watchNamespaces={{{}}}", bed.namespace)]).await?;
    let inside = bed.store("inside");
    inside.apply(json!({"stopped": true})).await?;
    inside.reports("Ready", "Stopped").await?;
    throughout(Duration::from_secs(2), "the cluster outside is left alone", async || {
        ensure!(outside.resource().await?["status"].is_null());
        Ok(())
    })
    .await?;
    let question = format!("auth can-i get secrets --as system:serviceaccount:{}:understudy", Operator::NAMESPACE);
    inside.kubectl(&question).await?;
    eventually("it may not read other namespaces' Secrets", async || {
        ensure!(outside.kubectl(&question).await.is_err_and(|answer| answer.to_string().contains("\nno")));
        Ok(())
    })
    .await
}

#[tokio::test]
async fn the_chart_passes_lint_and_renders_its_optional_objects() -> Result<()> {
    let helm = async |line: &str| run("helm", &Vec::from_iter(line.split(' ')), "").await;
    helm("lint --strict charts/understudy").await?;
    let options = ["podMonitor", "prometheusRule", "dashboard"].map(|it| format!("monitoring.{it}.enabled=true"));
    let plain = helm("template charts/understudy").await?;
    let full = helm(&format!("template charts/understudy --set {}", options.join(","))).await?;
    for words in ["kind: PodMonitor", "alert: UnderstudyQuorumLost", "understudy.json: |"] {
        ensure!(full.contains(words) && !plain.contains(words), "{words:?} does not follow its value");
    }
    Ok(())
}

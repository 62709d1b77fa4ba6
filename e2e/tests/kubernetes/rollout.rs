//! Changes that replace pods.

use std::{collections::BTreeSet, time::Duration};

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use understudy_cluster::{Role, api::Consistency};
use understudy_e2e::{
    kubernetes::{IMAGE, PATIENCE, Store, items},
    throughout,
    wait::within,
};

use crate::bed::{incarnations, step, with_bed};

#[tokio::test]
async fn members_roll_one_at_a_time_and_a_bad_image_stops_at_the_first() -> Result<()> {
    with_bed(async |bed| {
        let store = &bed.demo(json!({})).await?;
        let load = store.load(Consistency::Quorum).await?;
        step!(a_new_image_resources_and_settings_reach_the_standby_first(store));
        step!(a_bad_image_stops_at_the_standby_and_a_revert_recovers(store));
        store.expect_unharmed(load).await
    })
    .await
}

/// Changes the spec, and returns the order in which the component's pods went. Fails if one goes before the last is ready.
pub async fn roll(store: &Store, component: &str, change: Value) -> Result<Vec<String>> {
    let before = store.pods(component).await?;
    store.change(change).await?;
    let (mut order, mut away, mut most_away) = (Vec::new(), BTreeSet::new(), BTreeSet::new());
    within(PATIENCE, "every pod has been replaced", async || {
        let now = store.pods(component).await?;
        for old in &before {
            let pod = now.iter().find(|pod| pod.name == old.name);
            if pod.is_none_or(|pod| pod.uid != old.uid || pod.terminating) && !order.contains(&old.name) {
                order.push(old.name.clone());
                away.insert(&old.name);
            }
            if pod.is_some_and(|pod| pod.ready) {
                away.remove(&old.name);
            }
        }
        if away.len() > most_away.len() {
            most_away = away.clone();
        }
        ensure!(order.len() == before.len(), "only {order:?} have");
        store.check_ready().await
    })
    .await?;
    assert_eq!(most_away.len(), 1, "{most_away:?} were away together");
    Ok(order)
}

async fn a_new_image_resources_and_settings_reach_the_standby_first(store: &Store) -> Result<()> {
    let (next, resources) = (format!("{IMAGE}-next"), json!({"requests": {"cpu": "60m", "memory": "100Mi"}}));
    let order =
        roll(store, "store", json!({"image": next, "resources": resources, "standby": {"reads": true}})).await?;
    assert_eq!(order[0], "demo-standby-0", "{order:?}");
    for pod in store.pods("store").await? {
        assert_eq!((&pod.container()["image"], &pod.container()["resources"]), (&json!(next), &resources));
        assert_eq!(pod.restarts, 0, "{}", pod.name);
    }
    let standby = store.member(&store.first(Role::Standby).await?).await?;
    assert_eq!(standby.get("absent").await?, None, "the new setting lets a standby answer");
    Ok(())
}

async fn a_bad_image_stops_at_the_standby_and_a_revert_recovers(store: &Store) -> Result<()> {
    let (good, standby) = (store.resource().await?["spec"]["image"].take(), store.first(Role::Standby).await?);
    let active = async || {
        let pods = incarnations(store).await?.into_iter();
        anyhow::Ok(pods.filter(|(name, ..)| *name != standby.name).collect::<Vec<_>>())
    };
    let before = active().await?;
    // Nothing listens there, so the pull fails without leaving the node.
    let bad = "127.0.0.1:1/understudy:missing";
    store.change(json!({"image": bad})).await?;
    let message = store.reports("Ready", "PodFailing").await?;
    ensure!(message.contains(&standby.name) && message.contains(bad), "{message}");
    throughout(Duration::from_secs(5), "the active members are left alone", async || {
        ensure!(active().await? == before);
        let status = store.status().await?;
        ensure!(items(&status["conditions"]).iter().any(|it| it["reason"] == "Available"), "{status}");
        Ok(())
    })
    .await?;
    store.change(json!({"image": good})).await?;
    store.ready().await?;
    assert_eq!(active().await?, before);
    Ok(())
}

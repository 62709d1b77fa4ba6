//! Tells members' pods what they cannot find out themselves: their zone, and that their Secrets changed.

use anyhow::Context;
use futures::future::try_join_all;
use serde_json::json;
use xxhash_rust::xxh3::xxh3_64;

use super::{api, worker::Shared};
use crate::{
    cluster::{Component, NO_ZONE, SECRETS_ANNOTATION, ZONE_ANNOTATION, ZONE_LABEL},
    plan::pods::PodFacts,
};

/// `secret_versions` changes whenever one of the Secrets does.
pub async fn annotate(shared: &Shared, pods: &[PodFacts], secret_versions: &str) -> anyhow::Result<()> {
    let secrets = &format!("{:016x}", xxh3_64(secret_versions.as_bytes()));
    let members = pods.iter().filter(|pod| pod.is(Component::Store) && !pod.terminating);
    let stale = members.filter(|pod| pod.zone_annotation.is_none() || pod.secrets_annotation.as_ref() != Some(secrets));
    let patches = stale.filter_map(|pod| Some((pod, pod.node.as_ref()?))).map(|(pod, node)| async move {
        let mut annotations = json!({SECRETS_ANNOTATION: secrets});
        if pod.zone_annotation.is_none() {
            annotations[ZONE_ANNOTATION] = zone(shared, pod, node).await?.into();
        }
        let change = json!({"metadata": {"annotations": annotations}});
        let patched = shared.requests.merge_patch(&api::pods(), &pod.name, &pod.uid, change).await;
        patched.with_context(|| format!("annotating the pod {}", pod.name))
    });
    try_join_all(patches.collect::<Vec<_>>()).await.map(drop)
}

async fn zone(shared: &Shared, pod: &PodFacts, node: &str) -> anyhow::Result<String> {
    let zone = match &pod.zone_label {
        Some(zone) => Some(zone.clone()),
        None => match shared.requests.node_labels(node).await {
            Ok(labels) => labels.get(ZONE_LABEL).cloned(),
            // An operator that is confined to namespaces may not be allowed to read nodes.
            Err(error) if api::has_code(&error, 403) || api::has_code(&error, 404) => None,
            Err(error) => return Err(error.context(format!("reading the zone of the node {node}"))),
        },
    };
    Ok(zone.filter(|zone| !zone.is_empty()).unwrap_or(NO_ZONE.into()))
}

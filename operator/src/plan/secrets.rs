//! The Secrets that a cluster should have, given those that it has.

use std::time::Duration;

use anyhow::anyhow;
use k8s_openapi::{ByteString, api::core::v1::Secret};
use ring::rand::{SystemRandom, generate};

use super::certificates::{Authority, Data, Subject};
use crate::{
    build::metadata::owned,
    cluster::{Cluster, Component, Set, ZOOKEEPER_SECRET_KEY},
};

pub struct Secrets {
    /// In the order in which to write them: an authority before what it signed.
    pub objects: Vec<Secret>,
    pub renew_in: Duration,
}

/// The Secrets that `plan` must be shown.
pub fn names(cluster: &Cluster) -> Vec<String> {
    let (auth, tls) = (&cluster.spec.auth, &cluster.spec.tls);
    let issued = [
        ("ca", true),
        ("peer", true),
        ("auth", auth.enabled && auth.secret_name.is_none()),
        ("tls", tls.enabled && tls.secret_name.is_none()),
    ];
    issued.into_iter().filter(|(_, is_issued)| *is_issued).map(|(part, _)| cluster.part(part)).collect()
}

/// `live` gives a Secret by its name. `now` is in seconds since the Unix epoch.
pub fn plan(cluster: &Cluster, live: impl Fn(&str) -> Option<Secret>, now: u64) -> anyhow::Result<Secrets> {
    let existing = |part: &str| live(&cluster.part(part)).map(|secret| decode(&secret)).unwrap_or_default();
    let is_issued = |part: &str| names(cluster).contains(&cluster.part(part));
    let (old_authority, old_peer) = (existing("ca"), existing("peer"));
    // Losing it would lock everyone out of the znodes, so two Secrets hold it and either restores the other.
    let zookeeper_secret =
        kept_or_random(old_authority.get(ZOOKEEPER_SECRET_KEY).or(old_peer.get(ZOOKEEPER_SECRET_KEY)))?;

    let authority = Authority::renew(&old_authority, cluster.spec.tls.certificate_lifetime.get(), now)?;
    let (peer, mut renew_at) = authority
        .certify(&old_peer, &Subject { names: vec![understudy_cluster::PEER_NAME.into()], is_also_client: true })?;
    let mut parts = vec![("ca", authority.data.clone()), ("peer", peer)];
    for (_, data) in &mut parts {
        data.insert(ZOOKEEPER_SECRET_KEY.into(), zookeeper_secret.clone());
    }
    if is_issued("tls") {
        let (data, due) = authority.certify(&existing("tls"), &server(cluster))?;
        renew_at = renew_at.min(due);
        parts.push(("tls", data));
    }
    if is_issued("auth") {
        let tokens = existing("auth");
        let kept = ["admin", "write", "read"].map(|level| Ok((level.to_owned(), kept_or_random(tokens.get(level))?)));
        parts.push(("auth", kept.into_iter().collect::<anyhow::Result<_>>()?));
    }
    let objects = parts.into_iter().map(|(part, data)| {
        let data = data.into_iter().map(|(key, value)| (key, ByteString(value.into_bytes()))).collect();
        let mut metadata = owned(cluster, cluster.part(part), Component::Store);
        // With the version that was read, the write fails instead of undoing a rotation that came in between.
        metadata.resource_version = live(&cluster.part(part)).and_then(|secret| secret.metadata.resource_version);
        Secret { metadata, data: Some(data), ..Default::default() }
    });
    Ok(Secrets { objects: objects.collect(), renew_in: Duration::from_secs(renew_at.saturating_sub(now)) })
}

/// The password in the ACL of the cluster's znodes, from the Secret `<name>-ca` or `<name>-peer`.
pub fn zookeeper_secret(secret: &Secret) -> Option<String> {
    decode(secret).remove(ZOOKEEPER_SECRET_KEY)
}

/// `localhost` is for `kubectl port-forward`.
fn server(cluster: &Cluster) -> Subject {
    let Cluster { name, namespace, .. } = cluster;
    let mut names = vec![name.clone(), format!("{name}.{namespace}"), "localhost".into(), "127.0.0.1".into()];
    for host in [format!("{name}.{namespace}.svc"), cluster.pod_host(Set::Active, "*")] {
        names.extend([format!("{host}.cluster.local"), host]);
    }
    names.extend(cluster.spec.tls.extra_names.iter().cloned());
    Subject { names, is_also_client: false }
}

fn decode(secret: &Secret) -> Data {
    let text = |value: &ByteString| String::from_utf8(value.0.clone()).ok();
    let fields = secret.data.iter().flatten();
    fields.filter_map(|(key, value)| Some((key.clone(), text(value).filter(|text| !text.trim().is_empty())?))).collect()
}

fn kept_or_random(kept: Option<&String>) -> anyhow::Result<String> {
    if let Some(kept) = kept {
        return Ok(kept.clone());
    }
    let random = generate::<[u8; 24]>(&SystemRandom::new()).map_err(|_| anyhow!("the system has no randomness"))?;
    Ok(random.expose().iter().map(|byte| format!("{byte:02x}")).collect())
}

#[cfg(test)]
mod tests {
    use kube::ResourceExt;
    use serde_json::json;

    use super::*;

    fn replan(cluster: &Cluster, objects: &[Secret]) -> Secrets {
        let live = |name: &str| objects.iter().find(|object| object.name_any() == name).cloned();
        plan(cluster, live, 1_800_000_000).unwrap()
    }

    #[test]
    fn tokens_that_someone_wrote_are_kept_and_missing_ones_are_made() {
        let cluster = Cluster::example(json!({"tls": {"enabled": true}}));
        let mut objects = replan(&cluster, &[]).objects;
        assert_eq!(replan(&cluster, &objects).objects, objects);
        let written = [("admin", "new\nold\n"), ("read", "")];
        objects[3].data = Some(written.map(|(key, text)| (key.to_owned(), ByteString(text.into()))).into());
        let tokens = decode(&replan(&cluster, &objects).objects[3]);
        assert_eq!((tokens["admin"].as_str(), tokens["write"].len(), tokens["read"].len()), ("new\nold\n", 48, 48));
    }

    #[test]
    fn the_zookeeper_secret_survives_the_loss_of_either_copy() {
        let cluster = Cluster::example(json!({}));
        let first = replan(&cluster, &[]);
        for kept in 0..2 {
            let original = zookeeper_secret(&first.objects[kept]).unwrap();
            for copy in &replan(&cluster, &first.objects[kept..=kept]).objects[..2] {
                assert_eq!(zookeeper_secret(copy).as_ref(), Some(&original));
            }
        }
    }

    #[test]
    fn a_secret_that_the_user_brings_is_not_made() {
        let spec = json!({"auth": {"secretName": "demo-auth"}, "tls": {"enabled": true, "secretName": "mine"}});
        let names: Vec<_> = replan(&Cluster::example(spec), &[]).objects.into_iter().map(|it| it.name_any()).collect();
        assert_eq!(names, ["demo-ca", "demo-peer"]);
    }
}

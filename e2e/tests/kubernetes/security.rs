//! Tokens, certificates, ACLs, network policies and the pods' settings.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use serde_json::{Value, json};
use tokio::time::{Instant, error::Elapsed, sleep_until};
use understudy_client::{Client, Routing};
use understudy_cluster::{
    Role,
    api::{Consistency, code},
    znode::path,
    zookeeper::Ensemble,
};
use understudy_e2e::{
    Endpoint, eventually,
    kubernetes::{Store, items},
};
use zookeeper_client::{Acls, CreateMode};

use crate::{
    backup::{a_backup_on_request_shows_in_the_status, to_a_new_claim},
    bed::{Bed, incarnations, single, step, with_bed},
    story::a_deleted_pod_is_replaced_and_returns,
};

const LIFETIME: Duration = Duration::from_secs(60);

#[tokio::test]
async fn credentials_are_required_and_change_without_a_restart() -> Result<()> {
    with_bed(async |bed| {
        let lifetime = format!("{}s", LIFETIME.as_secs());
        let https = &bed.store("https");
        let (tls, backup) = (json!({"enabled": true, "certificateLifetime": lifetime}), to_a_new_claim(bed).await?);
        bed.create(https, single(json!({"tls": tls, "backup": backup}))).await?;
        let store = &bed.demo(json!({"tls": {"certificateLifetime": lifetime}})).await?;
        https.ready().await?;
        let first_certificates_end = Instant::now() + LIFETIME;
        let (certificate, authority) = (store.secret("peer", "tls.crt").await?, &https.secret("tls", "ca.crt").await?);
        let members = (incarnations(store).await?, incarnations(https).await?);

        step!(each_token_gives_its_own_rights(store));
        step!(a_token_rotates_without_a_failed_request(store));
        let load = store.load(Consistency::Quorum).await?;
        step!(the_client_port_speaks_only_https(https, authority));
        step!(a_backup_on_request_shows_in_the_status(https, "over-https"));
        step!(the_peer_port_refuses_plain_http(store));
        step!(znodes_are_closed_without_the_clusters_secret(store));
        step!(policies_open_the_peer_port_only_to_members(store));
        step!(a_certificate_of_the_users_own_is_served(bed));
        step!(pods_take_the_users_settings_and_any_uid(bed));

        sleep_until(first_certificates_end).await;
        assert_ne!(store.secret("peer", "tls.crt").await?, certificate);
        assert_eq!((incarnations(store).await?, incarnations(https).await?), members);
        step!(the_client_port_speaks_only_https(https, authority));
        // The new pod shakes hands with members that started with certificates that have now expired.
        let victim = store.first(Role::Active).await?;
        step!(a_deleted_pod_is_replaced_and_returns(store, &victim.name));
        store.expect_unharmed(load).await
    })
    .await
}

async fn each_token_gives_its_own_rights(store: &Store) -> Result<()> {
    let anonymous = Endpoint::without_keep_alive(store.service().await?.address());
    let routes = [("GET", "/kv?limit=1"), ("DELETE", "/kv/key"), ("GET", "/admin/entries?limit=1")];
    for (method, path) in routes {
        anonymous.send(method, path, "").await?.error(code::UNAUTHORIZED)?;
        anonymous.with_token("wrong").send(method, path, "").await?.error(code::UNAUTHORIZED)?;
    }
    for (level, statuses) in [("read", [200, 403, 403]), ("write", [200, 200, 403]), ("admin", [200, 200, 200])] {
        let client = anonymous.with_token(&store.token(level).await?);
        for ((method, path), status) in routes.into_iter().zip(statuses) {
            client.send(method, path, "").await?.expect(status)?;
        }
    }
    for path in ["/healthz", "/readyz", "/metrics"] {
        anonymous.send("GET", path, "").await?.expect(200)?;
    }
    Ok(())
}

/// As docs/security.md describes it.
async fn a_token_rotates_without_a_failed_request(store: &Store) -> Result<()> {
    let (old, new) = (store.token("write").await?, "a-new-token-for-writers");
    let members = store.active_members().await?;
    let publish = async |tokens: &str, token: &str, status: u16| {
        store.kube.patch(&store.namespace, "secrets/demo-auth", json!({"stringData": {"write": tokens}})).await?;
        eventually(&format!("every member answers {status}"), async || {
            for member in &members {
                Endpoint::new(member.address())
                    .with_token(token)
                    .send("DELETE", "/kv/key", "")
                    .await?
                    .expect(status)?;
            }
            Ok(())
        })
        .await
    };
    let load = store.load(Consistency::Quorum).await?;
    publish(&format!("{old}\n{new}"), new, 200).await?;
    load.set_endpoints(vec![Endpoint::without_keep_alive(store.service_address().await?).with_token(new)]);
    load.advance(20).await?;
    publish(new, &old, 401).await?;
    store.expect_unharmed(load).await
}

async fn the_client_port_speaks_only_https(store: &Store, authority: &str) -> Result<()> {
    let (address, token) = (store.service_address().await?, store.token("write").await?);
    let put = async |authority: &str| {
        let client = Client::builder().endpoint(format!("https://{address}")).token(&token).ca_pem(authority);
        let client = client.tls_server_name(format!("{}.{}.svc", store.name, store.namespace));
        client.routing(Routing::EndpointFirst).timeout(Duration::from_secs(2)).build()?.put("key", &1).await?;
        anyhow::Ok(())
    };
    eventually("a put over HTTPS succeeds", async || put(authority).await).await?;
    let stranger = rcgen::generate_simple_self_signed(["stranger".to_owned()])?;
    ensure!(put(&stranger.cert.pem()).await.is_err(), "a client that trusts another authority got through");
    ensure!(Endpoint::new(&address).ready().await.is_err(), "plain HTTP is answered");
    Ok(())
}

async fn a_certificate_of_the_users_own_is_served(bed: &Bed) -> Result<()> {
    let store = bed.store("own");
    let own = rcgen::generate_simple_self_signed([format!("own.{}.svc", bed.namespace)])?;
    let files = json!({"tls.crt": own.cert.pem(), "tls.key": own.signing_key.serialize_pem()});
    let secret = json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "mine"}, "stringData": files});
    bed.kube.apply(&bed.namespace, &secret).await?;
    bed.create(&store, single(json!({"tls": {"enabled": true, "secretName": "mine"}}))).await?;
    store.ready().await?;
    the_client_port_speaks_only_https(&store, &own.cert.pem()).await?;
    store.kubectl("delete kvc own").await.map(drop)
}

async fn the_peer_port_refuses_plain_http(store: &Store) -> Result<()> {
    let pod = store.first(Role::Active).await?;
    let entry = json!([{"op": "PUT", "key": "plain", "value": 1, "timestamp": 1, "nodeId": "other", "seq": 1}]);
    let peer = Endpoint::new(store.kube.reach(&pod.address, 8081).await?).with_timeout(Duration::from_secs(10));
    // Where policies are enforced, the request would be dropped before the member could refuse it.
    let policy = json!({
        "apiVersion": "networking.k8s.io/v1",
        "kind": "NetworkPolicy",
        "metadata": {"name": "open-peer-port"},
        "spec": {
            "podSelector": {"matchLabels": {"statefulset.kubernetes.io/pod-name": pod.name}},
            "ingress": [{"ports": [{"port": 8081}]}],
        },
    });
    store.kube.apply(&store.namespace, &policy).await?;
    let answer = eventually("the request reaches the peer port", async || {
        match peer.send("POST", "/sync", entry.to_string()).await {
            Err(error) if error.is::<Elapsed>() => Err(error),
            answer => Ok(answer.ok()),
        }
    })
    .await?;
    store.kube.delete(&store.namespace, "networkpolicies/open-peer-port").await?;
    if let Some(reply) = answer {
        bail!("{reply}");
    }
    assert_eq!(store.member(&pod).await?.get("plain").await?, None);
    Ok(())
}

async fn znodes_are_closed_without_the_clusters_secret(store: &Store) -> Result<()> {
    let ours = store.zookeeper().await?;
    ensure!(ours.connect().await?.get(path::LAYOUT).await?.is_some());
    let anonymous = zookeeper_client::Client::connect(&ours.hosts).await?;
    let options = CreateMode::Persistent.with_acls(Acls::anyone_all());
    let at = |path: &str| format!("{}{path}", ours.root);
    let refusals = [
        anonymous.create(&at("/promote/demo-standby-0"), b"{}", &options).await.err(),
        anonymous.create(&at("/members/other"), b"{}", &options).await.err(),
        anonymous.set_data(&at(path::LAYOUT), b"{}", None).await.err(),
        anonymous.get_data(&at(path::LAYOUT)).await.err(),
        anonymous.delete(&at(path::LAYOUT), None).await.err(),
    ];
    ensure!(refusals.iter().all(|it| *it == Some(zookeeper_client::Error::NoAuth)), "{refusals:?}");
    Ok(())
}

/// The sandbox does not enforce policies, so this reads what the API server stored.
async fn policies_open_the_peer_port_only_to_members(store: &Store) -> Result<()> {
    let policy = store.get("networkpolicies/demo").await?["spec"].take();
    let selected = async |selector: &Value| {
        let labels = selector["matchLabels"].as_object().into_iter().flatten();
        let labels: Vec<_> =
            labels.map(|(name, value)| format!("{name}={}", value.as_str().unwrap_or_default())).collect();
        let pods = store.kube.pods(&store.namespace, &labels.join(",")).await?;
        anyhow::Ok(pods.into_iter().map(|pod| pod.name).collect::<Vec<_>>())
    };
    let members = ["demo-0", "demo-1", "demo-2", "demo-standby-0"];
    assert_eq!(selected(&policy["podSelector"]).await?, members);
    let opens_peer_port =
        |rule: &&Value| rule["ports"].as_array().is_none_or(|it| it.iter().any(|it| it["port"] == 8081));
    let rules: Vec<_> = items(&policy["ingress"]).iter().filter(opens_peer_port).collect();
    ensure!(rules.len() == 1 && items(&rules[0]["from"]).len() == 1, "{policy}");
    assert_eq!(selected(&rules[0]["from"][0]["podSelector"]).await?, members);
    Ok(())
}

async fn pods_take_the_users_settings_and_any_uid(bed: &Bed) -> Result<()> {
    let (store, uid) = (bed.store("custom"), 1_000_680_000);
    let toleration = json!({"key": "dedicated", "operator": "Exists"});
    let linux = json!({"key": "kubernetes.io/os", "operator": "In", "values": ["linux"]});
    let affinity = json!({"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [{"matchExpressions": [linux]}]}});
    let class = json!({"apiVersion": "scheduling.k8s.io/v1", "kind": "PriorityClass", "metadata": {"name": "understudy-e2e"}, "value": 0});
    bed.kube.apply(&bed.namespace, &class).await?;
    let spec = json!({
        "zookeeper": {"replicas": 1},
        "imagePullSecrets": [{"name": "registry"}],
        "service": {"type": "NodePort", "annotations": {"team": "a"}},
        "pod": {
            "labels": {"team": "a"},
            "annotations": {"note": "b"},
            "tolerations": [toleration],
            "affinity": {"nodeAffinity": affinity},
            "priorityClassName": "understudy-e2e",
            "securityContext": {"runAsUser": uid, "runAsGroup": 0, "fsGroup": uid},
        },
    });
    store.apply(single(spec)).await?;
    store.ready().await?;
    store.service().await?.put("key", 1).await?;
    for pod in [store.pod("custom-0").await?, store.pod("custom-zookeeper-0").await?] {
        let spec = &pod.json["spec"];
        assert_eq!((pod.label("team"), pod.annotation("note")), ("a", "b"));
        assert_eq!((&spec["tolerations"][0], &spec["affinity"]["nodeAffinity"]), (&toleration, &affinity));
        assert_eq!([&spec["priorityClassName"], &spec["imagePullSecrets"][0]["name"]], ["understudy-e2e", "registry"]);
        assert_eq!(spec["securityContext"]["runAsUser"], uid);
        assert_eq!(pod.container()["securityContext"]["readOnlyRootFilesystem"], true);
    }
    let service = store.get("services/custom").await?;
    assert_eq!([&service["spec"]["type"], &service["metadata"]["annotations"]["team"]], ["NodePort", "a"]);
    store.kubectl("delete kvc/custom priorityclass/understudy-e2e").await.map(drop)
}

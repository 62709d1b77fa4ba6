//! One `KvCluster`, seen from outside.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};
use understudy_cluster::{
    Layout, Role,
    api::Consistency,
    znode::path,
    zookeeper::{Config, Ensemble},
};

use super::{Kube, Operator, PATIENCE, Pod, items, text};
use crate::{Endpoint, Load, Reply, Workload, eventually, wait::within, zookeeper::mode};

const CLIENT_PORT: u16 = 8080;
const TAKEOVER_POLL: Duration = Duration::from_millis(5);

#[derive(Clone)]
pub struct Store {
    pub kube: Arc<Kube>,
    pub namespace: String,
    pub name: String,
}

impl Store {
    pub fn at(kube: &Arc<Kube>, namespace: &str, name: &str) -> Self {
        Self { kube: kube.clone(), namespace: namespace.into(), name: name.into() }
    }

    pub fn manifest(&self, spec: Value) -> Value {
        json!({"apiVersion": "understudy.dev/v1alpha1", "kind": "KvCluster", "metadata": {"name": self.name}, "spec": spec})
    }

    pub async fn apply(&self, spec: Value) -> Result<()> {
        self.kube.apply(&self.namespace, &self.manifest(spec)).await
    }

    /// Merges `spec` into the present one.
    pub async fn change(&self, spec: Value) -> Result<()> {
        self.kube.patch(&self.namespace, &format!("kvclusters/{}", self.name), json!({"spec": spec})).await.map(drop)
    }

    /// `kubectl` in its namespace.
    pub async fn kubectl(&self, line: &str) -> Result<String> {
        self.kube.kubectl(&format!("--namespace {} {line}", self.namespace)).await
    }

    /// Keeps every machine but `node` cordoned while `action` runs, so that new pods land there.
    pub async fn scheduling_only_on<T>(&self, node: &str, action: impl Future<Output = Result<T>>) -> Result<T> {
        let others = format!("--selector kubernetes.io/hostname!={node}");
        self.kubectl(&format!("cordon {others}")).await?;
        let outcome = action.await;
        self.kubectl(&format!("uncordon {others}")).await?;
        outcome
    }

    /// An object of its namespace, as `plural/name`.
    pub async fn get(&self, object: &str) -> Result<Value> {
        self.kube.get(&self.namespace, object).await
    }

    pub async fn resource(&self) -> Result<Value> {
        self.get(&format!("kvclusters/{}", self.name)).await
    }

    /// Fails while it describes an older spec.
    pub async fn status(&self) -> Result<Value> {
        let mut resource = self.resource().await?;
        let generation = &resource["metadata"]["generation"];
        ensure!(resource["status"]["observedGeneration"] == *generation, "no status for generation {generation}");
        Ok(resource["status"].take())
    }

    /// Waits until a condition has this reason, and returns its message. One that is true has its type as its reason.
    pub async fn reports(&self, condition: &str, reason: &str) -> Result<String> {
        within(PATIENCE, &format!("{condition} of {} has the reason {reason}", self.name), async || {
            let status = self.status().await?;
            let found =
                items(&status["conditions"]).iter().find(|it| it["type"] == condition).context("it is absent")?;
            ensure!(found["reason"] == reason, "it is {found}");
            Ok(text(&found["message"]).into())
        })
        .await
    }

    /// Waits for an event of this reason in its namespace, and returns its message.
    pub async fn has_event(&self, reason: &str) -> Result<String> {
        within(PATIENCE, &format!("there is an event {reason}"), async || {
            let events = self.kube.list(&self.namespace, "events", "").await?;
            let event = events.iter().find(|event| event["reason"] == reason).context("there is none")?;
            Ok(text(&event["message"]).into())
        })
        .await
    }

    pub async fn ready(&self) -> Result<Value> {
        within(PATIENCE, &format!("{} is Ready", self.name), async || self.check_ready().await).await
    }

    /// Also looks at the pods, since the status may be from before what the caller did to them.
    pub async fn check_ready(&self) -> Result<Value> {
        let status = self.status().await?;
        ensure!(status["phase"] == "Ready", "{}: {}", status["phase"], status["conditions"][0]["message"]);
        let (members, servers) = (self.pods("store").await?, self.pods("zookeeper").await?);
        ensure!(members.len() == items(&status["members"]).len(), "there are {} members' pods", members.len());
        for pod in members.iter().chain(&servers) {
            ensure!(pod.ready, "{} is not ready", pod.name);
        }
        Ok(status)
    }

    /// `component` is `store`, `zookeeper`, `backup` or `restore`.
    pub async fn pods(&self, component: &str) -> Result<Vec<Pod>> {
        let selector = format!("understudy.dev/cluster={},app.kubernetes.io/component={component}", self.name);
        self.kube.pods(&self.namespace, &selector).await
    }

    pub async fn pod(&self, name: &str) -> Result<Pod> {
        self.get(&format!("pods/{name}")).await.map(Pod::from)
    }

    pub async fn with_role(&self, role: Role) -> Result<Vec<Pod>> {
        let mut pods = self.pods("store").await?;
        pods.retain(|pod| pod.label("understudy.dev/role") == role.as_str());
        Ok(pods)
    }

    pub async fn first(&self, role: Role) -> Result<Pod> {
        self.with_role(role).await?.into_iter().next().with_context(|| format!("no pod is {}", role.as_str()))
    }

    /// Waits until the pod has been made again, or its container has restarted, and it is ready.
    pub async fn returned(&self, old: &Pod) -> Result<Pod> {
        within(PATIENCE, &format!("{} is back", old.name), async || {
            let pod = self.pod(&old.name).await?;
            ensure!(pod.uid != old.uid || pod.restarts > old.restarts, "it has not restarted");
            ensure!(pod.ready, "it is not ready");
            Ok(pod)
        })
        .await
    }

    /// Asks as a drain does. The answer is 201, or 429 if a budget forbids it.
    pub async fn evict(&self, pod: &str) -> Result<Reply> {
        let eviction = json!({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}});
        let path = format!("/api/v1/namespaces/{}/pods/{pod}/eviction", self.namespace);
        self.kube.api.with_header("content-type", "application/json").send("POST", &path, eviction.to_string()).await
    }

    /// One key of the Secret `<name>-<part>`.
    pub async fn secret(&self, part: &str, key: &str) -> Result<String> {
        let secret = self.get(&format!("secrets/{}-{part}", self.name)).await?;
        let encoded = secret["data"][key].as_str().with_context(|| format!("the Secret has no {key}"))?;
        Ok(String::from_utf8(BASE64_STANDARD.decode(encoded)?)?)
    }

    pub async fn token(&self, level: &str) -> Result<String> {
        Ok(self.secret("auth", level).await?.lines().next().unwrap_or_default().into())
    }

    pub async fn service_address(&self) -> Result<String> {
        let service = self.get(&format!("services/{}", self.name)).await?;
        self.kube.reach(text(&service["spec"]["clusterIP"]), CLIENT_PORT).await
    }

    /// The Service with the `write` token, once kube-proxy has caught up with it.
    pub async fn service(&self) -> Result<Endpoint> {
        let endpoint = Endpoint::without_keep_alive(self.service_address().await?);
        let probe = endpoint.with_timeout(Duration::from_secs(2));
        eventually("the Service answers", async || probe.ready().await).await?;
        Ok(endpoint.with_token(&self.token("write").await?))
    }

    /// One member, with the `write` token.
    pub async fn member(&self, pod: &Pod) -> Result<Endpoint> {
        Ok(Endpoint::new(self.kube.reach(&pod.address, CLIENT_PORT).await?).with_token(&self.token("write").await?))
    }

    pub async fn active_members(&self) -> Result<Vec<Endpoint>> {
        let mut endpoints = Vec::new();
        for pod in self.with_role(Role::Active).await? {
            endpoints.push(self.member(&pod).await?);
        }
        Ok(endpoints)
    }

    /// A load through the Service in which no request is tried twice.
    pub async fn load(&self, level: Consistency) -> Result<Load> {
        let workload = Workload { clients: 2, pause: Duration::from_millis(40), ..Workload::at(level) };
        let load = workload.start(vec![self.service().await?]);
        load.advance(20).await?;
        Ok(load)
    }

    /// Ends a load, and fails if a request failed or an active member lacks an acknowledged write.
    pub async fn expect_unharmed(&self, load: Load) -> Result<()> {
        load.advance(20).await?;
        let recording = load.stop().await;
        recording.expect_no_failures()?;
        recording.verify(&self.active_members().await?).await
    }

    /// The time from the start of `fault` until `standby` is active with its own whole copy.
    pub async fn time_takeover(&self, standby: &Pod, fault: impl AsyncFnOnce() -> Result<()>) -> Result<Duration> {
        let endpoint = self.member(standby).await?;
        endpoint.cluster().await?;
        let began = Instant::now();
        let has_taken_over = async {
            loop {
                let seen = endpoint.cluster().await?;
                if seen.settled
                    && seen.members.iter().any(|it| it.id.as_str() == standby.name && it.role == Role::Active)
                {
                    return anyhow::Ok(began.elapsed());
                }
                sleep(TAKEOVER_POLL).await;
            }
        };
        let watched = async { timeout(PATIENCE, has_taken_over).await.context("the standby did not take over")? };
        Ok(tokio::try_join!(fault(), watched)?.1)
    }

    /// Waits until all three servers of its own ensemble serve.
    pub async fn zookeeper_leader(&self) -> Result<Pod> {
        eventually("the ensemble has one leader and two followers", async || {
            let mut servers = Vec::new();
            for server in self.pods("zookeeper").await? {
                servers.push((mode(self.kube.reach(&server.address, 2181).await?).await?, server));
            }
            servers.sort_by(|left, right| left.0.cmp(&right.0));
            let modes: Vec<_> = servers.iter().map(|(mode, _)| mode.as_str()).collect();
            ensure!(modes == ["follower", "follower", "leader"], "{modes:?}");
            Ok(servers.remove(2).1)
        })
        .await
    }

    /// How the operator reaches its znodes: on its own ensemble, or else on the shared one.
    pub async fn zookeeper(&self) -> Result<Config> {
        let mut servers = self.pods("zookeeper").await?;
        if servers.is_empty() {
            servers = self.kube.pods(Operator::NAMESPACE, "app=zookeeper").await?;
        }
        let server = servers.iter().find(|pod| pod.ready).context("no ZooKeeper server is ready")?;
        Ok(Config {
            hosts: self.kube.reach(&server.address, 2181).await?,
            root: path::kubernetes_root(&self.namespace, &self.name, text(&self.resource().await?["metadata"]["uid"])),
            secret: Some(self.secret("ca", "zookeeper-secret").await?),
            session_timeout: Duration::from_secs(20),
        })
    }

    pub async fn znode<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        eventually(&format!("ZooKeeper has {path}"), async || {
            let session = self.zookeeper().await?.connect().await?;
            Ok(session.read(path).await?.context("there is no such znode")?.0)
        })
        .await
    }

    pub async fn layout(&self) -> Result<Layout> {
        self.znode(path::LAYOUT).await
    }
}

//! The Helm release of the operator, and a ZooKeeper for clusters to share.

use std::{path::Path, sync::Arc};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::{Kube, PATIENCE, Pod, text};
use crate::{scratch::files_in, wait::within};

pub const ZOOKEEPER_IMAGE: &str = "docker.io/library/zookeeper:3.9";
const ZOOKEEPER: &str = "printf 'dataDir=/tmp/data\\nclientPort=2181\\ntickTime=500\\nmaxSessionTimeout=60000
maxClientCnxns=0\\npreAllocSize=4096\\nadmin.enableServer=false\\n' >/tmp/zoo.cfg
exec zkServer.sh start-foreground /tmp/zoo.cfg";

/// The image of this checkout's programs, and the chart's default.
pub const IMAGE: &str = concat!("understudy:", env!("CARGO_PKG_VERSION"));

#[derive(Clone)]
pub struct Operator {
    kube: Arc<Kube>,
}

impl Operator {
    pub const NAMESPACE: &str = "understudy-lab";

    /// Installs the chart as it is released, or upgrades it to its defaults and these `--set` values.
    pub async fn install(kube: &Arc<Kube>, values: &[&str]) -> Result<Self> {
        let folder = kube.scratch.path("package");
        kube.helm(&format!("package charts/understudy --destination {}", folder.display())).await?;
        Self::install_chart(kube, &files_in(&folder).pop().context("helm packaged nothing")?, values).await
    }

    pub async fn install_chart(kube: &Arc<Kube>, package: &Path, values: &[&str]) -> Result<Self> {
        let namespace = Self::NAMESPACE;
        if !kube.exists("", &format!("namespaces/{namespace}")).await? {
            Self::make_namespace(kube, namespace, json!({})).await?;
        }
        let values: String = values.iter().map(|value| format!(" --set {value}")).collect();
        kube.helm(&format!(
            "upgrade --install understudy {} --namespace {namespace} --reset-values --wait --history-max 2{values}",
            package.display()
        ))
        .await?;
        let operator = Self { kube: kube.clone() };
        operator.acting().await?;
        Ok(operator)
    }

    /// One that admits only pods of the `restricted` security level.
    pub async fn make_namespace(kube: &Kube, name: &str, mut labels: Value) -> Result<()> {
        labels["pod-security.kubernetes.io/enforce"] = "restricted".into();
        let namespace = json!({"metadata": {"name": name, "labels": labels}});
        let api = kube.api.with_header("content-type", "application/json");
        api.send("POST", "/api/v1/namespaces", namespace.to_string()).await?.expect(201).map(drop)
    }

    pub async fn uninstall(&self) -> Result<()> {
        self.kube.helm(&format!("uninstall understudy --namespace {} --wait", Self::NAMESPACE)).await?;
        within(PATIENCE, "the operator's pods are gone", async || {
            ensure!(self.pods().await?.is_empty());
            Ok(())
        })
        .await
    }

    pub async fn pods(&self) -> Result<Vec<Pod>> {
        self.kube
            .pods(Self::NAMESPACE, "app.kubernetes.io/instance=understudy,app.kubernetes.io/component=operator")
            .await
    }

    /// Waits until the replicas of an earlier release are gone, and returns the one that holds the Lease.
    pub async fn acting(&self) -> Result<Pod> {
        within(PATIENCE, "a replica of the operator holds the Lease", async || {
            let (holder, pods) = (self.lease_holder().await?, self.pods().await?);
            ensure!(pods.iter().all(|pod| pod.ready), "a replica is starting or ending");
            pods.into_iter().find(|pod| pod.name == holder).with_context(|| format!("{holder:?} holds it"))
        })
        .await
    }

    pub async fn lease_holder(&self) -> Result<String> {
        Ok(text(&self.kube.get(Self::NAMESPACE, "leases/understudy").await?["spec"]["holderIdentity"]).into())
    }

    /// Starts one server unless it is there, and returns what to write in `zookeeper.external`.
    pub async fn shared_zookeeper(&self) -> Result<String> {
        let (kube, namespace) = (&self.kube, Self::NAMESPACE);
        if !kube.exists(namespace, "services/zookeeper").await? {
            let labels = json!({"app": "zookeeper"});
            let mut template = Self::plain_pod(json!({
                "name": "zookeeper",
                "image": ZOOKEEPER_IMAGE,
                "command": ["bash", "-c", ZOOKEEPER],
                "env": [{"name": "JVMFLAGS", "value": "-Xmx256m -XX:+UseSerialGC -XX:TieredStopAtLevel=1"}],
                "readinessProbe": {"tcpSocket": {"port": 2181}, "periodSeconds": 2, "timeoutSeconds": 10},
            }));
            template["metadata"] = json!({"labels": labels});
            let object = |version: &str, kind: &str, spec: Value| json!({"apiVersion": version, "kind": kind, "metadata": {"name": "zookeeper"}, "spec": spec});
            let objects = [
                object("apps/v1", "Deployment", json!({"selector": {"matchLabels": labels}, "template": template})),
                object("v1", "Service", json!({"selector": labels, "ports": [{"port": 2181}]})),
            ];
            kube.apply(namespace, &json!({"apiVersion": "v1", "kind": "List", "items": objects})).await?;
        }
        Ok(format!("zookeeper.{namespace}.svc:2181"))
    }

    /// The spec of a pod with one container that passes the `restricted` level.
    pub fn plain_pod(mut container: Value) -> Value {
        container["securityContext"] = json!({"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}});
        let user = json!({"runAsNonRoot": true, "runAsUser": 1000, "seccompProfile": {"type": "RuntimeDefault"}});
        json!({"spec": {"securityContext": user, "terminationGracePeriodSeconds": 1, "containers": [container]}})
    }
}

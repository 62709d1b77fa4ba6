//! What a `KvCluster`, its Secrets and its pods say about how to reach it.

use anyhow::{Context, Result};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;

use crate::kubectl::Kubectl;

pub struct Cluster<'a> {
    pub kubectl: &'a Kubectl,
    name: &'a str,
    resource: Value,
}

impl<'a> Cluster<'a> {
    pub async fn find(kubectl: &'a Kubectl, name: &'a str) -> Result<Self> {
        let resource = kubectl.get(&[&format!("kvclusters.understudy.dev/{name}")]).await;
        Ok(Self { kubectl, name, resource: resource.with_context(|| format!("cannot read the KvCluster {name}"))? })
    }

    pub fn scheme(&self) -> &'static str {
        if self.secret_name("tls", false).is_some() { "https" } else { "http" }
    }

    /// The name that its certificate must carry.
    pub fn service_host(&self) -> String {
        format!("{}.{}.svc", self.name, self.resource["metadata"]["namespace"].as_str().unwrap_or_default())
    }

    /// The first of these levels that the Secret has a token for. While one is rotated there are two, one a line.
    pub async fn token(&self, levels: &[&str]) -> Result<Option<String>> {
        let Some(name) = self.secret_name("auth", true) else { return Ok(None) };
        let secret = self.secret(&name).await.context("cannot read the cluster's token; give one with --token-file")?;
        let first_line = |text: String| text.lines().map(str::trim).find(|line| !line.is_empty()).map(String::from);
        Ok(levels.iter().find_map(|level| first_line(field(&secret, level)?)))
    }

    pub async fn authority(&self) -> Result<Option<String>> {
        let Some(name) = self.secret_name("tls", false) else { return Ok(None) };
        let secret = self.secret(&name).await.context("cannot read the cluster's CA; give it with --ca-file")?;
        Ok(field(&secret, "ca.crt"))
    }

    pub async fn best_pod(&self) -> Result<String> {
        let selector = format!("--selector=understudy.dev/cluster={},app.kubernetes.io/component=store", self.name);
        best_pod(&self.kubectl.get(&["pods", &selector]).await?).with_context(|| {
            let phase = self.resource["status"]["phase"].as_str().unwrap_or("unknown");
            format!("no member of {0} is running (its phase is {phase}); see `kubectl describe kvc {0}`", self.name)
        })
    }

    /// `None` if that section of the spec is not enabled.
    fn secret_name(&self, section: &str, is_enabled_by_default: bool) -> Option<String> {
        let settings = &self.resource["spec"][section];
        let name = settings["secretName"].as_str().map_or_else(|| format!("{}-{section}", self.name), String::from);
        settings["enabled"].as_bool().unwrap_or(is_enabled_by_default).then_some(name)
    }

    async fn secret(&self, name: &str) -> Result<Value> {
        self.kubectl.get(&[&format!("secrets/{name}")]).await
    }
}

fn field(secret: &Value, key: &str) -> Option<String> {
    String::from_utf8(BASE64_STANDARD.decode(secret["data"][key].as_str()?).ok()?).ok()
}

/// A ready active member if there is one. Any other that runs can still answer `status`.
fn best_pod(pods: &Value) -> Option<String> {
    let running = pods["items"].as_array()?.iter().filter(|pod| pod["status"]["phase"] == "Running");
    let best = running.min_by_key(|pod| {
        let mut conditions = pod["status"]["conditions"].as_array().into_iter().flatten();
        let is_ready = conditions.any(|condition| condition["type"] == "Ready" && condition["status"] == "True");
        let is_leaving = !pod["metadata"]["deletionTimestamp"].is_null();
        (is_leaving, !is_ready, pod["metadata"]["labels"]["understudy.dev/role"] != "active")
    })?;
    best["metadata"]["name"].as_str().map(String::from)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_ready_active_pod_is_preferred_and_any_running_one_will_do() {
        let pod = |name: &str, role: &str, phase: &str, ready: &str| {
            let deleted = (name == "deleted").then_some("2030-01-01T00:00:00Z");
            json!({
                "metadata": {"name": name, "labels": {"understudy.dev/role": role}, "deletionTimestamp": deleted},
                "status": {"phase": phase, "conditions": [{"type": "Ready", "status": ready}]},
            })
        };
        let mut pods = vec![
            pod("pending", "active", "Pending", "False"),
            pod("deleted", "active", "Running", "True"),
            pod("unready", "active", "Running", "False"),
            pod("standby", "standby", "Running", "True"),
            pod("serving", "active", "Running", "True"),
        ];
        for expected in [Some("serving"), Some("standby"), Some("unready"), Some("deleted"), None] {
            assert_eq!(best_pod(&json!({"items": pods})).as_deref(), expected);
            pods.pop();
        }
    }
}

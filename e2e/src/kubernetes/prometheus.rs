//! A Prometheus on this machine that scrapes the cluster's pods, by their annotations.

use std::{fs, sync::Arc};

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use super::{Kube, Operator, in_checkout, items, text};
use crate::{Endpoint, eventually, http::escape, port::Port, process::Process};

pub struct Prometheus {
    kube: Arc<Kube>,
    api: Endpoint,
    _process: Process,
}

impl Prometheus {
    pub async fn start(kube: &Arc<Kube>) -> Result<Self> {
        let (scratch, port) = (&kube.scratch, Port::reserve()?);
        let discovery = json!({"files": [scratch.path("targets.json")], "refresh_interval": "1s"});
        let configuration = json!({
            "global": {"scrape_interval": "2s", "evaluation_interval": "5s"},
            "rule_files": [in_checkout("charts/understudy/files/alerts.yaml")],
            "scrape_configs": [{"job_name": "pods", "file_sd_configs": [discovery]}],
        });
        fs::write(scratch.path("prometheus.yaml"), configuration.to_string())?;
        let process = Process::new("prometheus".into(), [""; 0], scratch.log("prometheus"));
        process.set("--config.file", scratch.path("prometheus.yaml").display());
        process.set("--storage.tsdb.path", scratch.path("prometheus").display()).set("--web.listen-address", &port);
        let api = Endpoint::new(&port);
        process.spawn_until(async || api.send("GET", "/-/ready", "").await?.expect(200).map(drop)).await?;
        Ok(Self { kube: kube.clone(), api, _process: process })
    }

    /// Stands in for Kubernetes discovery, which Debian's build lacks: makes targets of the operator and the annotated
    /// pods of `namespace`, and waits until each has been scraped. Returns their names and addresses.
    pub async fn scrape(&self, namespace: &str) -> Result<Vec<(String, String)>> {
        let (mut groups, mut targets) = (Vec::new(), Vec::new());
        for namespace in [Operator::NAMESPACE, namespace] {
            let pods = self.kube.pods(namespace, "").await?;
            for pod in pods.iter().filter(|pod| pod.ready && pod.annotation("prometheus.io/scrape") == "true") {
                let address = self.kube.reach(&pod.address, pod.annotation("prometheus.io/port").parse()?).await?;
                let labels = json!({
                    "__metrics_path__": pod.annotation("prometheus.io/path"),
                    "namespace": namespace,
                    "pod": pod.name,
                    "understudy_dev_cluster": pod.label("understudy.dev/cluster"),
                });
                groups.push(json!({"targets": [address], "labels": labels}));
                targets.push((pod.name.clone(), address));
            }
        }
        let draft = self.kube.scratch.path("targets.draft");
        fs::write(&draft, json!(groups).to_string())?;
        fs::rename(draft, self.kube.scratch.path("targets.json"))?;
        for (pod, address) in &targets {
            self.shows(&format!(r#"up{{pod="{pod}", instance="{address}"}} == 1"#)).await?;
        }
        Ok(targets)
    }

    /// Waits until the query has a result that is a number, and returns the first.
    pub async fn shows(&self, query: &str) -> Result<f64> {
        eventually(&format!("Prometheus has data for {query}"), async || {
            let answer: Value = self.api.fetch(&format!("/api/v1/query?query={}", escape(query))).await?;
            let values = items(&answer["data"]["result"]).iter().map(|sample| text(&sample["value"][1]).parse());
            let numbers: Vec<f64> = values.flatten().filter(|value: &f64| value.is_finite()).collect();
            ensure!(!numbers.is_empty(), "it answered {answer}");
            Ok(numbers[0])
        })
        .await
    }
}

//! Metrics, alerts and the dashboard. The story runs the steps that need a cluster.

use std::fs;

use anyhow::{Result, ensure};
use serde_json::Value;
use understudy_e2e::{
    Endpoint,
    kubernetes::{Prometheus, Store, in_checkout, items, run, text},
};

#[tokio::test]
async fn the_alert_rules_pass_their_tests() -> Result<()> {
    run("promtool", &["test", "rules", "charts/alerts-test.yaml"], "").await.map(drop)
}

pub async fn prometheus_shows_the_failovers(store: &Store, prometheus: &Prometheus, count: u32) -> Result<()> {
    let scraped = prometheus.scrape(&store.namespace).await?;
    assert_eq!(scraped.len(), 6, "four members and two replicas of the operator: {scraped:?}");
    let ours = format!(r#"{{kvcluster_namespace="{}"}}"#, store.namespace);
    prometheus.shows(&format!("sum(understudy_operator_failovers_total{ours}) == {count}")).await?;
    prometheus.shows(&format!("understudy_operator_failover_duration_seconds_count{ours} == {count}")).await?;
    for pod in store.pods("store").await? {
        let active = u8::from(pod.label("understudy.dev/role") == "active");
        prometheus.shows(&format!(r#"understudy_active{{pod="{}"}} == {active}"#, pod.name)).await?;
    }
    Ok(())
}

pub async fn the_dashboard_and_alerts_find_data(store: &Store, prometheus: &Prometheus) -> Result<()> {
    let dashboard: Value = serde_json::from_slice(&fs::read(in_checkout("charts/understudy/files/dashboard.json"))?)?;
    let targets = items(&dashboard["panels"]).iter().flat_map(|panel| items(&panel["targets"]));
    let queries: Vec<_> = targets.map(|target| text(&target["expr"])).collect();
    assert_eq!(queries.len(), dashboard.to_string().matches(r#""expr""#).count());
    for query in queries {
        let query = query.replace("$namespace", &store.namespace).replace("$cluster", &store.name);
        prometheus.shows(&query.replace("$__rate_interval", "15m").replace("$__range", "15m")).await?;
    }
    // The rules' own tests make their series up, so a misspelt name would pass there.
    let rules = fs::read_to_string(in_checkout("charts/understudy/files/alerts.yaml"))?;
    let words = rules.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
    for metric in words.filter(|word| word.starts_with("understudy_") && *word != "understudy_dev_cluster") {
        prometheus.shows(metric).await?;
    }
    Ok(())
}

pub async fn metrics_follow_the_naming_rules(store: &Store, prometheus: &Prometheus) -> Result<()> {
    for (pod, address) in prometheus.scrape(&store.namespace).await? {
        let metrics = Endpoint::new(address).send("GET", "/metrics", "").await?.expect(200)?.text();
        run("promtool", &["check", "metrics"], &metrics).await?;
        ensure!(!metrics.contains("load/") && !metrics.contains("greeting"), "{pod} reveals a key:\n{metrics}");
    }
    Ok(())
}

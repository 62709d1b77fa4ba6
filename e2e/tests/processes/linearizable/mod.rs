//! Linearizable operations: conditions, increments and locks.

mod api;
mod client;
mod faults;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use understudy_e2e::{Cluster, Endpoint, Reply};

async fn increment(node: &Endpoint, path: &str, amount: impl Into<Value>) -> Result<Reply> {
    node.send("POST", &format!("/kv/{path}"), json!({"increment": amount.into()}).to_string()).await
}

async fn put_if(node: &Endpoint, key: &str, (name, condition): (&str, &str), value: impl Into<Value>) -> Result<Reply> {
    let body = json!({"value": value.into()}).to_string();
    node.with_header(name, condition).send("PUT", &format!("/kv/{key}"), body).await
}

async fn read(node: &Endpoint, key: &str) -> Result<Reply> {
    node.send("GET", &format!("/kv/{key}?consistency=linearizable"), "").await
}

/// That all members together have begun since they started.
async fn rounds(cluster: &Cluster) -> Result<f64> {
    let mut sum = 0.0;
    for node in cluster.nodes() {
        sum += node.metric("linearizable_rounds_total").await?;
    }
    Ok(sum)
}

/// Of an answer that must be a 200, and have it in its body and as its `ETag`.
fn version_in(reply: &Reply) -> Result<String> {
    let version = reply.ok::<Value>()?["version"].as_str().context("no version")?.to_owned();
    assert_eq!(reply.header("etag"), Some(&*format!("\"{version}\"")));
    Ok(version)
}

const ABSENT: (&str, &str) = ("if-none-match", "*");

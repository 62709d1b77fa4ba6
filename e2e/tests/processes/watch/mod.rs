//! Watches: their events, resuming them, their limits, and the client's.

mod client;
mod events;
mod limits;
mod resuming;

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use understudy_cluster::{api::Consistency, process::unix_millis};
use understudy_e2e::{Endpoint, eventually};

/// What a test has written, and so what a mirror must come to.
#[derive(Default)]
struct Expected(BTreeMap<String, Value>);

impl Expected {
    /// Puts `value` under `w/` and each number, or without one deletes those keys.
    async fn write(&mut self, node: &Endpoint, numbers: std::ops::Range<usize>, value: Option<Value>) -> Result<()> {
        let keys: Vec<_> = numbers.map(|number| format!("w/{number}")).collect();
        let operation = |key| match &value {
            Some(value) => json!({"op": "PUT", "key": key, "value": value}),
            None => json!({"op": "DELETE", "key": key}),
        };
        for keys in keys.chunks(1000) {
            let answer: Value =
                node.at(Consistency::Quorum).post("/batch", keys.iter().map(operation).collect()).await?;
            ensure!(
                answer["results"].as_array().context("no results")?.iter().all(|it| it["status"] == 200),
                "{answer}"
            );
        }
        for key in keys {
            match &value {
                Some(value) => self.0.insert(key, value.clone()),
                None => self.0.remove(&key),
            };
        }
        Ok(())
    }
}

/// Waits until all that has been written is stable, as `node` knows. A write elsewhere keeps that from taking long.
async fn all_is_stable(node: &Endpoint) -> Result<()> {
    let now_seconds = unix_millis() / 1000;
    eventually("the stable time has passed the writes", async || {
        node.put("elsewhere", 0).await?;
        ensure!(node.metric("stable_time_seconds").await? > now_seconds as f64);
        Ok(())
    })
    .await
}

//! What a load's clients were told, and the checks of that against the cluster.

use std::{collections::BTreeSet, time::Duration};

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use tokio::time::Instant;
use understudy_cluster::api::{BatchReply, Consistency, MAX_BATCH_OPERATIONS};

use crate::{
    Endpoint, eventually,
    history::{History, Outcome, Read, ReadLevel},
};

const VIOLATIONS_SHOWN: usize = 5;

#[derive(Clone)]
pub struct Recording {
    pub history: History,
    pub succeeded: usize,
    /// What became of each request that failed.
    pub failures: Vec<String>,
    began: Instant,
    clock_skew: Duration,
}

pub(crate) fn as_text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), String::from)
}

impl Recording {
    pub(crate) fn new(clock_skew: Duration) -> Self {
        Self { history: History::default(), succeeded: 0, failures: Vec::new(), began: Instant::now(), clock_skew }
    }

    /// The clock of its history.
    pub(crate) fn now(&self) -> Duration {
        self.began.elapsed()
    }

    pub fn sent(&self) -> usize {
        self.succeeded + self.failures.len()
    }

    pub(crate) fn count(&mut self, result: Result<()>) {
        match result {
            Ok(()) => self.succeeded += 1,
            Err(error) => self.failures.push(format!("at {:.3?}: {error:#}", self.now())),
        }
    }

    pub fn expect_no_failures(&self) -> Result<()> {
        let (failed, first) = (self.failures.len(), &self.failures[..self.failures.len().min(VIOLATIONS_SHOWN)]);
        ensure!(failed == 0, "{failed} of {} requests failed, first: {first:#?}", self.sent());
        Ok(())
    }

    /// Checks the recorded reads, then waits until all `endpoints` agree on every key and no write is lost.
    pub async fn verify(&self, endpoints: &[Endpoint]) -> Result<()> {
        let acknowledged = self.history.writes.iter().any(|write| matches!(write.outcome, Outcome::Acknowledged(_)));
        ensure!(
            acknowledged && !endpoints.is_empty(),
            "nothing to verify; the last failure: {:?}",
            self.failures.last()
        );
        self.judge(&self.history)?;
        let keys: BTreeSet<_> = self.history.writes.iter().map(|write| write.key.as_str()).collect();
        let keys = Vec::from_iter(keys);
        eventually("the replicas agree and hold every acknowledged write", async || {
            let mut reads = Vec::new();
            for endpoint in endpoints {
                for keys in keys.chunks(MAX_BATCH_OPERATIONS) {
                    reads.extend(self.read_back(endpoint, keys).await?);
                }
            }
            self.judge(&History { writes: self.history.writes.clone(), reads })
        })
        .await
    }

    /// At `one`, since a quorum read would repair what it is meant to find.
    async fn read_back(&self, endpoint: &Endpoint, keys: &[&str]) -> Result<Vec<Read>> {
        let began = self.now();
        let operations: Vec<_> = keys.iter().map(|key| json!({"op": "GET", "key": key})).collect();
        let reply: BatchReply = endpoint.at(Consistency::One).post("/batch", json!({"operations": operations})).await?;
        ensure!(reply.results.len() == keys.len(), "{} results for {} keys", reply.results.len(), keys.len());
        let mut reads = Vec::new();
        for (key, result) in keys.iter().zip(reply.results) {
            ensure!(matches!(result.status, 200 | 404), "{} gave {key} {:?}", endpoint.address(), result.error);
            let json = result.result.and_then(|reply| reply.value);
            let value = json.map(|json| serde_json::from_str(json.get())).transpose()?.as_ref().map(as_text);
            reads.push(Read { key: (*key).into(), value, level: ReadLevel::Converged, began, ended: self.now() });
        }
        Ok(reads)
    }

    fn judge(&self, history: &History) -> Result<()> {
        let violations = history.violations(self.clock_skew);
        let first: Vec<_> = violations.iter().take(VIOLATIONS_SHOWN).map(ToString::to_string).collect();
        ensure!(violations.is_empty(), "{} reads broke a promise, first:\n{}", violations.len(), first.join("\n"));
        Ok(())
    }
}

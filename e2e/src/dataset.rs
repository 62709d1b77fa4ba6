//! Many keys whose values follow from their numbers, so that they can be checked without being remembered.

use std::ops::Range;

use anyhow::{Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use understudy_cluster::api::{BatchReply, BatchResult, MAX_BATCH_OPERATIONS};

use crate::{Endpoint, eventually};

const BATCH_BYTES: usize = 1 << 20;
const BATCHES_IN_FLIGHT: usize = 2;

#[derive(Clone, Copy)]
pub struct Dataset {
    /// Letters, digits, `-` and `/`.
    pub prefix: &'static str,
    pub keys: usize,
    pub value_bytes: usize,
    /// Another generation has the same keys with other values.
    pub generation: u64,
}

impl Dataset {
    pub fn new(keys: usize, value_bytes: usize) -> Self {
        Self { prefix: "data/", keys, value_bytes, generation: 0 }
    }

    /// Keys sort as their numbers do.
    pub fn key(&self, index: usize) -> String {
        format!("{}{index:08}", self.prefix)
    }

    /// Random letters and digits, which a fast compressor cannot shrink.
    pub fn value(&self, index: usize) -> String {
        let mut random = fastrand::Rng::with_seed(self.generation << 32 | index as u64);
        std::iter::repeat_with(|| random.alphanumeric()).take(self.value_bytes).collect()
    }

    /// Of keys and values.
    pub fn bytes(&self) -> u64 {
        (self.keys * (self.key(0).len() + self.value_bytes)) as u64
    }

    /// A batch that fails is sent again, which is harmless as long as nothing else writes these keys.
    pub async fn put(&self, endpoint: &Endpoint) -> Result<()> {
        self.in_batches(async |batch| {
            let put = |index| format!(r#"{{"op":"PUT","key":"{}","value":"{}"}}"#, self.key(index), self.value(index));
            let accepted = async || self.send(endpoint, batch.clone(), put, |_, result| result.status == 200).await;
            eventually("a batch of puts is accepted", accepted).await
        })
        .await
    }

    pub async fn delete(&self, endpoint: &Endpoint) -> Result<()> {
        self.for_each_key(endpoint, "DELETE", |_, result| result.status == 200).await
    }

    /// Reads every key once from [`Endpoint::own_copy`], and fails unless each has its value.
    pub async fn verify(&self, endpoint: &Endpoint) -> Result<()> {
        self.for_each_key(&endpoint.own_copy(), "GET", |index, result| {
            let value = result.result.as_ref().and_then(|reply| reply.value.as_ref());
            value.is_some_and(|json| json.get().trim_matches('"') == self.value(index))
        })
        .await
    }

    pub async fn verify_absent(&self, endpoint: &Endpoint) -> Result<()> {
        self.for_each_key(&endpoint.own_copy(), "GET", |_, result| result.status == 404).await
    }

    async fn for_each_key(
        &self,
        to: &Endpoint,
        op: &str,
        is_right: impl Fn(usize, &BatchResult) -> bool,
    ) -> Result<()> {
        let operation = |index| format!(r#"{{"op":"{op}","key":"{}"}}"#, self.key(index));
        self.in_batches(async |batch| self.send(to, batch, operation, &is_right).await).await
    }

    async fn in_batches(&self, work: impl AsyncFn(Range<usize>) -> Result<()>) -> Result<()> {
        let size = (BATCH_BYTES / self.value_bytes.max(1)).clamp(1, MAX_BATCH_OPERATIONS);
        let batches = (0..self.keys).step_by(size).map(|first| Ok(first..self.keys.min(first + size)));
        stream::iter(batches).boxed().try_for_each_concurrent(BATCHES_IN_FLIGHT, |batch| work(batch)).await
    }

    async fn send(
        &self,
        endpoint: &Endpoint,
        batch: Range<usize>,
        operation: impl Fn(usize) -> String,
        is_right: impl Fn(usize, &BatchResult) -> bool,
    ) -> Result<()> {
        let body = format!(r#"{{"operations":[{}]}}"#, batch.clone().map(operation).collect::<Vec<_>>().join(","));
        let BatchReply { results } = endpoint.send("POST", "/batch", body).await?.ok()?;
        ensure!(results.len() == batch.len(), "{} results for {} operations", results.len(), batch.len());
        for (index, result) in batch.zip(results) {
            let (address, key) = (endpoint.address(), self.key(index));
            ensure!(is_right(index, &result), "{address} gave {key} {:.300}", serde_json::to_string(&result)?);
        }
        Ok(())
    }
}

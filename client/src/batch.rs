//! Many operations in one request.

use std::time::Duration;

use futures::future::BoxFuture;
use hyper::Method;
use understudy_cluster::{
    api::{self, ApiError, BatchBody, BatchOperation, BatchReply, BatchResult, Condition, Op, code},
    capability::EXPIRY_CHANGE,
};

use crate::{
    Client, Consistency, Count, Error, Expiry, Item, Value, Version, Written, keys::whole_seconds, request::Call,
};

/// One step of a batch.
#[derive(Clone, Debug)]
#[must_use]
pub struct Operation {
    op: Op,
    key: String,
    value: Option<Value>,
    ttl: Option<u64>,
    expires_at: Option<u64>,
    keeps_ttl: bool,
    amount: Option<i64>,
    condition: Option<Condition>,
}

impl Operation {
    pub fn get(key: impl Into<String>) -> Self {
        Self {
            op: Op::Get,
            key: key.into(),
            value: None,
            ttl: None,
            expires_at: None,
            keeps_ttl: false,
            amount: None,
            condition: None,
        }
    }

    pub fn put(key: impl Into<String>, value: Value) -> Self {
        Self { op: Op::Put, value: Some(value), ..Self::get(key) }
    }

    pub fn delete(key: impl Into<String>) -> Self {
        Self { op: Op::Delete, ..Self::get(key) }
    }

    /// As [`Client::increment`].
    pub fn increment(key: impl Into<String>, amount: i64) -> Self {
        Self { op: Op::Increment, amount: Some(amount), ..Self::get(key) }
    }

    /// As [`Client::expire`].
    pub fn expire(key: impl Into<String>, ttl: Duration) -> Self {
        Self::persist(key).ttl(ttl)
    }

    /// As [`Client::expire_at`].
    pub fn expire_at(key: impl Into<String>, unix_millis: u64) -> Self {
        Self::persist(key).expires_at(unix_millis)
    }

    /// As [`Client::persist`].
    pub fn persist(key: impl Into<String>) -> Self {
        Self { op: Op::Patch, ..Self::get(key) }
    }

    /// Only if the key has this version.
    pub fn if_version(self, version: Version) -> Self {
        Self { condition: Some(Condition::Version(version)), ..self }
    }

    /// For a write: only if the key has no value.
    pub fn if_absent(self) -> Self {
        Self { condition: Some(Condition::Absent), ..self }
    }

    /// Only if the key has a value.
    pub fn if_present(self) -> Self {
        Self { condition: Some(Condition::Present), ..self }
    }

    /// Lets the value of a put expire after this long, rounded up to whole seconds.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: Some(whole_seconds(ttl)), expires_at: None, keeps_ttl: false, ..self }
    }

    /// Lets the value of a put expire at this many milliseconds since the Unix epoch.
    pub fn expires_at(self, unix_millis: u64) -> Self {
        Self { ttl: None, expires_at: Some(unix_millis), keeps_ttl: false, ..self }
    }

    /// As [`crate::Put::keep_ttl`].
    pub fn keep_ttl(self) -> Self {
        Self { ttl: None, expires_at: None, keeps_ttl: true, ..self }
    }

    fn encode(self) -> Result<BatchOperation, Error> {
        let Self { op, key, value, ttl, expires_at, keeps_ttl, amount, condition } = self;
        let (ttl, expires_at) = match op {
            // An expiry means nothing for these, and a member refuses one.
            Op::Get | Op::Delete => (None, None),
            // Null removes the expiry.
            Op::Patch if expires_at.is_none() => (Some(ttl), None),
            _ => (ttl.map(Some), expires_at.map(Some)),
        };
        let (value, encoding) = value.as_ref().map(api::encode_value).transpose()?.unzip();
        let (if_match, if_none_match) = condition.map(Condition::to_fields).unwrap_or_default();
        let increment = amount.and_then(|amount| serde_json::value::to_raw_value(&amount).ok());
        Ok(BatchOperation {
            op,
            key,
            value,
            encoding: encoding.flatten(),
            ttl,
            expires_at,
            keep_ttl: keeps_ttl.then_some(true),
            increment,
            if_match,
            if_none_match,
        })
    }
}

/// What one operation of a batch came to.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// A put or a delete was applied.
    Written(Written),
    Found(Item),
    /// A get or a change of expiry found no value.
    NotFound,
    Incremented(Count),
    ExpirySet(Expiry),
}

impl Client {
    /// Sends up to [`api::MAX_BATCH_OPERATIONS`] operations, of [`api::MAX_BODY_BYTES`] in all, in one request.
    ///
    /// This is not a transaction: each operation has its own result, in the order given. A get whose value no longer
    /// fits in the answer fails with `too_large`. One with a condition is linearizable at any level.
    pub fn batch(&self, operations: impl IntoIterator<Item = Operation>) -> Batch {
        Batch { client: self.clone(), operations: operations.into_iter().collect() }
    }
}

/// Made by [`Client::batch`]. Await it.
#[derive(Debug)]
#[must_use = "nothing is sent until it is awaited"]
pub struct Batch {
    client: Client,
    operations: Vec<Operation>,
}

impl Batch {
    /// Overrides the client's level.
    pub fn consistency(mut self, level: Consistency) -> Self {
        self.client.consistency = Some(level);
        self
    }

    /// Short for the level [`Consistency::Linearizable`].
    pub fn linearizable(self) -> Self {
        self.consistency(Consistency::Linearizable)
    }

    /// A member of version 0.2.0 would ignore `keepTtl`, and store a value that never expires.
    async fn check_members_keep_ttl(&self) -> Result<(), Error> {
        let is_known = self.client.dispatcher.has_seen_feature(EXPIRY_CHANGE);
        if is_known || self.client.layout().await?.layout.features.contains(EXPIRY_CHANGE) {
            return Ok(());
        }
        Err(ApiError::new(code::NOT_ENABLED, "keeping an expiry needs version 0.3.0 or later on every member").into())
    }

    async fn send(self) -> Result<Vec<Result<Outcome, Error>>, Error> {
        let ops: Vec<_> = self.operations.iter().map(|operation| operation.op).collect();
        if ops.is_empty() {
            return Ok(Vec::new());
        }
        if self.operations.iter().any(|operation| operation.keeps_ttl) {
            self.check_members_keep_ttl().await?;
        }
        let operations = self.operations.into_iter().map(Operation::encode).collect::<Result<_, _>>()?;
        let call = Call::new(Method::POST, "/batch").query("consistency", self.client.consistency);
        let mut call = call.json(&BatchBody { operations })?;
        call.repeatable = ops.iter().all(|op| *op == Op::Get);

        let BatchReply { results } = self.client.dispatcher.json(call).await?;
        let mut results = results.into_iter();
        Ok(ops.into_iter().map(|op| outcome(op, results.next())).collect())
    }
}

impl IntoFuture for Batch {
    type Output = Result<Vec<Result<Outcome, Error>>, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.send())
    }
}

fn outcome(op: Op, result: Option<BatchResult>) -> Result<Outcome, Error> {
    const MISSING: &str = "the answer has no result for this operation";
    let (reply, error) = result.map_or((None, None), |result| (result.result, result.error));
    match (op, reply, error) {
        (Op::Get | Op::Patch, _, Some(error)) if error.code == code::NOT_FOUND => Ok(Outcome::NotFound),
        (Op::Get, _, Some(error)) => Err(error.into()),
        (Op::Get, Some(reply), None) => {
            let (Written { stamp, version }, expires_at) = (Written::of(&reply), reply.expires_at);
            Ok(Outcome::Found(Item {
                value: api::decode_value(reply.value, reply.encoding)?,
                stamp,
                expires_at,
                version,
            }))
        }
        (Op::Get, None, None) => Err(Error::Protocol(MISSING.into())),
        (_, _, Some(error)) => Err(Error::of_write(error)),
        (Op::Increment, Some(reply), None) => Count::of(&reply).map(Outcome::Incremented),
        (Op::Patch, Some(reply), None) => Ok(Outcome::ExpirySet(Expiry::of(&reply))),
        (_, Some(reply), None) => Ok(Outcome::Written(Written::of(&reply))),
        (_, None, None) => Err(Error::unknown(MISSING)),
    }
}

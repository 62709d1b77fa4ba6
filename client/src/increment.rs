//! Counters.

use std::time::Duration;

use futures::future::BoxFuture;
use hyper::Method;
use understudy_cluster::api::{IncrementBody, KeyReply};

use crate::{Client, Error, Stamp, Version, Written, keys::whole_seconds, request::Call};

/// A counter as an increment left it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Count {
    pub value: i64,
    pub stamp: Stamp,
    pub version: Version,
    /// Milliseconds since the Unix epoch.
    pub expires_at: Option<u64>,
}

impl Count {
    pub(crate) fn of(reply: &KeyReply) -> Result<Self, Error> {
        let value = reply.value.as_ref().and_then(|sum| sum.get().parse().ok());
        let Written { stamp, version } = Written::of(reply);
        let value = value.ok_or_else(|| Error::unknown("the answer has no sum"))?;
        Ok(Self { value, stamp, version, expires_at: reply.expires_at })
    }
}

impl Client {
    /// Adds `amount` to a key's integer, an absent key being 0. It is linearizable, and takes effect at most once.
    ///
    /// Fails with `not_an_integer` or `overflow`, and changes nothing, unless the value and the sum are `i64`s in JSON.
    pub fn increment(&self, key: impl Into<String>, amount: i64) -> Increment {
        Increment { client: self.clone(), key: key.into(), amount, ttl: None }
    }
}

/// Made by [`Client::increment`]. Await it.
#[derive(Debug)]
#[must_use = "nothing is sent until it is awaited"]
pub struct Increment {
    client: Client,
    key: String,
    amount: i64,
    ttl: Option<u64>,
}

impl Increment {
    /// If this creates the key, it expires after this long, rounded up to whole seconds.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: Some(whole_seconds(ttl)), ..self }
    }
}

impl IntoFuture for Increment {
    type Output = Result<Count, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let call = Call::for_key(Method::POST, &self.key)?.query("ttl", self.ttl);
            Count::of(
                &self
                    .client
                    .dispatcher
                    .json(call.json(&IncrementBody { increment: self.amount, ..IncrementBody::default() })?)
                    .await?,
            )
        })
    }
}

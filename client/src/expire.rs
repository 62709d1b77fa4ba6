//! Changing a key's expiry, and not its value.

use std::time::Duration;

use futures::future::BoxFuture;
use hyper::Method;
use understudy_cluster::api::{Condition, KeyReply, PatchBody, code};

use crate::{Client, Error, Stamp, Version, Written, keys::whole_seconds, request::Call};

/// A key's expiry as a change left it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Expiry {
    /// Milliseconds since the Unix epoch. `None` if the key no longer expires.
    pub expires_at: Option<u64>,
    pub stamp: Stamp,
    pub version: Version,
}

impl Expiry {
    pub(crate) fn of(reply: &KeyReply) -> Self {
        let Written { stamp, version } = Written::of(reply);
        Self { expires_at: reply.expires_at, stamp, version }
    }
}

impl Client {
    /// Lets a key expire after this long, rounded up to whole seconds. `None` if the key has no value.
    ///
    /// It is linearizable, so it never brings back a key that was deleted or has expired, as a put could.
    pub fn expire(&self, key: impl Into<String>, ttl: Duration) -> Expire {
        Expire { ttl: Some(whole_seconds(ttl)), ..self.persist(key) }
    }

    /// As [`Client::expire`], at this many milliseconds since the Unix epoch.
    pub fn expire_at(&self, key: impl Into<String>, unix_millis: u64) -> Expire {
        Expire { expires_at: Some(unix_millis), ..self.persist(key) }
    }

    /// As [`Client::expire`], but removes the expiry.
    pub fn persist(&self, key: impl Into<String>) -> Expire {
        Expire { client: self.clone(), key: key.into(), ttl: None, expires_at: None, condition: None }
    }
}

/// Made by [`Client::expire`] and its kin. Await it.
#[derive(Debug)]
#[must_use = "nothing is sent until it is awaited"]
pub struct Expire {
    client: Client,
    key: String,
    ttl: Option<u64>,
    expires_at: Option<u64>,
    condition: Option<Condition>,
}

impl Expire {
    /// Only if the key has this version. Otherwise it fails with [`Error::is_condition_failed`].
    pub fn if_version(self, version: Version) -> Self {
        Self { condition: Some(Condition::Version(version)), ..self }
    }
}

impl IntoFuture for Expire {
    type Output = Result<Option<Expiry>, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let body =
                PatchBody { ttl: self.expires_at.is_none().then_some(self.ttl), expires_at: self.expires_at.map(Some) };
            let call = Call::for_key(Method::PATCH, &self.key)?.condition(self.condition);
            match self.client.dispatcher.json(call.json(&body)?).await {
                Ok(reply) => Ok(Some(Expiry::of(&reply))),
                Err(error) if error.code() == code::NOT_FOUND => Ok(None),
                Err(error) => Err(error),
            }
        })
    }
}

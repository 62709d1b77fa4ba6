//! Reading, writing and deleting one key.

use std::{str::FromStr, time::Duration};

use bytes::Bytes;
use futures::future::BoxFuture;
use hyper::{
    Method, Response,
    header::{CONTENT_TYPE, ETAG},
};
use serde::{Serialize, de::DeserializeOwned};
use understudy_cluster::api::{self, Condition, KeyReply, PutBody, code, header};

use crate::{Client, Consistency, Error, Stamp, Value, Version, request::Call};

/// A stored value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Item {
    pub value: Value,
    /// When and where it was written.
    pub stamp: Stamp,
    /// Milliseconds since the Unix epoch.
    pub expires_at: Option<u64>,
    /// For a conditional write.
    pub version: Version,
}

/// What a write left.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Written {
    pub stamp: Stamp,
    pub version: Version,
}

impl Written {
    pub(crate) fn of(reply: &KeyReply) -> Self {
        let stamp = Stamp { millis: reply.timestamp, counter: reply.counter, node: reply.node_id.clone() };
        Self { version: reply.version, stamp }
    }
}

impl Item {
    /// Reads the value as JSON.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T, Error> {
        // The parser's own message can quote the value, and errors end up in logs.
        serde_json::from_slice(self.bytes()).map_err(|error| {
            let (wanted, line, column) = (std::any::type_name::<T>(), error.line(), error.column());
            Error::Conversion(format!("the value is not JSON for {wanted} (line {line}, column {column})"))
        })
    }

    /// The bytes of a raw value, or the text of a JSON one.
    pub fn bytes(&self) -> &Bytes {
        self.value.bytes()
    }

    fn from_response(response: &Response<Bytes>) -> Option<Self> {
        fn field<T: FromStr>(response: &Response<Bytes>, name: &str) -> Option<T> {
            response.headers().get(name)?.to_str().ok()?.parse().ok()
        }
        let is_json = response.headers().get(CONTENT_TYPE)?.as_bytes().starts_with(b"application/json");
        let body = response.body().clone();
        let stamp = Stamp {
            millis: field(response, header::TIMESTAMP)?,
            counter: field(response, header::COUNTER)?,
            node: field(response, header::NODE_ID)?,
        };
        // A proxy that compresses the answer marks its ETag as weak.
        let version = field::<String>(response, ETAG.as_str())?.trim_start_matches("W/").parse().ok()?;
        Some(Item {
            value: if is_json { Value::Json(body) } else { Value::Raw(body) },
            version,
            stamp,
            expires_at: field(response, header::EXPIRES_AT),
        })
    }
}

impl Client {
    /// Reads a key. `None` if it has no value.
    pub fn get(&self, key: impl Into<String>) -> Get {
        Get { client: self.clone(), key: key.into() }
    }

    /// Stores `value` as JSON.
    pub fn put<T: Serialize + ?Sized>(&self, key: impl Into<String>, value: &T) -> Put {
        Put { target: self.target(key), value: to_json(value), ttl: None, keeps_ttl: false }
    }

    /// Stores bytes as they are.
    pub fn put_bytes(&self, key: impl Into<String>, bytes: impl Into<Bytes>) -> Put {
        self.put_value(key, Value::Raw(bytes.into()))
    }

    /// Stores a value of either kind, such as one that was read.
    pub fn put_value(&self, key: impl Into<String>, value: Value) -> Put {
        Put { target: self.target(key), value: Ok(value), ttl: None, keeps_ttl: false }
    }

    /// Deletes a key, whether or not it has a value.
    pub fn delete(&self, key: impl Into<String>) -> Delete {
        Delete { target: self.target(key) }
    }

    fn target(&self, key: impl Into<String>) -> Target {
        Target { client: self.clone(), key: key.into(), condition: None }
    }
}

/// What a put and a delete have in common.
#[derive(Debug)]
struct Target {
    client: Client,
    key: String,
    condition: Option<Condition>,
}

impl Target {
    async fn write(self, call: Call) -> Result<Written, Error> {
        let call = call.query("consistency", self.client.consistency).condition(self.condition);
        self.client.dispatcher.json(call.within(self.client.key_timeout)).await.map(|reply| Written::of(&reply))
    }
}

/// Made by [`Client::get`]. Await it.
#[derive(Debug)]
#[must_use = "nothing is sent until it is awaited"]
pub struct Get {
    client: Client,
    key: String,
}

impl Get {
    /// Overrides the client's level.
    pub fn consistency(mut self, level: Consistency) -> Self {
        self.client.consistency = Some(level);
        self
    }

    /// Short for the level [`Consistency::Linearizable`].
    pub fn linearizable(self) -> Self {
        self.consistency(Consistency::Linearizable)
    }
}

impl IntoFuture for Get {
    type Output = Result<Option<Item>, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let call = Call::for_key(Method::GET, &self.key)?.flag("raw").query("consistency", self.client.consistency);
            match self.client.dispatcher.send(&call.within(self.client.key_timeout)).await {
                Ok(response) => Item::from_response(&response)
                    .map(Some)
                    .ok_or_else(|| Error::Protocol("the answer lacks the headers that Understudy sends".into())),
                Err(error) if error.code() == code::NOT_FOUND => Ok(None),
                Err(error) => Err(error),
            }
        })
    }
}

/// Made by [`Client::put`] and its kin. Await it.
///
/// A condition makes it linearizable. If that is false, it fails with [`Error::is_condition_failed`].
#[derive(Debug)]
#[must_use = "nothing is sent until it is awaited"]
pub struct Put {
    target: Target,
    value: Result<Value, Error>,
    ttl: Option<u64>,
    keeps_ttl: bool,
}

impl Put {
    /// Overrides the client's level.
    pub fn consistency(mut self, level: Consistency) -> Self {
        self.target.client.consistency = Some(level);
        self
    }

    /// Short for the level [`Consistency::Linearizable`].
    pub fn linearizable(self) -> Self {
        self.consistency(Consistency::Linearizable)
    }

    /// Lets the value expire after this long, rounded up to whole seconds.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: Some(whole_seconds(ttl)), keeps_ttl: false, ..self }
    }

    /// Keeps the expiry that the key has, which a put otherwise removes. This makes it linearizable.
    ///
    /// An absent key is created with no expiry, unless [`Put::if_present`] is given too.
    pub fn keep_ttl(self) -> Self {
        Self { ttl: None, keeps_ttl: true, ..self }
    }

    /// Only if the key has this version.
    pub fn if_version(self, version: Version) -> Self {
        self.only_if(Condition::Version(version))
    }

    /// Only if the key has no value.
    pub fn if_absent(self) -> Self {
        self.only_if(Condition::Absent)
    }

    /// Only if the key has a value.
    pub fn if_present(self) -> Self {
        self.only_if(Condition::Present)
    }

    fn only_if(mut self, condition: Condition) -> Self {
        self.target.condition = Some(condition);
        self
    }
}

impl IntoFuture for Put {
    type Output = Result<Written, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let value = self.value?;
            api::check_value(&value)?;
            let call = Call::for_key(Method::PUT, &self.target.key)?.query("ttl", self.ttl);
            // A member of version 0.2.0 refuses it in the query, and would ignore it in the body.
            let call = if self.keeps_ttl { call.flag("keepTtl") } else { call };
            let call = match value {
                // An empty raw body is refused, as it is usually a mistake.
                Value::Raw(bytes) if !bytes.is_empty() => call.flag("raw").bytes(bytes),
                value => {
                    let (json, encoding) = api::encode_value(&value)?;
                    call.json(&PutBody { value: Some(json), encoding, ..PutBody::default() })?
                }
            };
            self.target.write(call).await
        })
    }
}

/// Made by [`Client::delete`]. Await it. Conditions are as for [`Put`].
#[derive(Debug)]
#[must_use = "nothing is sent until it is awaited"]
pub struct Delete {
    target: Target,
}

impl Delete {
    /// Overrides the client's level.
    pub fn consistency(mut self, level: Consistency) -> Self {
        self.target.client.consistency = Some(level);
        self
    }

    /// Short for the level [`Consistency::Linearizable`].
    pub fn linearizable(self) -> Self {
        self.consistency(Consistency::Linearizable)
    }

    /// Only if the key has this version.
    pub fn if_version(mut self, version: Version) -> Self {
        self.target.condition = Some(Condition::Version(version));
        self
    }

    /// Only if the key has a value.
    pub fn if_present(mut self) -> Self {
        self.target.condition = Some(Condition::Present);
        self
    }
}

impl IntoFuture for Delete {
    type Output = Result<Written, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let call = Call::for_key(Method::DELETE, &self.target.key)?;
            self.target.write(call).await
        })
    }
}

pub(crate) fn to_json<T: Serialize + ?Sized>(value: &T) -> Result<Value, Error> {
    let json =
        serde_json::to_vec(value).map_err(|error| Error::Conversion(format!("the value is not JSON: {error}")))?;
    Ok(Value::Json(json.into()))
}

pub(crate) fn whole_seconds(duration: Duration) -> u64 {
    duration.as_secs().saturating_add((duration.subsec_nanos() > 0).into())
}

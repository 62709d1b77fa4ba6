//! Reading, writing and deleting one key.

use std::{str::FromStr, time::Duration};

use bytes::Bytes;
use futures::future::BoxFuture;
use hyper::{Method, Response, header::CONTENT_TYPE};
use serde::{Serialize, de::DeserializeOwned};
use understudy_cluster::api::{self, KeyReply, PutBody, code, header};

use crate::{Client, Consistency, Error, Stamp, Value, request::Call};

/// A stored value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Item {
    pub value: Value,
    /// When and where it was written.
    pub stamp: Stamp,
    /// Milliseconds since the Unix epoch.
    pub expires_at: Option<u64>,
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
        Some(Item {
            value: if is_json { Value::Json(body) } else { Value::Raw(body) },
            stamp: Stamp {
                millis: field(response, header::TIMESTAMP)?,
                counter: field(response, header::COUNTER)?,
                node: field(response, header::NODE_ID)?,
            },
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
        Put { client: self.clone(), key: key.into(), value: to_json(value), ttl: None }
    }

    /// Stores bytes as they are.
    pub fn put_bytes(&self, key: impl Into<String>, bytes: impl Into<Bytes>) -> Put {
        self.put_value(key, Value::Raw(bytes.into()))
    }

    /// Stores a value of either kind, such as one that was read.
    pub fn put_value(&self, key: impl Into<String>, value: Value) -> Put {
        Put { client: self.clone(), key: key.into(), value: Ok(value), ttl: None }
    }

    /// Deletes a key, whether or not it has a value.
    pub fn delete(&self, key: impl Into<String>) -> Delete {
        Delete { client: self.clone(), key: key.into() }
    }

    async fn write(&self, call: Call) -> Result<Stamp, Error> {
        self.dispatcher.json(call.query("consistency", self.consistency)).await.map(|reply| stamp_of(&reply))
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
}

impl IntoFuture for Get {
    type Output = Result<Option<Item>, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let call = Call::for_key(Method::GET, &self.key)?.flag("raw").query("consistency", self.client.consistency);
            match self.client.dispatcher.send(&call).await {
                Ok(response) => Item::from_response(&response)
                    .map(Some)
                    .ok_or_else(|| Error::Protocol("the answer lacks the headers that Understudy sends".into())),
                Err(error) if error.code() == code::NOT_FOUND => Ok(None),
                Err(error) => Err(error),
            }
        })
    }
}

/// Made by [`Client::put`] and its kin. Await it for the write's stamp.
#[derive(Debug)]
#[must_use = "nothing is sent until it is awaited"]
pub struct Put {
    client: Client,
    key: String,
    value: Result<Value, Error>,
    ttl: Option<u64>,
}

impl Put {
    /// Overrides the client's level.
    pub fn consistency(mut self, level: Consistency) -> Self {
        self.client.consistency = Some(level);
        self
    }

    /// Lets the value expire after this long, rounded up to whole seconds.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: Some(whole_seconds(ttl)), ..self }
    }
}

impl IntoFuture for Put {
    type Output = Result<Stamp, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let value = self.value?;
            api::check_value(&value)?;
            let call = Call::for_key(Method::PUT, &self.key)?.query("ttl", self.ttl);
            let call = match value {
                // An empty raw body is refused, as it is usually a mistake.
                Value::Raw(bytes) if !bytes.is_empty() => call.flag("raw").bytes(bytes),
                value => {
                    let (json, encoding) = api::encode_value(&value)?;
                    call.json(&PutBody { value: Some(json), encoding })?
                }
            };
            self.client.write(call).await
        })
    }
}

/// Made by [`Client::delete`]. Await it for the tombstone's stamp.
#[derive(Debug)]
#[must_use = "nothing is sent until it is awaited"]
pub struct Delete {
    client: Client,
    key: String,
}

impl Delete {
    /// Overrides the client's level.
    pub fn consistency(mut self, level: Consistency) -> Self {
        self.client.consistency = Some(level);
        self
    }
}

impl IntoFuture for Delete {
    type Output = Result<Stamp, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move { self.client.write(Call::for_key(Method::DELETE, &self.key)?).await })
    }
}

fn to_json<T: Serialize + ?Sized>(value: &T) -> Result<Value, Error> {
    let json =
        serde_json::to_vec(value).map_err(|error| Error::Conversion(format!("the value is not JSON: {error}")))?;
    Ok(Value::Json(json.into()))
}

pub(crate) fn stamp_of(reply: &KeyReply) -> Stamp {
    Stamp { millis: reply.timestamp, counter: reply.counter, node: reply.node_id.clone() }
}

pub(crate) fn whole_seconds(duration: Duration) -> u64 {
    duration.as_secs().saturating_add((duration.subsec_nanos() > 0).into())
}

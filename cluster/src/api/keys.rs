//! The bodies of `/kv` and `/batch`.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::{ApiError, Encoding, present, whole};
use crate::{KeyVersion, MemberId};

/// Fields that the API's answers have beside a value. A body may repeat them, so that a client can change an answer and
/// send it back, and they then have no effect. Any other unknown field is refused.
pub const ANSWER_FIELDS: [&str; 10] =
    ["key", "op", "timestamp", "counter", "nodeId", "version", "lineage", "seq", "incarnation", "next"];

/// The body of `PUT /kv/{key}`.
#[derive(Default, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
pub struct PutBody {
    #[serde(default, deserialize_with = "present")]
    #[cfg_attr(feature = "openapi", schema(value_type = Value, required = true))]
    pub value: Option<Box<RawValue>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub encoding: Option<Encoding>,
    /// Seconds until the value expires.
    #[serde(default, deserialize_with = "whole::optional", skip_serializing_if = "Option::is_none")]
    pub ttl: Option<u64>,
    /// When the value expires, in milliseconds since 1970.
    #[serde(default, deserialize_with = "whole::optional", skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<u64>,
    /// Keeps the expiry that the key has. This makes the request linearizable.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keep_ttl: Option<bool>,
}

/// The body of `POST /kv/{key}`.
#[derive(Default, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct IncrementBody {
    /// May be negative.
    #[serde(deserialize_with = "whole::signed")]
    pub increment: i64,
    /// Seconds until the key expires, if this creates it.
    #[serde(default, deserialize_with = "whole::optional", skip_serializing_if = "Option::is_none")]
    pub ttl: Option<u64>,
    /// The same as a time, in milliseconds since 1970.
    #[serde(default, deserialize_with = "whole::optional", skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<u64>,
}

/// The body of `PATCH /kv/{key}`. It has one of its fields, and `null` there removes the expiry.
#[derive(Default, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct PatchBody {
    /// Seconds from now.
    #[serde(default, deserialize_with = "whole::nullable", skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "openapi", schema(value_type = Option<u64>))]
    pub ttl: Option<Option<u64>>,
    /// Milliseconds since 1970.
    #[serde(default, deserialize_with = "whole::nullable", skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "openapi", schema(value_type = Option<u64>))]
    pub expires_at: Option<Option<u64>>,
}

/// The answer to a request for one key. Only a GET and an increment have a value.
///
/// With `?raw` the body is the value, and the other fields come as `understudy-` headers.
#[derive(Clone, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
pub struct KeyReply {
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "openapi", schema(value_type = Value))]
    pub value: Option<Box<RawValue>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub encoding: Option<Encoding>,
    /// Milliseconds since 1970. With `counter` and `nodeId` it makes the stamp, and the higher stamp wins.
    pub timestamp: u64,
    pub counter: u32,
    pub node_id: MemberId,
    /// Also the `ETag`.
    pub version: KeyVersion,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "UPPERCASE")]
pub enum Op {
    #[serde(alias = "put")]
    Put,
    #[serde(alias = "get")]
    Get,
    #[serde(alias = "delete")]
    Delete,
    #[serde(alias = "increment")]
    Increment,
    /// Changes the expiry alone.
    #[serde(alias = "patch")]
    Patch,
}

/// The body of `POST /batch`; the bare array of operations is accepted too.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct BatchBody {
    pub operations: Vec<BatchOperation>,
}

#[derive(Clone, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
pub struct BatchOperation {
    #[serde(alias = "operation")]
    pub op: Op,
    pub key: String,
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "openapi", schema(value_type = Value))]
    pub value: Option<Box<RawValue>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub encoding: Option<Encoding>,
    /// Seconds. Give this or `expiresAt`. In a `PATCH`, `null` in either removes the expiry.
    #[serde(default, deserialize_with = "whole::nullable", skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "openapi", schema(value_type = Option<u64>))]
    pub ttl: Option<Option<u64>>,
    /// Milliseconds since 1970.
    #[serde(default, deserialize_with = "whole::nullable", skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "openapi", schema(value_type = Option<u64>))]
    pub expires_at: Option<Option<u64>>,
    /// A `PUT` keeps the expiry that the key has.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keep_ttl: Option<bool>,
    /// What an `INCREMENT` adds.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "openapi", schema(value_type = Option<Value>))]
    pub increment: Option<Box<RawValue>>,
    /// As the header `If-Match`: one version or several, or `*`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub if_match: Option<String>,
    /// As the header `If-None-Match`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub if_none_match: Option<String>,
}

impl BatchOperation {
    /// It is read only now, so that a bad one fails this operation and no other.
    pub fn increment(&self) -> Result<i64, ApiError> {
        let text = self.increment.as_ref().ok_or_else(|| ApiError::invalid("the \"increment\" field is missing"))?;
        whole::signed(&mut serde_json::Deserializer::from_str(text.get()))
            .map_err(|_| ApiError::invalid("increment must be a whole number that fits 64 bits"))
    }
}

/// The answer to `POST /batch`: a result for each operation, in their order.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct BatchReply {
    pub results: Vec<BatchResult>,
}

/// The status that the operation would have had alone, and its `result` or its `error`.
#[derive(Clone, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct BatchResult {
    pub status: u16,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub result: Option<KeyReply>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<ApiError>,
}

/// The answer to `GET /kv`. A page may be short, or empty, and not be the last: go on until `next` is null.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct KeyPage {
    pub keys: Vec<String>,
    /// The `after` of the next page.
    pub next: Option<String>,
}

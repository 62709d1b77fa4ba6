//! The JSON of the HTTP API and its limits, shared by the node and the client.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    str::FromStr,
};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;

use crate::{Entry, Incarnation, Layout, MemberId, Role, Stamp, Value, stamp::MAX_MILLIS, whole};

pub const MAX_KEY_BYTES: usize = 1024;
pub const MAX_VALUE_BYTES: usize = 16 << 20;
/// Room for the largest value in base64. Also bounds the values in the answer to one batch.
pub const MAX_BODY_BYTES: usize = 32 << 20;
pub const MAX_BATCH_OPERATIONS: usize = 1000;
pub const DEFAULT_PAGE_KEYS: usize = 1000;
pub const MAX_PAGE_KEYS: usize = 10_000;
/// A hundred years.
pub const MAX_TTL_SECONDS: u64 = 100 * 365 * 86_400;

/// The stable `code` of each error, with its HTTP status.
pub mod code {
    /// 400
    pub const INVALID_JSON: &str = "invalid_json";
    /// 400
    pub const MISSING_VALUE: &str = "missing_value";
    /// 400
    pub const INVALID_KEY: &str = "invalid_key";
    /// 400: any other fault in a parameter or a body.
    pub const INVALID_REQUEST: &str = "invalid_request";
    /// 401
    pub const UNAUTHORIZED: &str = "unauthorized";
    /// 403
    pub const FORBIDDEN: &str = "forbidden";
    /// 404: the key has no value.
    pub const NOT_FOUND: &str = "not_found";
    /// 404
    pub const NO_SUCH_ROUTE: &str = "no_such_route";
    /// 405
    pub const METHOD_NOT_ALLOWED: &str = "method_not_allowed";
    /// 409: the controller refused an administrator's request.
    pub const REFUSED: &str = "refused";
    /// 413
    pub const TOO_LARGE: &str = "too_large";
    /// 500
    pub const STORAGE_FAILED: &str = "storage_failed";
    /// 503: ask the member in `active`. Nothing was applied.
    pub const STANDBY: &str = "standby";
    /// 503: no replica could take the request. Nothing was applied.
    pub const UNAVAILABLE: &str = "unavailable";
    /// 503: nothing was applied.
    pub const OVERLOADED: &str = "overloaded";
    /// 503: too few replicas answered. A write may still have been applied.
    pub const CONSISTENCY_NOT_MET: &str = "consistency_not_met";
    /// 507
    pub const DISK_FULL: &str = "disk_full";

    pub fn status(code: &str) -> u16 {
        match code {
            INVALID_JSON | MISSING_VALUE | INVALID_KEY | INVALID_REQUEST => 400,
            UNAUTHORIZED => 401,
            FORBIDDEN => 403,
            NOT_FOUND | NO_SUCH_ROUTE => 404,
            METHOD_NOT_ALLOWED => 405,
            REFUSED => 409,
            TOO_LARGE => 413,
            STANDBY | UNAVAILABLE | OVERLOADED | CONSISTENCY_NOT_MET => 503,
            DISK_FULL => 507,
            _ => 500,
        }
    }
}

/// The body of every error.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[error("{message}")]
pub struct ApiError {
    pub code: String,
    pub message: String,
    /// With `standby`: the `host:port` of an active member.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub active: Option<String>,
    /// With `consistency_not_met`: how many replicas answered, and how many had to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub answered: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub required: Option<u32>,
}

impl ApiError {
    pub fn new(code: &str, message: impl Into<String>) -> Self {
        Self { code: code.into(), message: message.into(), active: None, answered: None, required: None }
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(code::INVALID_REQUEST, message)
    }

    pub fn status(&self) -> u16 {
        code::status(&self.code)
    }
}

pub fn check_key(key: &str) -> Result<(), ApiError> {
    let message = match key.len() {
        0 => "the key is empty".into(),
        1..=MAX_KEY_BYTES => return Ok(()),
        bytes => format!("the key is {bytes} bytes long, and the limit is {MAX_KEY_BYTES}"),
    };
    Err(ApiError::new(code::INVALID_KEY, message))
}

pub fn check_value(value: &Value) -> Result<(), ApiError> {
    match value.bytes().len() {
        0..=MAX_VALUE_BYTES => Ok(()),
        bytes => Err(ApiError::new(
            code::TOO_LARGE,
            format!("the value is {bytes} bytes long, and the limit is {MAX_VALUE_BYTES} (16 MiB)"),
        )),
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "lowercase")]
pub enum Consistency {
    #[default]
    One,
    Quorum,
    All,
}

impl Consistency {
    pub fn as_str(self) -> &'static str {
        match self {
            Consistency::One => "one",
            Consistency::Quorum => "quorum",
            Consistency::All => "all",
        }
    }
}

impl FromStr for Consistency {
    type Err = ApiError;

    fn from_str(text: &str) -> Result<Self, ApiError> {
        [Consistency::One, Consistency::Quorum, Consistency::All]
            .into_iter()
            .find(|level| level.as_str().eq_ignore_ascii_case(text))
            .ok_or_else(|| ApiError::invalid("consistency must be one, quorum or all"))
    }
}

impl fmt::Display for Consistency {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.as_str())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "lowercase")]
pub enum Encoding {
    Base64,
}

/// For a `value` field: keeps `null` apart from an absent field.
pub fn present<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Box<RawValue>>, D::Error> {
    Box::<RawValue>::deserialize(deserializer).map(Some)
}

/// The value that a `value` and an `encoding` field stand for.
pub fn decode_value(value: Option<Box<RawValue>>, encoding: Option<Encoding>) -> Result<Value, ApiError> {
    let json = value.ok_or_else(|| ApiError::new(code::MISSING_VALUE, "the \"value\" field is missing"))?;
    let value = match encoding {
        None => Value::Json(Box::<str>::from(json).into_string().into()),
        Some(Encoding::Base64) => {
            let bytes =
                serde_json::from_str::<String>(json.get()).ok().and_then(|text| BASE64_STANDARD.decode(text).ok());
            Value::Raw(bytes.ok_or_else(|| ApiError::invalid("the value is not a base64 string"))?.into())
        }
    };
    check_value(&value).map(|()| value)
}

/// The `value` and `encoding` fields for a value. Fails for a `Value::Json` that is not JSON.
pub fn encode_value(value: &Value) -> Result<(Box<RawValue>, Option<Encoding>), ApiError> {
    let encoded = match value {
        Value::Json(text) => serde_json::from_slice(text).map(|json| (json, None)),
        Value::Raw(bytes) => {
            serde_json::value::to_raw_value(&BASE64_STANDARD.encode(bytes)).map(|json| (json, Some(Encoding::Base64)))
        }
    };
    encoded.map_err(|error| ApiError::new(code::INVALID_JSON, format!("the value is not JSON: {error}")))
}

/// The body of `PUT /kv/{key}`.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct PutBody {
    #[serde(default, deserialize_with = "present")]
    #[cfg_attr(feature = "openapi", schema(value_type = Value, required = true))]
    pub value: Option<Box<RawValue>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub encoding: Option<Encoding>,
}

/// The answer to a PUT, GET or DELETE of a key; only a GET has a value.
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
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<u64>,
}

/// Headers of the answer to `GET /kv/{key}?raw`. Its content type tells a JSON value from bytes.
pub mod header {
    pub const TIMESTAMP: &str = "understudy-timestamp";
    pub const COUNTER: &str = "understudy-counter";
    pub const NODE_ID: &str = "understudy-node-id";
    pub const EXPIRES_AT: &str = "understudy-expires-at";
    /// On the answer to `GET /healthz`, so that a client can tell whose member is at an address without a token.
    pub const CLUSTER_ID: &str = "understudy-cluster-id";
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
    /// Seconds. Give this or `expires_at`.
    #[serde(default, deserialize_with = "whole::optional", skip_serializing_if = "Option::is_none")]
    pub ttl: Option<u64>,
    /// Milliseconds since 1970.
    #[serde(default, deserialize_with = "whole::optional", skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<u64>,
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

/// The answer to `GET /admin/entries`, which pages as `GET /kv` does and includes tombstones.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct EntryPage {
    pub entries: Vec<JsonEntry>,
    pub next: Option<String>,
}

/// An entry with its stamp, as `POST /sync` and `POST /admin/entries` take it and `kv-node inspect` prints it.
#[derive(Clone, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
pub struct JsonEntry {
    #[serde(alias = "operation")]
    pub op: Op,
    pub key: String,
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "openapi", schema(value_type = Value))]
    pub value: Option<Box<RawValue>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub encoding: Option<Encoding>,
    #[serde(deserialize_with = "whole::number")]
    pub timestamp: u64,
    #[serde(default, deserialize_with = "whole::number")]
    pub counter: u32,
    pub node_id: MemberId,
    #[serde(default, deserialize_with = "whole::optional", skip_serializing_if = "Option::is_none")]
    pub seq: Option<u64>,
    #[serde(default, deserialize_with = "incarnation", skip_serializing_if = "Option::is_none")]
    pub incarnation: Option<Incarnation>,
    #[serde(default, deserialize_with = "whole::optional", skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<u64>,
}

fn incarnation<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Incarnation>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "an incarnation as hexadecimal text or a number")]
    enum Form {
        Text(Option<Incarnation>),
        Number(#[serde(deserialize_with = "whole::number")] u64),
    }
    Ok(match Form::deserialize(deserializer)? {
        Form::Text(incarnation) => incarnation,
        Form::Number(number) => Some(Incarnation(number)),
    })
}

impl TryFrom<JsonEntry> for Entry {
    type Error = ApiError;

    fn try_from(json: JsonEntry) -> Result<Entry, ApiError> {
        check_key(&json.key)?;
        if json.timestamp.max(json.expires_at.unwrap_or(0)) > MAX_MILLIS {
            return Err(ApiError::invalid(format!("times are milliseconds since 1970, at most {MAX_MILLIS}")));
        }
        let value = match json.op {
            Op::Put => Some(decode_value(json.value, json.encoding)?),
            Op::Delete => None,
            Op::Get => return Err(ApiError::invalid("the op of an entry is PUT or DELETE")),
        };
        let stamp = Stamp { millis: json.timestamp, counter: json.counter, node: json.node_id };
        Ok(Entry { key: json.key, stamp, expires_at: json.expires_at.filter(|_| value.is_some()), value })
    }
}

impl TryFrom<Entry> for JsonEntry {
    type Error = ApiError;

    fn try_from(entry: Entry) -> Result<JsonEntry, ApiError> {
        let (value, encoding) = entry.value.as_ref().map(encode_value).transpose()?.unzip();
        Ok(JsonEntry {
            op: if value.is_some() { Op::Put } else { Op::Delete },
            key: entry.key,
            value,
            encoding: encoding.flatten(),
            timestamp: entry.stamp.millis,
            counter: entry.stamp.counter,
            node_id: entry.stamp.node,
            seq: None,
            incarnation: None,
            expires_at: entry.expires_at,
        })
    }
}

/// The answer to `POST /sync` in JSON and to `POST /admin/entries`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct MergeReply {
    pub applied: usize,
    /// Entries that were there already, or lost to a higher stamp.
    pub ignored: usize,
}

/// The answer to `GET /cluster`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
pub struct ClusterInfo {
    pub leader: Option<MemberId>,
    pub layout_version: u64,
    /// No layout change is under way.
    pub settled: bool,
    pub members: Vec<MemberInfo>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct MemberInfo {
    pub id: MemberId,
    /// The client port, as `host:port`.
    pub address: String,
    pub role: Role,
    pub alive: bool,
}

/// The answer to `GET /leader`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct LeaderInfo {
    pub leader: MemberId,
    pub address: String,
}

/// The answer to `GET /cluster/layout`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
pub struct LayoutInfo {
    /// The member that answered.
    pub node_id: MemberId,
    pub layout: Layout,
    /// Client ports, as `host:port`.
    pub addresses: BTreeMap<MemberId, String>,
}

/// The answer to `GET /metrics` in JSON.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
pub struct NodeStatus {
    pub node_id: MemberId,
    /// Seconds.
    pub uptime: u64,
    pub mode: Role,
    pub last_applied_seq: u64,
    /// For each peer, how many of this node's writes it is not known to hold.
    pub replication_lag_per_peer: BTreeMap<MemberId, u64>,
    /// The highest timestamp among the entries that peers sent since the start.
    pub last_timestamp_received: Option<u64>,
    pub caught_up: bool,
    /// The partitions that it holds.
    pub partitions: usize,
    /// Stored values, counting expired ones until they are purged.
    pub keys: u64,
    pub tombstones: u64,
    pub data_bytes: u64,
    /// An estimate of what the running transfer has left to copy.
    pub incoming_bytes: u64,
    /// The partitions that it holds and has no whole copy of yet.
    #[serde(default)]
    pub missing_partitions: usize,
    /// Requests for data that it has answered since its start, but for those that it turned away as a standby.
    #[serde(default)]
    pub requests: u64,
    /// Those of them that it answered with a 5xx.
    #[serde(default)]
    pub failed_requests: u64,
}

/// The answer to a request that one member passes on to all: a status, a snapshot or a repair.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct PerMember<T> {
    pub members: Vec<MemberResult<T>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct MemberResult<T> {
    pub id: MemberId,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub result: Option<T>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct SnapshotInfo {
    pub seq: u64,
    pub entries: u64,
    pub bytes: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
pub struct RepairInfo {
    pub differing_partitions: usize,
    pub repaired_entries: u64,
}

/// The body of `POST /admin/switchover`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct SwitchoverBody {
    pub member: MemberId,
    /// Without it, a standby that has caught up, in the same zone if possible.
    #[serde(default)]
    pub to: Option<MemberId>,
}

/// The body of `POST /admin/accept-loss`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct AcceptLossBody {
    /// Empty to accept only what was lost with wiped volumes.
    pub members: BTreeSet<MemberId>,
}

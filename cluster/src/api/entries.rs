//! Entries with their stamps: the bodies of `/admin/entries`, and of `/sync` in JSON.

use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;

use super::{ApiError, Encoding, Op, check_key, decode_value, encode_value, present, whole};
use crate::{Entry, Incarnation, Lineage, MemberId, Stamp, lineage::MAX_ROUNDS, stamp::MAX_MILLIS};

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
    /// Of an entry that a linearizable request wrote. It holds the key's `version`.
    #[serde(default, deserialize_with = "lineage", skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "openapi", schema(value_type = Option<Lineage>))]
    pub lineage: Option<Arc<Lineage>>,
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

/// Reads its numbers as those of the entry are read.
fn lineage<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Arc<Lineage>>, D::Error> {
    #[derive(Deserialize)]
    struct JsonStamp {
        #[serde(deserialize_with = "whole::number")]
        millis: u64,
        #[serde(deserialize_with = "whole::number")]
        counter: u32,
        node: MemberId,
    }
    #[derive(Deserialize)]
    struct JsonLineage {
        version: crate::KeyVersion,
        since: JsonStamp,
        rounds: Vec<JsonStamp>,
    }
    let stamp = |JsonStamp { millis, counter, node }| Stamp { millis, counter, node };
    Ok(Option::deserialize(deserializer)?.map(|JsonLineage { version, since, rounds }| {
        Arc::new(Lineage { version, since: stamp(since), rounds: rounds.into_iter().map(stamp).collect() })
    }))
}

impl TryFrom<JsonEntry> for Entry {
    type Error = ApiError;

    fn try_from(json: JsonEntry) -> Result<Entry, ApiError> {
        check_key(&json.key)?;
        if json.timestamp.max(json.expires_at.unwrap_or(0)) > MAX_MILLIS {
            return Err(ApiError::invalid(format!("times are milliseconds since 1970, at most {MAX_MILLIS}")));
        }
        if json.lineage.as_ref().is_some_and(|lineage| lineage.rounds.len() > MAX_ROUNDS) {
            return Err(ApiError::invalid(format!("a lineage has at most {MAX_ROUNDS} rounds")));
        }
        let value = match json.op {
            Op::Put => Some(decode_value(json.value, json.encoding)?),
            Op::Delete => None,
            Op::Get | Op::Increment | Op::Patch => {
                return Err(ApiError::invalid("the op of an entry is PUT or DELETE"));
            }
        };
        let stamp = Stamp { millis: json.timestamp, counter: json.counter, node: json.node_id };
        Ok(Entry {
            key: json.key,
            stamp,
            expires_at: json.expires_at.filter(|_| value.is_some()),
            value,
            lineage: json.lineage,
        })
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
            lineage: entry.lineage,
        })
    }
}

/// The answer to `POST /sync` in JSON and to `POST /admin/entries`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct MergeReply {
    pub applied: usize,
    /// Entries that were there already, or lost to a higher stamp.
    pub ignored: usize,
}

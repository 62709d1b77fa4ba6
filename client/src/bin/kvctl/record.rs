//! A key with its value and expiry, as one line of JSON.

use serde::Serialize;
use serde_json::value::RawValue;
use understudy_client::Value;
use understudy_cluster::api::{self, Encoding};

use crate::failure::Result;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct JsonRecord {
    key: String,
    value: Box<RawValue>,
    #[serde(skip_serializing_if = "Option::is_none")]
    encoding: Option<Encoding>,
    /// Seconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ttl: Option<u64>,
    /// Milliseconds since the Unix epoch.
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at: Option<u64>,
}

impl JsonRecord {
    pub fn new(key: String, value: &Value, expires_at: Option<u64>) -> Result<Self> {
        let (value, encoding) = api::encode_value(&on_one_line(value.clone()))?;
        Ok(Self { key, value, encoding, ttl: None, expires_at })
    }
}

/// Leaves a value exactly as it is, unless it is JSON that spans lines.
pub fn on_one_line(value: Value) -> Value {
    if value.bytes().contains(&b'\n') || value.bytes().contains(&b'\r') { compact(value) } else { value }
}

/// Drops the space between the tokens of a JSON value. Parsing and printing it would round numbers and reorder fields.
pub fn compact(value: Value) -> Value {
    let Value::Json(text) = value else { return value };
    let (mut in_string, mut escaped) = (false, false);
    let kept = text.iter().copied().filter(|&byte| {
        in_string ^= byte == b'"' && !escaped;
        escaped = byte == b'\\' && !escaped;
        in_string || !byte.is_ascii_whitespace()
    });
    Value::Json(kept.collect())
}

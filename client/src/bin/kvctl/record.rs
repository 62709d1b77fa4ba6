//! The line that `export` writes and `import` reads.

use serde::{Deserialize, Serialize, de::IgnoredAny};
use serde_json::value::RawValue;
use understudy_client::{
    Value,
    api::{self, Encoding},
};

use crate::failure::Result;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, expecting = "an object with \"key\" and \"value\"")]
pub struct JsonRecord {
    pub key: String,
    #[serde(default, deserialize_with = "api::present")]
    pub value: Option<Box<RawValue>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub encoding: Option<Encoding>,
    /// Seconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ttl: Option<u64>,
    /// Milliseconds since the Unix epoch.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<u64>,
    // `kvctl get --output json` adds the stamp, which an import replaces with a new one.
    #[serde(skip_serializing, rename = "timestamp")]
    _timestamp: Option<IgnoredAny>,
    #[serde(skip_serializing, rename = "counter")]
    _counter: Option<IgnoredAny>,
    #[serde(skip_serializing, rename = "nodeId")]
    _node_id: Option<IgnoredAny>,
}

impl JsonRecord {
    pub fn new(key: String, value: &Value, expires_at: Option<u64>) -> Result<Self> {
        let (json, encoding) = api::encode_value(&on_one_line(value.clone()))?;
        let value = Some(json);
        Ok(Self { key, value, encoding, ttl: None, expires_at, _timestamp: None, _counter: None, _node_id: None })
    }
}

/// Drops the line breaks and indentation of a JSON value. JSON allows no raw line break inside a string.
pub fn on_one_line(value: Value) -> Value {
    match value {
        Value::Json(text) if text.contains(&b'\n') || text.contains(&b'\r') => {
            let lines: Vec<&[u8]> = text.split(|byte| b"\r\n".contains(byte)).map(<[u8]>::trim_ascii).collect();
            Value::Json(lines.concat().into())
        }
        value => value,
    }
}

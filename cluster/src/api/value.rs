//! A value in JSON: as it is, or as base64 beside an `encoding` field.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;

use super::{ApiError, check_value, code};
use crate::Value;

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
    decode_unchecked(value, encoding).and_then(|value| check_value(&value).map(|()| value))
}

/// As `decode_value`, of any size.
pub fn decode_unchecked(value: Option<Box<RawValue>>, encoding: Option<Encoding>) -> Result<Value, ApiError> {
    let json = value.ok_or_else(|| ApiError::new(code::MISSING_VALUE, "the \"value\" field is missing"))?;
    Ok(match encoding {
        None => Value::Json(Box::<str>::from(json).into_string().into()),
        Some(Encoding::Base64) => {
            let bytes =
                serde_json::from_str::<String>(json.get()).ok().and_then(|text| BASE64_STANDARD.decode(text).ok());
            Value::Raw(bytes.ok_or_else(|| ApiError::invalid("the value is not a base64 string"))?.into())
        }
    })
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

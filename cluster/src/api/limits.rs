//! How large a request may be, and how small a member.

use super::{ApiError, code};
use crate::Value;

pub const MAX_KEY_BYTES: usize = 1024;
pub const MAX_VALUE_BYTES: usize = 16 << 20;
/// Room for the largest value in base64. Also bounds the values in the answer to one batch.
pub const MAX_BODY_BYTES: usize = 32 << 20;
pub const MAX_BATCH_OPERATIONS: usize = 1000;
pub const DEFAULT_PAGE_KEYS: usize = 1000;
pub const MAX_PAGE_KEYS: usize = 10_000;
/// A hundred years.
pub const MAX_TTL_SECONDS: u64 = 100 * 365 * 86_400;
/// March 1973. An earlier time of expiry was surely written in seconds.
pub const MIN_EXPIRY_MILLIS: u64 = 100_000_000_000;
pub const MIN_MEMORY_LIMIT_BYTES: u64 = 64 << 20;
/// A member takes values up to its memory limit divided by this, since it holds many copies of a value on its way.
pub const MEMORY_PER_VALUE_BYTE: usize = 64;

pub fn check_key(key: &str) -> Result<(), ApiError> {
    let message = match key.len() {
        0 => "the key is empty".into(),
        1..=MAX_KEY_BYTES => return Ok(()),
        bytes => format!("the key is {bytes} bytes long, and the limit is {MAX_KEY_BYTES}"),
    };
    Err(ApiError::new(code::INVALID_KEY, message))
}

pub fn check_value(value: &Value) -> Result<(), ApiError> {
    let form = if matches!(value, Value::Json(_)) { " as JSON, with its quotes and escapes" } else { "" };
    match value.bytes().len() {
        0..=MAX_VALUE_BYTES => Ok(()),
        bytes => Err(ApiError::new(
            code::TOO_LARGE,
            format!("the value is {bytes} bytes long{form}, and the limit is {MAX_VALUE_BYTES} (16 MiB)"),
        )),
    }
}

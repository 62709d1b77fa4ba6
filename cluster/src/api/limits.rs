//! How large a request may be.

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

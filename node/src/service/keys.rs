//! The operations on one key, and the replies that clients get for them.

use understudy_cluster::{
    Entry, Stamp, Value,
    api::{self, ApiError, Consistency, KeyReply, MAX_TTL_SECONDS, code},
};

use super::Service;
use crate::coordinator::Write;

impl Service {
    /// A `value` of `None` deletes.
    pub async fn write(
        &self,
        key: String,
        value: Option<Value>,
        ttl_seconds: Option<u64>,
        level: Consistency,
    ) -> Result<KeyReply, ApiError> {
        let expires_at = ttl_seconds.map(|ttl| expiry(ttl, self.coordinator.replica.clock.now_ms())).transpose()?;
        let written =
            self.coordinator.write(vec![Write { key, value, expires_at, stamp: None }], level).await.remove(0)?;
        Ok(write_reply(written.stamp, expires_at))
    }
}

pub(super) fn expiry(ttl_seconds: u64, now_ms: u64) -> Result<u64, ApiError> {
    match ttl_seconds {
        1..=MAX_TTL_SECONDS => Ok(now_ms + ttl_seconds * 1000),
        _ => Err(ApiError::invalid(format!("ttl is a whole number of seconds from 1 to {MAX_TTL_SECONDS}"))),
    }
}

pub fn not_found() -> ApiError {
    ApiError::new(code::NOT_FOUND, "the key has no value")
}

pub(super) fn write_reply(stamp: Stamp, expires_at: Option<u64>) -> KeyReply {
    KeyReply {
        value: None,
        encoding: None,
        timestamp: stamp.millis,
        counter: stamp.counter,
        node_id: stamp.node,
        expires_at,
    }
}

pub fn read_reply(entry: Entry) -> Result<KeyReply, ApiError> {
    let (value, encoding) = api::encode_value(entry.value.as_ref().ok_or_else(not_found)?)?;
    Ok(KeyReply { value: Some(value), encoding, ..write_reply(entry.stamp, entry.expires_at) })
}

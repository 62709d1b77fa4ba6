//! The operations on one key, and the replies that clients get for them.

use understudy_cluster::{
    Entry, KeyVersion, Stamp,
    api::{self, ApiError, Consistency, KeyReply, Level, MAX_TTL_SECONDS},
};

use super::Service;
use crate::coordinator::{Action, Decision, Expiry, Operation, Write, not_found};

/// An operation in the form that its level takes.
pub(super) enum Planned {
    Read(String, Consistency),
    Write(Write, Consistency),
    Linearizable(Operation),
}

impl Planned {
    /// A condition or an increment is linearizable at any level.
    pub fn new(operation: Operation, level: Level, now_ms: u64) -> Self {
        match (operation, level) {
            (Operation { key, condition: None, action: Action::Get }, Level::Plain(level)) => Self::Read(key, level),
            (Operation { key, condition: None, action: Action::Write(value, expiry) }, Level::Plain(level)) => {
                Self::Write(Write::new(key, value, expiry.map(|expiry| expiry.time(now_ms))), level)
            }
            (operation, _) => Self::Linearizable(operation),
        }
    }
}

impl Service {
    pub async fn execute(&self, operation: Operation, level: Level) -> Result<Decision, ApiError> {
        // Only an expiry needs the clock.
        let has_expiry = matches!(operation.action, Action::Write(_, Some(_)));
        let now_ms = if has_expiry { self.coordinator.replica.clock.now_ms() } else { 0 };
        match Planned::new(operation, level, now_ms) {
            Planned::Read(key, level) => found(self.coordinator.read_key(&key, level).await?),
            Planned::Write(write, level) => {
                let expires_at = write.expires_at;
                Ok(written(self.coordinator.write(vec![write], level).await.remove(0)?.stamp, expires_at))
            }
            // Boxed, or every plain request would carry the size of this.
            Planned::Linearizable(operation) => Box::pin(self.coordinator.linearizable.execute(operation)).await,
        }
    }
}

pub fn expiry(ttl_seconds: u64) -> Result<Expiry, ApiError> {
    match ttl_seconds {
        1..=MAX_TTL_SECONDS => Ok(Expiry::AfterMillis(ttl_seconds * 1000)),
        _ => Err(ApiError::invalid(format!("ttl is a whole number of seconds from 1 to {MAX_TTL_SECONDS}"))),
    }
}

pub(super) fn written(stamp: Stamp, expires_at: Option<u64>) -> Decision {
    Decision { version: KeyVersion::of_plain_write(&stamp), stamp, value: None, expires_at, lineage: None }
}

pub(super) fn found(entry: Option<Entry>) -> Result<Decision, ApiError> {
    let entry = entry.ok_or_else(not_found)?;
    Ok(Decision {
        version: entry.key_version(),
        stamp: entry.stamp,
        value: entry.value,
        expires_at: entry.expires_at,
        lineage: None,
    })
}

pub fn reply(Decision { stamp, version, value, expires_at, .. }: Decision) -> Result<KeyReply, ApiError> {
    let (value, encoding) = value.as_ref().map(api::encode_value).transpose()?.unzip();
    let Stamp { millis: timestamp, counter, node: node_id } = stamp;
    Ok(KeyReply {
        value,
        encoding: encoding.flatten(),
        timestamp,
        counter,
        node_id,
        version: Some(version),
        expires_at,
    })
}

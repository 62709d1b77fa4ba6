//! What a client can ask of one key, and what it is told.

use serde::{Deserialize, Serialize};
use understudy_cluster::{
    KeyVersion, Stamp, Value,
    api::{ApiError, Condition},
};

#[derive(Clone, Debug)]
pub struct Operation {
    pub key: String,
    pub condition: Option<Condition>,
    pub action: Action,
    /// A write at `one` may have been acknowledged by an owner outside the quorum. So the operation waits for every
    /// owner that can be reached, or its round could overwrite that write unseen. Where `one` is the default, all do.
    pub asks_every_owner: bool,
}

#[derive(Clone, Debug)]
pub enum Action {
    Get,
    /// `None` deletes.
    Write(Option<Value>, Option<Expiry>),
    /// The expiry applies if this creates the key.
    Increment(i64, Option<Expiry>),
    /// Stores the value, and keeps the key's expiry.
    SetValue(Option<Value>),
    /// Changes the expiry of a key that has a value, and keeps the value.
    SetExpiry(Option<Expiry>),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Expiry {
    /// Counted from when the write is applied.
    AfterMillis(u64),
    At(u64),
}

/// The key as an operation left it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Decision {
    pub stamp: Stamp,
    pub version: KeyVersion,
    /// Only for a read and an increment.
    pub value: Option<Value>,
    pub expires_at: Option<u64>,
}

/// [`ApiError::outcome`] says whether an operation that failed may have been applied.
pub type OperationResult = Result<Decision, ApiError>;

impl Operation {
    pub fn new(key: String, action: Action) -> Self {
        Self { key, condition: None, action, asks_every_owner: false }
    }
}

impl Action {
    pub fn is_write(&self) -> bool {
        !matches!(self, Self::Get)
    }

    pub fn value(&self) -> Option<&Value> {
        if let Self::Write(value, _) | Self::SetValue(value) = self { value.as_ref() } else { None }
    }

    /// Whether the action needs room on the disk. A delete does not.
    pub fn stores_a_value(&self) -> bool {
        !matches!(self, Self::Get | Self::Write(None, _))
    }
}

impl Expiry {
    pub fn time(self, now_ms: u64) -> u64 {
        match self {
            Self::AfterMillis(millis) => now_ms.saturating_add(millis),
            Self::At(time) => time,
        }
    }
}

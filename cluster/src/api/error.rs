//! What a failed request is answered with.

use serde::{Deserialize, Serialize};

use super::code;
use crate::KeyVersion;

/// The body of every error.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[error("{message}")]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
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
    /// With `condition_failed`: the key's version, unless it has no value.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version: Option<KeyVersion>,
}

/// What an error says about the request that it answers, and so whether to send that request again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// Nothing was applied, and any member would give the same answer.
    Rejected,
    /// Nothing was applied. Another member may be able to take the request.
    Unavailable,
    /// Nothing was applied. The request may succeed after a pause.
    Overloaded,
    /// Nothing was applied, because the disk is full.
    NoRoom,
    /// Too few replicas answered. A write may have been applied, or may yet be.
    Unconfirmed,
    /// The member failed, or gave a code that this version does not know. A write may have been applied.
    Faulted,
}

impl Outcome {
    pub fn may_be_applied(self) -> bool {
        matches!(self, Self::Unconfirmed | Self::Faulted)
    }
}

impl ApiError {
    pub fn new(code: &str, message: impl Into<String>) -> Self {
        Self { code: code.into(), message: message.into(), active: None, answered: None, required: None, version: None }
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(code::INVALID_REQUEST, message)
    }

    pub fn status(&self) -> u16 {
        code::status(&self.code)
    }

    pub fn outcome(&self) -> Outcome {
        code::meaning(&self.code).1
    }
}

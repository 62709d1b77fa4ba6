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
}

//! What must be true of a key for an operation to take place.

use serde::{Deserialize, Serialize};

use super::{ApiError, code};
use crate::KeyVersion;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Condition {
    /// `If-Match: "<version>"`
    Version(KeyVersion),
    /// `If-Match: *`
    Present,
    /// `If-None-Match: *`
    Absent,
}

impl Condition {
    /// From `If-Match` and `If-None-Match`, or the fields of a batch's operation that stand for them.
    pub fn parse(if_match: Option<&str>, if_none_match: Option<&str>) -> Result<Option<Self>, ApiError> {
        match (if_match, if_none_match) {
            (None, None) => Ok(None),
            (Some("*"), None) => Ok(Some(Self::Present)),
            (Some(version), None) => version.parse().map(Self::Version).map(Some),
            (None, Some("*")) => Ok(Some(Self::Absent)),
            (None, Some(_)) => Err(ApiError::invalid("on a write, If-None-Match takes only *")),
            (Some(_), Some(_)) => Err(ApiError::invalid("give If-Match or If-None-Match, not both")),
        }
    }

    /// What `parse` takes.
    pub fn to_fields(self) -> (Option<String>, Option<String>) {
        match self {
            Self::Version(version) => (Some(version.to_etag()), None),
            Self::Present => (Some("*".into()), None),
            Self::Absent => (None, Some("*".into())),
        }
    }

    /// `present` is the version of the key's value, if it has one.
    pub fn check(self, present: Option<KeyVersion>) -> Result<(), ApiError> {
        let problem = match (self, present) {
            (Self::Version(wanted), Some(present)) if wanted != present => format!("the key has the version {present}"),
            (Self::Version(_) | Self::Present, None) => "the key has no value".into(),
            (Self::Absent, Some(present)) => format!("the key has a value, of the version {present}"),
            _ => return Ok(()),
        };
        let message = format!("the condition is false: {problem}");
        Err(ApiError { version: present, ..ApiError::new(code::CONDITION_FAILED, message) })
    }
}

/// Whether a GET with this `If-None-Match` gets 304. As in HTTP it may be a list, and a tag from elsewhere matches nothing.
pub fn is_not_modified(if_none_match: &str, present: KeyVersion) -> bool {
    let mut tags = if_none_match.split(',').map(|tag| tag.trim().trim_start_matches("W/"));
    tags.any(|tag| tag == "*" || tag.parse() == Ok(present))
}

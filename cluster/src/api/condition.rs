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

/// What proxies append to a tag when they compress an answer. Others make the tag weak instead.
const COMPRESSION_SUFFIXES: [&str; 3] = ["-gzip", "-br", "-zstd"];

impl Condition {
    /// From `If-Match` and `If-None-Match`, or the fields of a batch's operation that stand for them. The request takes
    /// place if any of the conditions is true, or if there are none.
    pub fn parse(if_match: Option<&str>, if_none_match: Option<&str>) -> Result<Vec<Self>, ApiError> {
        match (if_match, if_none_match) {
            (None, None) => Ok(Vec::new()),
            (Some("*"), None) => Ok(vec![Self::Present]),
            (Some(tags), None) => {
                let ours: Vec<_> = tags.split(',').filter_map(version_in).map(Self::Version).collect();
                Ok(if ours.is_empty() { vec![Self::Version(KeyVersion::NEVER_ISSUED)] } else { ours })
            }
            (None, Some("*")) => Ok(vec![Self::Absent]),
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

/// Whether a GET with this `If-None-Match` gets 304.
pub fn is_not_modified(if_none_match: &str, present: KeyVersion) -> bool {
    if_none_match.split(',').any(|tag| tag.trim() == "*" || version_in(tag) == Some(present))
}

/// `None` for a tag that is not ours. A version names the stored value and not the bytes of one answer, so it is as
/// good after a proxy has compressed the answer and marked the tag.
fn version_in(tag: &str) -> Option<KeyVersion> {
    let tag = tag.trim().trim_start_matches("W/").trim_matches('"');
    COMPRESSION_SUFFIXES.iter().find_map(|suffix| tag.strip_suffix(suffix)).unwrap_or(tag).parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn if_match_takes_tags_as_proxies_leave_them_and_a_foreign_tag_is_false() {
        let [ours, other] = ["1", "2"].map(|digit| digit.repeat(30));
        let is_true = |header: String| {
            let conditions = Condition::parse(Some(&header), None).unwrap();
            assert!(!conditions.is_empty(), "{header}");
            conditions.iter().any(|condition| condition.check(ours.parse().ok()).is_ok())
        };
        let true_forms = [
            ours.clone(),
            format!(r#""{ours}""#),
            format!(r#"W/"{ours}""#),
            format!(r#""{ours}-gzip""#),
            format!(r#""xyz", W/"{other}" ,"{ours}""#),
        ];
        assert_eq!(true_forms.map(is_true), [true; 5]);
        let false_forms = ["".into(), "7".into(), r#"W/"xyz""#.into(), format!(r#""{other}", "{ours}0""#)];
        assert_eq!(false_forms.map(is_true), [false; 4]);
    }
}

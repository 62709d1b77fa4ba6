//! The `version` of a key, as clients see it.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::{Stamp, api::ApiError};

const TEXT_BYTES: usize = 30;

/// Changes with each write of a key, and with nothing else.
///
/// Linearizable writes of a key give rising versions, also across deletes. Their text sorts bytewise in the same order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[cfg_attr(feature = "openapi", schema(value_type = String, pattern = "^[0-9a-f]{30}$"))]
#[serde(try_from = "String", into = "String")]
pub struct KeyVersion([u8; TEXT_BYTES / 2]);

impl KeyVersion {
    /// Later than any stamp can be, so no key has it.
    pub(crate) const NEVER_ISSUED: Self = Self([u8::MAX; TEXT_BYTES / 2]);

    /// `place` tells apart the writes that share the time of `stamp`.
    #[doc(hidden)]
    pub fn new(stamp: &Stamp, place: u32) -> Self {
        Self::of_number(u128::from(stamp.millis) << 64 | u128::from(stamp.counter) << 32 | u128::from(place))
    }

    /// The top byte is left out. No stamp is late enough to use it.
    fn of_number(number: u128) -> Self {
        let [_, bytes @ ..] = number.to_be_bytes();
        Self(bytes)
    }

    /// Of a write that was not linearizable, whose stamp never changes.
    #[doc(hidden)]
    pub fn of_plain_write(stamp: &Stamp) -> Self {
        Self::new(stamp, xxh3_64(stamp.node.as_str().as_bytes()) as u32)
    }

    #[doc(hidden)]
    pub fn to_bytes(self) -> [u8; TEXT_BYTES / 2] {
        self.0
    }

    #[doc(hidden)]
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self)
    }

    /// As the value of an `ETag` or `If-Match` header.
    #[doc(hidden)]
    pub fn to_etag(self) -> String {
        ["\"", &String::from(self), "\""].concat()
    }
}

/// Every answer has a version, and the formatter takes several times as long as this.
impl From<KeyVersion> for String {
    fn from(version: KeyVersion) -> String {
        let digit = |half: u8| char::from(b"0123456789abcdef"[usize::from(half)]);
        version.0.into_iter().flat_map(|byte| [byte >> 4, byte & 15]).map(digit).collect()
    }
}

impl fmt::Display for KeyVersion {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&String::from(*self))
    }
}

impl fmt::Debug for KeyVersion {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

/// Takes it with or without the quotes of an `ETag`.
impl FromStr for KeyVersion {
    type Err = ApiError;

    fn from_str(given: &str) -> Result<Self, ApiError> {
        let text = given.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(given);
        let is_well_formed = text.len() == TEXT_BYTES && text.bytes().all(|it| matches!(it, b'0'..=b'9' | b'a'..=b'f'));
        u128::from_str_radix(text, 16).ok().filter(|_| is_well_formed).map(Self::of_number).ok_or_else(|| {
            ApiError::invalid(format!(
                "`{given:.40}` is not a version; give the {TEXT_BYTES} hexadecimal digits of an answer's `version` or ETag"
            ))
        })
    }
}

impl TryFrom<String> for KeyVersion {
    type Error = ApiError;

    fn try_from(text: String) -> Result<Self, ApiError> {
        text.parse()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stamp::MAX_MILLIS;

    fn stamp(millis: u64, counter: u32, node: &str) -> Stamp {
        Stamp { millis, counter, node: node.parse().unwrap() }
    }

    #[test]
    fn the_text_sorts_by_time_and_then_by_place_and_reads_back() {
        let rising = [(9, 0, 1), (9, 0, 16), (9, 1, 0), (9, u32::MAX, 0), (16, 0, 0), (MAX_MILLIS + 1, 0, 0)];
        let versions = rising.map(|(millis, counter, place)| KeyVersion::new(&stamp(millis, counter, "a"), place));
        assert!(versions.map(String::from).is_sorted_by(|lower, higher| lower < higher));
        for version in versions {
            assert_eq!((version.to_string().parse(), version.to_etag().parse()), (Ok(version), Ok(version)));
        }
    }

    #[test]
    fn plain_writes_of_two_nodes_at_one_instant_differ() {
        assert_ne!(KeyVersion::of_plain_write(&stamp(1, 0, "a")), KeyVersion::of_plain_write(&stamp(1, 0, "b")));
    }

    #[test]
    fn other_text_is_refused() {
        let good = "0".repeat(TEXT_BYTES);
        for bad in ["", "7", &good[1..], &format!("+{}", &good[1..]), &format!("\"{good}"), &format!("W/\"{good}\"")] {
            assert!(bad.parse::<KeyVersion>().unwrap_err().message.contains("not a version"), "{bad}");
        }
    }
}

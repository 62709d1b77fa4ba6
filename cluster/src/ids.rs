//! Names and random identifiers.

use std::{cmp::Ordering, fmt, str::FromStr};

use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

const MAX_NAME_BYTES: usize = 128;

#[derive(Debug, thiserror::Error)]
#[error("a name is 1 to {MAX_NAME_BYTES} ASCII letters, digits, '-', '_' or '.', and starts with a letter or digit")]
pub struct InvalidName;

/// Checks that `name` is safe as a znode name, a metric label and a header value.
fn check_name(name: &str) -> Result<(), InvalidName> {
    let valid = name.len() <= MAX_NAME_BYTES
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if valid { Ok(()) } else { Err(InvalidName) }
}

/// For a flag that takes a cluster's name.
pub fn parse_name(name: &str) -> Result<String, InvalidName> {
    check_name(name).map(|()| name.into())
}

/// The name of a member; on Kubernetes, its pod's name. Ordered by bytes, which is how stamps break ties.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[cfg_attr(feature = "openapi", schema(value_type = String, pattern = "^[A-Za-z0-9][A-Za-z0-9._-]*$", max_length = 128))]
#[serde(try_from = "String")]
pub struct MemberId(SmolStr);

impl MemberId {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The order that people expect, with `node-9` before `node-10`.
    pub fn natural_cmp(&self, other: &Self) -> Ordering {
        fn split(id: &str) -> (&str, usize, &str) {
            let stem = id.trim_end_matches(|last: char| last.is_ascii_digit());
            (stem, id.len(), id)
        }
        split(&self.0).cmp(&split(&other.0))
    }
}

impl FromStr for MemberId {
    type Err = InvalidName;

    fn from_str(name: &str) -> Result<Self, InvalidName> {
        check_name(name).map(|()| Self(name.into()))
    }
}

impl TryFrom<String> for MemberId {
    type Error = InvalidName;

    fn try_from(name: String) -> Result<Self, InvalidName> {
        name.parse()
    }
}

impl fmt::Display for MemberId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&self.0)
    }
}

impl fmt::Debug for MemberId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&self.0)
    }
}

/// Lists members for a message to a person.
pub fn list<'a>(members: impl IntoIterator<Item = &'a MemberId>) -> String {
    members.into_iter().map(MemberId::as_str).collect::<Vec<_>>().join(", ")
}

/// Random 64-bit ids are hexadecimal text in JSON, because many JSON readers round large integers.
macro_rules! random_id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
        #[cfg_attr(feature = "openapi", schema(value_type = String, pattern = "^[0-9a-f]{16}$"))]
        #[serde(try_from = "String", into = "String")]
        pub struct $name(pub u64);

        impl $name {
            /// Never zero, which binary formats use for "none".
            pub fn random() -> Self {
                Self(fastrand::u64(1..))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(formatter, "{:016x}", self.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, formatter)
            }
        }

        impl From<$name> for String {
            fn from(id: $name) -> String {
                id.to_string()
            }
        }

        impl TryFrom<String> for $name {
            type Error = std::num::ParseIntError;

            fn try_from(text: String) -> Result<Self, Self::Error> {
                u64::from_str_radix(&text, 16).map(Self)
            }
        }
    };
}

random_id! {
    /// Drawn with a cluster's first layout, and carried by every volume of that cluster.
    ClusterId
}
random_id! {
    /// Drawn when a data directory is made.
    VolumeId
}
random_id! {
    /// Drawn at each start of a node, so that what peers know of one run says nothing about another.
    Incarnation
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_could_escape_a_path_or_label_are_refused() {
        for name in ["", "..", "a/b", "a b", "a\"", "é", &"x".repeat(129)] {
            assert!(name.parse::<MemberId>().is_err(), "{name:?}");
        }
        assert!("demo-standby-0".parse::<MemberId>().is_ok());
    }

    #[test]
    fn natural_order_counts_trailing_numbers() {
        let mut ids: Vec<MemberId> = ["n10", "n9", "m2", "n1"].iter().map(|id| id.parse().unwrap()).collect();
        ids.sort_by(MemberId::natural_cmp);
        assert_eq!(list(&ids), "m2, n1, n9, n10");
    }
}

//! What a request waits for before it is answered.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use super::ApiError;

/// What `?consistency=` takes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Consistency {
    One,
    #[default]
    Quorum,
    All,
    /// For one key at a time. Work on many keys, such as a listing, is then at `Quorum`.
    Linearizable,
}

/// How many replicas a plain read or write waits for: the levels that need no round of consensus.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PlainLevel {
    One,
    Quorum,
    All,
}

impl Consistency {
    const LEVELS: [Self; 4] = [Self::One, Self::Quorum, Self::All, Self::Linearizable];
    #[doc(hidden)]
    pub const NAMES: [&str; 4] = ["one", "quorum", "all", "linearizable"];

    pub fn as_str(self) -> &'static str {
        Self::NAMES[self as usize]
    }

    /// The level of work that is never linearizable, such as a listing.
    #[doc(hidden)]
    pub fn plain(self) -> PlainLevel {
        match self {
            Self::One => PlainLevel::One,
            Self::Quorum | Self::Linearizable => PlainLevel::Quorum,
            Self::All => PlainLevel::All,
        }
    }
}

impl From<PlainLevel> for Consistency {
    fn from(level: PlainLevel) -> Self {
        match level {
            PlainLevel::One => Self::One,
            PlainLevel::Quorum => Self::Quorum,
            PlainLevel::All => Self::All,
        }
    }
}

impl FromStr for Consistency {
    type Err = ApiError;

    fn from_str(text: &str) -> Result<Self, ApiError> {
        let level = Self::LEVELS.into_iter().find(|level| level.as_str().eq_ignore_ascii_case(text));
        level.ok_or_else(|| ApiError::invalid("consistency must be one, quorum, all or linearizable"))
    }
}

impl fmt::Display for Consistency {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.as_str())
    }
}

impl fmt::Display for PlainLevel {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        Consistency::from(*self).fmt(formatter)
    }
}

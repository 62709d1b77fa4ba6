//! How many replicas a request waits for.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use super::ApiError;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Consistency {
    One,
    #[default]
    Quorum,
    All,
}

impl Consistency {
    pub fn as_str(self) -> &'static str {
        match self {
            Consistency::One => "one",
            Consistency::Quorum => "quorum",
            Consistency::All => "all",
        }
    }
}

impl FromStr for Consistency {
    type Err = ApiError;

    fn from_str(text: &str) -> Result<Self, ApiError> {
        [Consistency::One, Consistency::Quorum, Consistency::All]
            .into_iter()
            .find(|level| level.as_str().eq_ignore_ascii_case(text))
            .ok_or_else(|| ApiError::invalid("consistency must be one, quorum or all"))
    }
}

/// What `?consistency=` takes. It is apart from [`Consistency`], on which programs of the client crate match in full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    Plain(Consistency),
    Linearizable,
}

impl Level {
    pub const NAMES: [&str; 4] = ["one", "quorum", "all", "linearizable"];

    /// For work on many keys, such as a listing, which is never linearizable.
    pub fn for_many_keys(self) -> Consistency {
        match self {
            Level::Plain(level) => level,
            Level::Linearizable => Consistency::Quorum,
        }
    }
}

impl From<Consistency> for Level {
    fn from(level: Consistency) -> Self {
        Level::Plain(level)
    }
}

impl FromStr for Level {
    type Err = ApiError;

    fn from_str(text: &str) -> Result<Self, ApiError> {
        if text.eq_ignore_ascii_case("linearizable") {
            return Ok(Level::Linearizable);
        }
        let plain = text.parse().map(Level::Plain);
        plain.map_err(|_| ApiError::invalid("consistency must be one, quorum, all or linearizable"))
    }
}

impl fmt::Display for Level {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Level::Plain(level) => level.fmt(formatter),
            Level::Linearizable => formatter.pad("linearizable"),
        }
    }
}

impl fmt::Display for Consistency {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.as_str())
    }
}

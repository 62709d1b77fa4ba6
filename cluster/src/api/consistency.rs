//! How many replicas a request waits for.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use super::ApiError;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "lowercase")]
pub enum Consistency {
    #[default]
    One,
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

impl fmt::Display for Consistency {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.as_str())
    }
}

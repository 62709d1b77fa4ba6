//! What a request says of its key's expiry, in its query, its body or an operation of a batch.

use understudy_cluster::{
    Value,
    api::{ApiError, MAX_TTL_SECONDS, MIN_EXPIRY_MILLIS},
    stamp::MAX_MILLIS,
};

use crate::operation::{Action, Expiry};

#[derive(Clone, Copy, Default)]
pub struct ExpiryFields {
    pub ttl: Option<u64>,
    pub expires_at: Option<u64>,
    pub keep_ttl: bool,
}

impl ExpiryFields {
    /// The query overrides a body's `expiresAt`, which may only repeat the answer that the client has edited.
    pub fn with_query(self, query: Self) -> Result<Self, ApiError> {
        if query.ttl.zip(self.ttl).is_some_and(|(query, body)| query != body) {
            return Err(ApiError::invalid("ttl is given twice, in the query and in the body"));
        }
        let expires_at = self.expires_at.filter(|_| query.ttl.is_none() && !query.keep_ttl);
        Ok(Self { ttl: query.ttl.or(self.ttl), expires_at, keep_ttl: query.keep_ttl || self.keep_ttl })
    }

    pub fn put(self, value: Value) -> Result<Action, ApiError> {
        match self {
            Self { keep_ttl: true, ttl: None, expires_at: None } => Ok(Action::SetValue(Some(value))),
            _ => Ok(Action::Write(Some(value), self.expiry()?)),
        }
    }

    pub fn increment(self, amount: i64) -> Result<Action, ApiError> {
        Ok(Action::Increment(amount, self.expiry()?))
    }

    /// Here `null` removes the expiry, so an absent field is no stand-in for it.
    pub fn patch(ttl: Option<Option<u64>>, expires_at: Option<Option<u64>>) -> Result<Action, ApiError> {
        if ttl.is_none() && expires_at.is_none() {
            return Err(ApiError::invalid("a PATCH needs ttl or expiresAt; null there removes the expiry"));
        }
        Self { ttl: ttl.flatten(), expires_at: expires_at.flatten(), keep_ttl: false }.expiry().map(Action::SetExpiry)
    }

    fn expiry(self) -> Result<Option<Expiry>, ApiError> {
        let problem = match (self.ttl, self.expires_at) {
            _ if self.keep_ttl => "keepTtl goes with neither ttl nor expiresAt".into(),
            (None, None) => return Ok(None),
            (Some(seconds @ 1..=MAX_TTL_SECONDS), None) => return Ok(Some(Expiry::AfterMillis(seconds * 1000))),
            (None, Some(time @ MIN_EXPIRY_MILLIS..=MAX_MILLIS)) => return Ok(Some(Expiry::At(time))),
            (Some(_), Some(_)) => "give ttl or expiresAt, not both".into(),
            (Some(_), None) => format!("ttl is a whole number of seconds from 1 to {MAX_TTL_SECONDS}"),
            (None, Some(time)) => format!(
                "expiresAt is {time}; it must be milliseconds since 1970, from {MIN_EXPIRY_MILLIS} to {MAX_MILLIS}"
            ),
        };
        Err(ApiError::invalid(problem))
    }
}

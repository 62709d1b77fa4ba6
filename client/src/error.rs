//! Why a call failed, and what that says about a write.

use understudy_cluster::api::{ApiError, code};

/// A put, a delete or a batch that fails with anything but [`Error::OutcomeUnknown`] was not applied.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting of the builder cannot be used.
    #[error("{0}")]
    Config(String),
    /// The cluster refused the request, or the client did so on its behalf. See [`crate::api::code`].
    #[error(transparent)]
    Api(#[from] ApiError),
    /// No member answered in time.
    #[error("{0}")]
    Unreachable(String),
    /// The write was sent and may have been applied, or may yet be. It was not sent again.
    #[error("the outcome of the write is unknown: {reason}")]
    #[non_exhaustive]
    OutcomeUnknown {
        reason: String,
        /// What the cluster said, if it answered: for example that too few replicas confirmed the write.
        answer: Option<Box<ApiError>>,
    },
    /// The answer was not one that Understudy gives.
    #[error("{0}")]
    Protocol(String),
    /// A value could not be turned into JSON, or into the type that was asked for.
    #[error("{0}")]
    Conversion(String),
}

impl Error {
    /// A stable name for the cause: the API's own code, or `config`, `unreachable`, `outcome_unknown`, `protocol` or
    /// `conversion`.
    pub fn code(&self) -> &str {
        match self {
            Error::Config(_) => "config",
            Error::Api(answer) => &answer.code,
            Error::Unreachable(_) => "unreachable",
            Error::OutcomeUnknown { .. } => "outcome_unknown",
            Error::Protocol(_) => "protocol",
            Error::Conversion(_) => "conversion",
        }
    }

    pub fn is_outcome_unknown(&self) -> bool {
        matches!(self, Error::OutcomeUnknown { .. })
    }

    /// Whether a conditional write found its condition false, or a lock was not to be had in time.
    pub fn is_condition_failed(&self) -> bool {
        self.code() == code::CONDITION_FAILED
    }

    pub(crate) fn unknown(reason: impl ToString) -> Self {
        Error::OutcomeUnknown { reason: reason.to_string(), answer: None }
    }

    pub(crate) fn of_write(answer: ApiError) -> Self {
        if !answer.outcome().may_be_applied() {
            return Error::Api(answer);
        }
        Error::OutcomeUnknown { reason: answer.message.clone(), answer: Some(Box::new(answer)) }
    }
}

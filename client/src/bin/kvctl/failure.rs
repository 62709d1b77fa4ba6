//! Why a command failed: a message for people, and a code and an exit status for scripts.

use std::{fmt::Display, io, path::Path};

use serde::Serialize;
use understudy_client::{
    Error,
    api::{ApiError, code},
};

pub type Result<T = (), E = Failure> = std::result::Result<T, E>;

/// The numbers are the exit codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Other = 1,
    Usage = 2,
    NotFound = 3,
    Unavailable = 4,
    OutcomeUnknown = 5,
    Denied = 6,
    BadData = 7,
    ConditionFailed = 8,
    LockLost = 9,
    /// Whoever read the output has stopped, as `head` does. A shell reports this number for SIGPIPE.
    ClosedPipe = 141,
}

#[derive(Clone, Debug, Serialize)]
pub struct Failure {
    #[serde(skip)]
    pub kind: Kind,
    pub code: String,
    pub message: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub details: Option<serde_json::Value>,
}

impl Failure {
    pub fn new(kind: Kind, message: impl Into<String>) -> Self {
        let code = match kind {
            Kind::Other | Kind::ClosedPipe => "failed",
            Kind::Usage => "usage",
            Kind::NotFound => "not_found",
            Kind::Unavailable => "unavailable",
            Kind::OutcomeUnknown => "outcome_unknown",
            Kind::Denied => "unauthorized",
            Kind::BadData => "invalid_data",
            Kind::ConditionFailed => code::CONDITION_FAILED,
            Kind::LockLost => "lock_lost",
        };
        Self { kind, code: code.into(), message: message.into(), details: None }
    }

    pub fn bad_data(message: impl Into<String>) -> Self {
        Self::new(Kind::BadData, message)
    }

    /// Says where it happened.
    pub fn at(self, place: impl Display) -> Self {
        Self { message: format!("{place}: {}", self.message), ..self }
    }

    /// Says what follows from it.
    pub fn and(self, consequence: impl Display) -> Self {
        Self { message: format!("{}; {consequence}", self.message), ..self }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let kind = match &error {
            Error::Config(_) => Kind::Usage,
            Error::Unreachable(_) => Kind::Unavailable,
            Error::OutcomeUnknown { .. } => Kind::OutcomeUnknown,
            Error::Conversion(_) => Kind::BadData,
            Error::Api(answer) if [code::NOT_AN_INTEGER, code::OVERFLOW].contains(&answer.code.as_str()) => {
                Kind::BadData
            }
            Error::Api(answer) => match answer.status() {
                412 => Kind::ConditionFailed,
                400 | 413 => Kind::BadData,
                401 | 403 => Kind::Denied,
                503 => Kind::Unavailable,
                _ => Kind::Other,
            },
            _ => Kind::Other,
        };
        let version = if let Error::Api(answer) = &error { answer.version } else { None };
        let details = version.map(|version| serde_json::json!({ "version": version }));
        let failure = Self { kind, code: error.code().into(), message: error.to_string(), details };
        if kind == Kind::Denied { failure.and("see --token, --token-file and --credentials") } else { failure }
    }
}

impl From<ApiError> for Failure {
    fn from(error: ApiError) -> Self {
        Error::from(error).into()
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        let kind = match error.kind() {
            io::ErrorKind::BrokenPipe => Kind::ClosedPipe,
            io::ErrorKind::InvalidData => Kind::BadData,
            _ => Kind::Other,
        };
        Self::new(kind, error.to_string())
    }
}

impl From<tokio::task::JoinError> for Failure {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::new(Kind::Other, error.to_string())
    }
}

pub trait AtPath<T> {
    /// Names the file in an error.
    fn at_path(self, path: &Path) -> Result<T>;
}

impl<T, E: Into<Failure>> AtPath<T> for Result<T, E> {
    fn at_path(self, path: &Path) -> Result<T> {
        self.map_err(|error| error.into().at(path.display()))
    }
}

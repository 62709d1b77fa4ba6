//! Why a condition of a cluster is false.

use std::fmt;

use crate::crd::Phase;

const MAX_MESSAGE_BYTES: usize = 1000;

/// The reason of the `Ready` condition is the cluster's phase. The other conditions have a [`Reason`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem<R = Phase> {
    pub reason: R,
    pub message: String,
}

impl<R> Problem<R> {
    pub fn new(reason: R, message: impl Into<String>) -> Self {
        Self { reason, message: shortened(message.into()) }
    }
}

impl From<Problem> for Problem<Reason> {
    fn from(Problem { reason, message }: Problem) -> Self {
        Self { reason: Reason::Phase(reason), message }
    }
}

/// A variant's name is what the status shows, so it cannot be renamed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reason {
    Phase(Phase),
    NoActiveMember,
    PartitionsUnserved,
    Expanding,
    CannotExpand,
    StandbyVolumeTooSmall,
    BackupBlocked,
    BackupFailed,
    SinglePointOfFailure,
    /// Carried over from the stored status.
    Stored(String),
}

impl fmt::Display for Reason {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Phase(phase) => write!(formatter, "{phase}"),
            Self::Stored(text) => formatter.write_str(text),
            other => write!(formatter, "{other:?}"),
        }
    }
}

/// Cuts a message to what an Event may hold.
pub fn shortened(mut message: String) -> String {
    message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
    message
}

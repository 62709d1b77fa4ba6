//! How a proposer's tasks and their results travel. On the wire, finishing a round is one more action, and its result is
//! a decision with a lineage.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use understudy_cluster::{KeyVersion, Lineage, Stamp, Value, api::Condition};

use super::{codec::optional_value, messages};
use crate::operation::{Action, Decision, Expiry, Operation};

#[derive(Serialize, Deserialize)]
pub struct Task {
    key: String,
    condition: Option<Condition>,
    action: Step,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    asks_every_owner: bool,
}

#[derive(Serialize, Deserialize)]
enum Step {
    Get,
    Write(#[serde(with = "optional_value")] Option<Value>, Option<Expiry>),
    Increment(i64, Option<Expiry>),
    SetValue(#[serde(with = "optional_value")] Option<Value>),
    SetExpiry(Option<Expiry>),
    Finish(Stamp),
}

#[derive(Serialize, Deserialize)]
pub struct Done {
    stamp: Stamp,
    version: KeyVersion,
    #[serde(with = "optional_value")]
    value: Option<Value>,
    expires_at: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    lineage: Option<Arc<Lineage>>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Decision")]
pub struct DecisionForm {
    stamp: Stamp,
    version: KeyVersion,
    #[serde(with = "optional_value")]
    value: Option<Value>,
    expires_at: Option<u64>,
}

impl From<messages::Task> for Task {
    fn from(task: messages::Task) -> Self {
        let Operation { key, condition, action, asks_every_owner } = match task {
            messages::Task::Run(operation) => operation,
            messages::Task::Finish { key, ballot } => {
                return Self { key, condition: None, action: Step::Finish(ballot), asks_every_owner: false };
            }
        };
        let action = match action {
            Action::Get => Step::Get,
            Action::Write(value, expiry) => Step::Write(value, expiry),
            Action::Increment(amount, expiry) => Step::Increment(amount, expiry),
            Action::SetValue(value) => Step::SetValue(value),
            Action::SetExpiry(expiry) => Step::SetExpiry(expiry),
        };
        Self { key, condition, action, asks_every_owner }
    }
}

impl From<Task> for messages::Task {
    fn from(Task { key, condition, action, asks_every_owner }: Task) -> Self {
        let action = match action {
            Step::Get => Action::Get,
            Step::Write(value, expiry) => Action::Write(value, expiry),
            Step::Increment(amount, expiry) => Action::Increment(amount, expiry),
            Step::SetValue(value) => Action::SetValue(value),
            Step::SetExpiry(expiry) => Action::SetExpiry(expiry),
            Step::Finish(ballot) => return Self::Finish { key, ballot },
        };
        Self::Run(Operation { key, condition, action, asks_every_owner })
    }
}

impl From<messages::Done> for Done {
    fn from(done: messages::Done) -> Self {
        match done {
            messages::Done::Decided(Decision { stamp, version, value, expires_at }) => {
                Self { stamp, version, value, expires_at, lineage: None }
            }
            messages::Done::Finished(stamp, lineage) => {
                Self { stamp, version: lineage.version, value: None, expires_at: None, lineage: Some(lineage) }
            }
        }
    }
}

impl From<Done> for messages::Done {
    fn from(Done { stamp, version, value, expires_at, lineage }: Done) -> Self {
        match lineage {
            Some(lineage) => Self::Finished(stamp, lineage),
            None => Self::Decided(Decision { stamp, version, value, expires_at }),
        }
    }
}

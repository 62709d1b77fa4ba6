//! The operations on one key, and the replies that clients get for them.

use understudy_cluster::{
    Entry, KeyVersion, Stamp,
    api::{self, ApiError, Condition, Consistency, KeyReply, PlainLevel, code},
};

use super::Service;
use crate::{
    coordinator::{Write, not_found},
    operation::{Action, Decision, Operation, OperationResult},
};

/// What a client asks of one key.
pub struct KeyRequest {
    pub key: String,
    /// If there are any, one of them must be true.
    pub conditions: Vec<Condition>,
    pub action: Action,
}

/// A request in the form that its level takes.
pub(super) enum Planned {
    Read(String, PlainLevel),
    Write(Write, PlainLevel),
    Linearizable(KeyRequest),
}

impl KeyRequest {
    /// Whether its outcome depends on what the key holds. It is then linearizable at any level.
    pub(super) fn needs_a_round(&self) -> bool {
        !self.conditions.is_empty() || !matches!(self.action, Action::Get | Action::Write(..))
    }

    /// With the last condition. The others come back beside it.
    fn into_operation(self, level: Consistency) -> (Operation, Vec<Condition>) {
        let Self { key, mut conditions, action } = self;
        (
            Operation { key, condition: conditions.pop(), action, asks_every_owner: level == Consistency::One },
            conditions,
        )
    }

    pub(super) fn plan(self, level: Consistency, now_ms: u64) -> Planned {
        if level == Consistency::Linearizable || self.needs_a_round() {
            return Planned::Linearizable(self);
        }
        let level = level.plain();
        match self.action {
            Action::Write(value, expiry) => {
                Planned::Write(Write::new(self.key, value, expiry.map(|expiry| expiry.time(now_ms))), level)
            }
            _ => Planned::Read(self.key, level),
        }
    }
}

impl Service {
    pub async fn execute(&self, request: KeyRequest, level: Consistency) -> Result<Decision, ApiError> {
        // Only an expiry needs the clock.
        let has_expiry = matches!(request.action, Action::Write(_, Some(_)));
        let now_ms = if has_expiry { self.coordinator.replica.cluster_time_ms() } else { 0 };
        match request.plan(level, now_ms) {
            Planned::Read(key, level) => found(self.coordinator.read_key(&key, level).await?),
            Planned::Write(write, level) => {
                let expires_at = write.expires_at;
                Ok(written(self.coordinator.write(write, level).await?.stamp, expires_at))
            }
            // Boxed, or every plain request would carry the size of this.
            Planned::Linearizable(request) => Box::pin(self.execute_linearizable(request, level)).await,
        }
    }

    /// Runs requests for one key in their order. They share a round, but for one that lists several versions.
    pub(super) async fn execute_in_order(&self, requests: Vec<KeyRequest>, level: Consistency) -> Vec<OperationResult> {
        let (mut results, mut requests) = (Vec::with_capacity(requests.len()), requests.into_iter().peekable());
        while requests.peek().is_some() {
            let simple = std::iter::from_fn(|| requests.next_if(|request| request.conditions.len() <= 1));
            let operations = simple.map(|request| request.into_operation(level).0).collect();
            results.extend(self.coordinator.linearizable.execute_all(operations).await);
            if let Some(request) = requests.next() {
                results.push(self.execute_linearizable(request, level).await);
            }
        }
        results
    }

    /// A round checks one condition. If that is false and the key has another of the listed versions, that is tried next.
    async fn execute_linearizable(&self, request: KeyRequest, level: Consistency) -> Result<Decision, ApiError> {
        let (mut operation, mut conditions) = request.into_operation(level);
        while !conditions.is_empty() {
            let error = match self.coordinator.linearizable.execute(operation.clone()).await {
                Err(error) if error.code == code::CONDITION_FAILED => error,
                outcome => return outcome,
            };
            let present = error.version.map(Condition::Version);
            let Some(listed) = conditions.iter().position(|it| Some(*it) == present) else { return Err(error) };
            operation.condition = Some(conditions.swap_remove(listed));
        }
        self.coordinator.linearizable.execute(operation).await
    }
}

pub(super) fn written(stamp: Stamp, expires_at: Option<u64>) -> Decision {
    Decision { version: KeyVersion::of_plain_write(&stamp), stamp, value: None, expires_at }
}

pub(super) fn found(entry: Option<Entry>) -> Result<Decision, ApiError> {
    let entry = entry.ok_or_else(not_found)?;
    Ok(Decision { version: entry.key_version(), stamp: entry.stamp, value: entry.value, expires_at: entry.expires_at })
}

pub fn reply(Decision { stamp, version, value, expires_at, .. }: Decision) -> Result<KeyReply, ApiError> {
    let (value, encoding) = value.as_ref().map(api::encode_value).transpose()?.unzip();
    let Stamp { millis: timestamp, counter, node: node_id } = stamp;
    Ok(KeyReply { value, encoding: encoding.flatten(), timestamp, counter, node_id, version, expires_at })
}

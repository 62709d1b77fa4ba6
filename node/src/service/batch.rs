//! Runs many operations, with a result each. It is no transaction, but the operations of one key run in order.

use std::{
    collections::HashMap,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use futures::{StreamExt, stream};
use understudy_cluster::{
    api::{
        self, ApiError, BatchOperation, BatchReply, BatchResult, Condition, Level, MAX_BODY_BYTES, MIN_EXPIRY_MILLIS,
        Op, is_not_modified,
    },
    stamp::MAX_MILLIS,
};

use super::{
    Service,
    keys::{Planned, expiry, found, reply, written},
};
use crate::coordinator::{Action, Decision, Expiry, Operation, Write, too_much};

const LINEARIZABLE_WRITES_AT_ONCE: usize = 256;
/// Few, since the size of a value is known only once it has been read.
const LINEARIZABLE_READS_AT_ONCE: usize = 8;

type Outcome = Result<Decision, ApiError>;

/// Operations that can run together, each with its place in the batch.
#[derive(Default)]
struct Stage {
    gets: Vec<(usize, String)>,
    writes: Vec<(usize, Write)>,
    linearizable_gets: Vec<(usize, Operation)>,
    linearizable_writes: Vec<(usize, Operation)>,
}

/// Counts the values in the answer. Under a small memory limit it ends sooner, though never before its first value.
struct Room {
    used: AtomicUsize,
    enough: usize,
}

impl Room {
    fn is_full(&self) -> bool {
        self.used.load(Relaxed) > self.enough
    }

    fn take(&self, key_bytes: usize, read: Decision) -> Outcome {
        let bytes = key_bytes + read.value.as_ref().map_or(0, |value| value.bytes().len());
        if self.is_full() || self.used.load(Relaxed) + bytes > MAX_BODY_BYTES {
            return Err(too_much());
        }
        self.used.fetch_add(bytes, Relaxed);
        Ok(read)
    }
}

impl Service {
    /// Also returns the size of the values that it read.
    pub async fn run_batch(&self, mut operations: Vec<BatchOperation>, level: Level) -> (BatchReply, usize) {
        let mut outcomes: Vec<Outcome> = vec![Err(too_much()); operations.len()];
        let known_version = |it: &mut BatchOperation| it.if_none_match.take_if(|_| it.op == Op::Get);
        let known_versions: Vec<_> = operations.iter_mut().map(known_version).collect();
        let room = Room { used: 0.into(), enough: self.settings.memory.body_bytes };
        for stage in plan(operations, level, self.coordinator.replica.clock.now_ms(), &mut outcomes) {
            self.run_stage(stage, level, &room, &mut outcomes).await;
        }
        let result = |(mut outcome, known): (Outcome, Option<String>)| {
            let unchanged =
                outcome.as_mut().ok().filter(|it| known.is_some_and(|known| is_not_modified(&known, it.version)));
            let status = unchanged.and_then(|it| it.value.take()).map_or(200, |_| 304);
            match outcome.and_then(reply) {
                Ok(reply) => BatchResult { status, result: Some(reply), error: None },
                Err(error) => BatchResult { status: error.status(), result: None, error: Some(error) },
            }
        };
        (BatchReply { results: outcomes.into_iter().zip(known_versions).map(result).collect() }, room.used.into_inner())
    }

    async fn run_stage(&self, stage: Stage, level: Level, room: &Room, outcomes: &mut [Outcome]) {
        let (coordinator, level) = (&self.coordinator, level.for_many_keys());
        let (read_at, keys): (Vec<_>, Vec<_>) =
            stage.gets.into_iter().map(|(index, key)| ((index, key.len()), key)).unzip();
        let (written_at, writes): (Vec<_>, Vec<_>) =
            stage.writes.into_iter().map(|(index, write)| ((index, write.expires_at), write)).unzip();
        let enough = (room.enough < MAX_BODY_BYTES).then(|| room.enough.saturating_sub(room.used.load(Relaxed)));
        let get = |(index, operation): (usize, Operation)| async move {
            let key_bytes = operation.key.len();
            let read = if room.is_full() { Err(too_much()) } else { coordinator.linearizable.execute(operation).await };
            (index, read.and_then(|read| room.take(key_bytes, read)))
        };
        let write = |(index, operation): (usize, Operation)| async move {
            (index, coordinator.linearizable.execute(operation).await)
        };
        let (entries, stamps, gets, writes) = tokio::join!(
            coordinator.read_up_to(keys, level, enough),
            coordinator.write(writes, level),
            stream::iter(stage.linearizable_gets).map(get).buffered(LINEARIZABLE_READS_AT_ONCE).collect::<Vec<_>>(),
            stream::iter(stage.linearizable_writes)
                .map(write)
                .buffer_unordered(LINEARIZABLE_WRITES_AT_ONCE)
                .collect::<Vec<_>>(),
        );
        for ((index, expires_at), result) in written_at.into_iter().zip(stamps) {
            outcomes[index] = result.map(|it| written(it.stamp, expires_at));
        }
        for ((index, key_bytes), result) in read_at.into_iter().zip(entries) {
            outcomes[index] = result.and_then(found).and_then(|read| room.take(key_bytes, read));
        }
        gets.into_iter().chain(writes).for_each(|(index, outcome)| outcomes[index] = outcome);
    }
}

/// Puts each operation in the stage after the last one that has its key, so that those of one key run in order.
fn plan(operations: Vec<BatchOperation>, level: Level, now_ms: u64, outcomes: &mut [Outcome]) -> Vec<Stage> {
    let (mut stages, mut turns): (Vec<Stage>, HashMap<String, usize>) = Default::default();
    for (index, operation) in operations.into_iter().enumerate() {
        let operation = match parse(operation) {
            Ok(operation) => operation,
            Err(error) => {
                outcomes[index] = Err(error);
                continue;
            }
        };
        let turn = *turns.entry(operation.key.clone()).and_modify(|turn| *turn += 1).or_default();
        stages.resize_with(stages.len().max(turn + 1), Stage::default);
        let stage = &mut stages[turn];
        match Planned::new(operation, level, now_ms) {
            Planned::Read(key, _) => stage.gets.push((index, key)),
            Planned::Write(write, _) => stage.writes.push((index, write)),
            Planned::Linearizable(get @ Operation { action: Action::Get, .. }) => {
                stage.linearizable_gets.push((index, get))
            }
            Planned::Linearizable(write) => stage.linearizable_writes.push((index, write)),
        }
    }
    stages
}

fn parse(operation: BatchOperation) -> Result<Operation, ApiError> {
    api::check_key(&operation.key)?;
    let condition = Condition::parse(operation.if_match.as_deref(), operation.if_none_match.as_deref())?;
    let expiry = || match (operation.ttl, operation.expires_at) {
        (Some(_), Some(_)) => Err(ApiError::invalid("give ttl or expiresAt, not both")),
        (_, Some(at)) if !(MIN_EXPIRY_MILLIS..=MAX_MILLIS).contains(&at) => {
            let range = format!("from {MIN_EXPIRY_MILLIS} to {MAX_MILLIS}");
            Err(ApiError::invalid(format!("expiresAt is {at}; it must be milliseconds since 1970, {range}")))
        }
        (ttl, at) => Ok(ttl.map(expiry).transpose()?.or(at.map(Expiry::At))),
    };
    let action = match operation.op {
        Op::Increment => Action::Increment(operation.increment()?, expiry()?),
        _ if operation.increment.is_some() => return Err(ApiError::invalid("increment goes with the op INCREMENT")),
        Op::Get => Action::Get,
        Op::Delete => Action::Write(None, None),
        Op::Put => {
            let expiry = expiry()?;
            Action::Write(Some(api::decode_value(operation.value, operation.encoding)?), expiry)
        }
    };
    Ok(Operation { key: operation.key, condition, action })
}

//! Runs many operations, with a result each. It is no transaction, but the operations of one key run in order.

use std::collections::HashMap;

use understudy_cluster::{
    api::{
        self, ApiError, BatchOperation, BatchReply, BatchResult, Consistency, KeyReply, MAX_BODY_BYTES,
        MIN_EXPIRY_MILLIS, Op,
    },
    stamp::MAX_MILLIS,
};

use super::{
    Service,
    keys::{expiry, not_found, read_reply, write_reply},
};
use crate::coordinator::{Write, too_much};

type Outcome = Result<KeyReply, ApiError>;

/// Operations that can run together, each with its place in the batch.
#[derive(Default)]
struct Stage {
    gets: Vec<(usize, String)>,
    writes: Vec<(usize, Write)>,
}

impl Service {
    /// Also returns the size of the values that it read.
    pub async fn run_batch(&self, operations: Vec<BatchOperation>, level: Consistency) -> (BatchReply, usize) {
        let mut outcomes: Vec<Outcome> = vec![Err(too_much()); operations.len()];
        let stages = plan(operations, self.coordinator.replica.clock.now_ms(), &mut outcomes);
        let mut read_bytes = 0;
        for stage in stages {
            run(self, stage, level, &mut read_bytes, &mut outcomes).await;
        }
        let result = |outcome: Outcome| match outcome {
            Ok(reply) => BatchResult { status: 200, result: Some(reply), error: None },
            Err(error) => BatchResult { status: error.status(), result: None, error: Some(error) },
        };
        (BatchReply { results: outcomes.into_iter().map(result).collect() }, read_bytes)
    }
}

/// Puts each operation in the stage after the last one that has its key, so that those of one key run in order.
fn plan(operations: Vec<BatchOperation>, now_ms: u64, outcomes: &mut [Outcome]) -> Vec<Stage> {
    let (mut stages, mut turns): (Vec<Stage>, HashMap<String, usize>) = Default::default();
    for (index, operation) in operations.into_iter().enumerate() {
        let key = operation.key.clone();
        let write = match to_write(operation, now_ms) {
            Ok(write) => write,
            Err(error) => {
                outcomes[index] = Err(error);
                continue;
            }
        };
        let turn = *turns.entry(key.clone()).and_modify(|turn| *turn += 1).or_default();
        stages.resize_with(stages.len().max(turn + 1), Stage::default);
        match write {
            Some(write) => stages[turn].writes.push((index, write)),
            None => stages[turn].gets.push((index, key)),
        }
    }
    stages
}

/// `None` for a GET.
fn to_write(operation: BatchOperation, now_ms: u64) -> Result<Option<Write>, ApiError> {
    let BatchOperation { op, key, value, encoding, ttl, expires_at } = operation;
    api::check_key(&key)?;
    let (value, expires_at) = match (op, ttl, expires_at) {
        (Op::Get, ..) => return Ok(None),
        (Op::Delete, ..) => (None, None),
        (Op::Put, Some(_), Some(_)) => return Err(ApiError::invalid("give ttl or expiresAt, not both")),
        (Op::Put, _, Some(at)) if !(MIN_EXPIRY_MILLIS..=MAX_MILLIS).contains(&at) => {
            let range = format!("from {MIN_EXPIRY_MILLIS} to {MAX_MILLIS}");
            return Err(ApiError::invalid(format!("expiresAt is {at}; it must be milliseconds since 1970, {range}")));
        }
        (Op::Put, ..) => {
            (Some(api::decode_value(value, encoding)?), ttl.map(|ttl| expiry(ttl, now_ms)).transpose()?.or(expires_at))
        }
    };
    Ok(Some(Write { key, value, expires_at, stamp: None }))
}

async fn run(service: &Service, stage: Stage, level: Consistency, read_bytes: &mut usize, outcomes: &mut [Outcome]) {
    let (read_at, keys): (Vec<_>, Vec<_>) = stage.gets.into_iter().unzip();
    let (written_at, writes): (Vec<_>, Vec<_>) =
        stage.writes.into_iter().map(|(index, write)| ((index, write.expires_at), write)).unzip();
    // Under a small memory limit the answer ends sooner, though never before its first value.
    let enough = service.settings.memory.body_bytes;
    let read = service.coordinator.read_up_to(
        keys,
        level,
        (enough < MAX_BODY_BYTES).then(|| enough.saturating_sub(*read_bytes)),
    );
    let (found, written) = tokio::join!(read, service.coordinator.write(writes, level));
    for ((index, expires_at), result) in written_at.into_iter().zip(written) {
        outcomes[index] = result.map(|written| write_reply(written.stamp, expires_at));
    }
    for (index, result) in read_at.into_iter().zip(found) {
        outcomes[index] = result.and_then(|entry| {
            let entry = entry.ok_or_else(not_found)?;
            if *read_bytes > enough || *read_bytes + entry.size() > MAX_BODY_BYTES {
                return Err(too_much());
            }
            *read_bytes += entry.size();
            read_reply(entry)
        });
    }
}

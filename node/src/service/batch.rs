//! Runs many operations, with a result each. It is no transaction, but the operations of one key run in order.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use foldhash::{HashMap, HashMapExt, HashSet};
use futures::{StreamExt, stream};
use understudy_cluster::{
    Entry, KeyVersion,
    api::{
        self, ApiError, BatchOperation, BatchReply, BatchResult, Condition, Consistency, MAX_BODY_BYTES, Op,
        is_not_modified,
    },
};

use super::{
    ExpiryFields, KeyRequest, Service,
    keys::{Planned, found, reply, written},
};
use crate::{
    coordinator::{Coordinator, Write, too_much},
    operation::{Action, Decision, OperationResult},
};

const LINEARIZABLE_WRITES_AT_ONCE: usize = 256;
/// Few, since the size of a value is known only once it has been read.
const LINEARIZABLE_READS_AT_ONCE: usize = 8;

/// Operations that can run together, each with its place in the batch.
#[derive(Default)]
struct Stage {
    gets: Vec<(usize, String)>,
    writes: Vec<(usize, Write)>,
    /// The places of the writes that the next operation on their key overwrites, each with that one's index in `writes`
    /// and its own expiry. They are never stored, and share the fate of the write that is.
    overwritten: Vec<(usize, usize, Option<u64>)>,
    /// For each key, the operations that share a round.
    sequences: Vec<Vec<(usize, KeyRequest)>>,
}

/// Where a key's last operation went: its stage, and its index there if the next one may join it.
#[derive(Clone, Copy)]
enum Last {
    Get(usize),
    Write(usize, usize),
    Sequence(usize, usize),
}

/// What the earlier stages have read or written of each key, at `one`.
///
/// The key's next operation may reach another replica, which has not received that yet. So a read is answered from here,
/// and a write is stamped above it.
type Seen = HashMap<String, Option<Entry>>;

/// Counts the values in the answer. Under a small memory limit it ends sooner, though never before its first value.
struct Room {
    used: AtomicUsize,
    enough: usize,
}

impl Room {
    fn is_full(&self) -> bool {
        self.used.load(Relaxed) > self.enough
    }

    fn take(&self, key_bytes: usize, read: Decision) -> OperationResult {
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
    pub async fn run_batch(&self, mut operations: Vec<BatchOperation>, level: Consistency) -> (BatchReply, usize) {
        let mut outcomes: Vec<OperationResult> = vec![Err(too_much()); operations.len()];
        let known_version = |it: &mut BatchOperation| it.if_none_match.take_if(|_| it.op == Op::Get);
        let known_versions: Vec<_> = operations.iter_mut().map(known_version).collect();
        let room = Room { used: 0.into(), enough: self.settings.memory.body_bytes };
        let stages = plan(operations, level, &self.coordinator, &mut outcomes);
        let mut seen = (level == Consistency::One && stages.len() > 1).then(Seen::new);
        for stage in stages {
            self.run_stage(stage, level, &room, seen.as_mut(), &mut outcomes).await;
        }
        let result = |(mut outcome, known): (OperationResult, Option<String>)| {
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

    async fn run_stage(
        &self,
        stage: Stage,
        level: Consistency,
        room: &Room,
        seen: Option<&mut Seen>,
        outcomes: &mut [OperationResult],
    ) {
        let Stage { mut gets, mut writes, overwritten, sequences } = stage;
        let (coordinator, now_ms) = (&self.coordinator, self.coordinator.replica.cluster_time_ms());
        if let Some(seen) = &seen {
            for (index, key) in gets.extract_if(.., |(_, key)| seen.contains_key(key)) {
                let entry = seen[&key].clone().filter(|entry| entry.is_live(now_ms));
                outcomes[index] = found(entry).and_then(|read| room.take(key.len(), read));
            }
            for (_, write) in &mut writes {
                write.above = seen.get(&write.key).and_then(Option::as_ref).map(|entry| entry.stamp.clone());
            }
        }
        let enough = (room.enough < MAX_BODY_BYTES).then(|| room.enough.saturating_sub(room.used.load(Relaxed)));
        let is_get = |(_, request): &(usize, KeyRequest)| matches!(request.action, Action::Get);
        let run = |sequence: Vec<(usize, KeyRequest)>| async move {
            if room.is_full() && sequence.iter().all(is_get) {
                return Vec::new();
            }
            let places = Vec::from_iter(sequence.iter().map(|it| (it.0, is_get(it).then_some(it.1.key.len()))));
            let results =
                self.execute_in_order(sequence.into_iter().map(|(_, request)| request).collect(), level).await;
            let fit = |((index, key_bytes), result): ((usize, Option<usize>), OperationResult)| match key_bytes {
                Some(key_bytes) => (index, result.and_then(|read| room.take(key_bytes, read))),
                None => (index, result),
            };
            places.into_iter().zip(results).map(fit).collect()
        };
        let (reading, writing): (Vec<_>, Vec<_>) = sequences.into_iter().partition(|it| it.iter().any(is_get));
        let kept = Vec::from_iter(writes.iter().filter(|_| seen.is_some()).map(|(_, write)| write.clone()));
        let (places, writes): (Vec<_>, _) =
            writes.into_iter().map(|(index, write)| ((index, write.expires_at), write)).unzip();
        let (entries, stamps, read, changed) = tokio::join!(
            coordinator.read(gets.iter().map(|(_, key)| key.clone()).collect(), level.plain(), enough),
            coordinator.write_all(writes, level.plain()),
            stream::iter(reading).map(run).buffered(LINEARIZABLE_READS_AT_ONCE).concat(),
            stream::iter(writing).map(run).buffer_unordered(LINEARIZABLE_WRITES_AT_ONCE).concat(),
        );
        let mut seen = seen;
        for (Write { key, value, expires_at, .. }, result) in kept.into_iter().zip(&stamps) {
            if let (Some(seen), Ok(it)) = (&mut seen, result) {
                seen.insert(
                    key.clone(),
                    Some(Entry { key, stamp: it.stamp.clone(), value, expires_at, lineage: None }),
                );
            }
        }
        for (index, last, expires_at) in overwritten {
            // Its version is its own, so that no condition on it is ever true.
            let own_version = |it: Decision| Decision { version: KeyVersion::new(&it.stamp, index as u32), ..it };
            outcomes[index] = stamps[last].clone().map(|it| own_version(written(it.stamp, expires_at)));
        }
        for ((index, expires_at), result) in places.into_iter().zip(stamps) {
            outcomes[index] = result.map(|it| written(it.stamp, expires_at));
        }
        for ((index, key), result) in gets.into_iter().zip(entries) {
            outcomes[index] = result.clone().and_then(found).and_then(|read| room.take(key.len(), read));
            // A value that found no room in the answer is not kept either.
            if let (Some(seen), Ok(entry)) = (&mut seen, result)
                && (entry.is_none() || outcomes[index].is_ok())
            {
                seen.insert(key, entry);
            }
        }
        read.into_iter().chain(changed).for_each(|(index, outcome)| outcomes[index] = outcome);
    }
}

/// Puts each operation in the stage after the last one that has its key, so that those of one key run in order. Puts in a
/// row, deletes in a row, and linearizable operations in a row share a stage.
fn plan(
    operations: Vec<BatchOperation>,
    level: Consistency,
    coordinator: &Coordinator,
    outcomes: &mut [OperationResult],
) -> Vec<Stage> {
    let mut requests = Vec::with_capacity(operations.len());
    for (index, operation) in operations.into_iter().enumerate() {
        match parse(operation).and_then(|it| coordinator.check_memory(it.action.value()).map(|()| it)) {
            Ok(request) => requests.push((index, request)),
            Err(error) => outcomes[index] = Err(error),
        }
    }
    // Only a majority orders a plain operation with a round, so at `one` the key's other operations join the rounds.
    let in_rounds = requests.iter().filter(|(_, it)| level == Consistency::One && it.needs_a_round());
    let in_rounds: HashSet<_> = in_rounds.map(|(_, request)| request.key.clone()).collect();
    let (mut stages, mut lasts) = (Vec::<Stage>::new(), HashMap::with_capacity(requests.len()));
    let now_ms = coordinator.replica.cluster_time_ms();
    for (index, request) in requests {
        let level = if in_rounds.contains(&request.key) { Consistency::Linearizable } else { level };
        let last: &mut Option<Last> = lasts.entry(request.key.clone()).or_default();
        let turn = last.map_or(0, |(Last::Get(turn) | Last::Write(turn, _) | Last::Sequence(turn, _))| turn + 1);
        match (request.plan(level, now_ms), *last) {
            (Planned::Linearizable(request), Some(Last::Sequence(turn, at))) => {
                stages[turn].sequences[at].push((index, request))
            }
            (Planned::Write(write, _), Some(Last::Write(turn, at)))
                if stages[turn].writes[at].1.value.is_some() == write.value.is_some() =>
            {
                let (earlier, replaced) = std::mem::replace(&mut stages[turn].writes[at], (index, write));
                stages[turn].overwritten.push((earlier, at, replaced.expires_at));
            }
            (planned, _) => {
                stages.resize_with(stages.len().max(turn + 1), Stage::default);
                *last = Some(stages[turn].add(turn, index, planned));
            }
        }
    }
    stages
}

impl Stage {
    fn add(&mut self, turn: usize, index: usize, planned: Planned) -> Last {
        match planned {
            Planned::Read(key, _) => {
                self.gets.push((index, key));
                Last::Get(turn)
            }
            Planned::Write(write, _) => {
                self.writes.push((index, write));
                Last::Write(turn, self.writes.len() - 1)
            }
            Planned::Linearizable(request) => {
                self.sequences.push(vec![(index, request)]);
                Last::Sequence(turn, self.sequences.len() - 1)
            }
        }
    }
}

fn parse(operation: BatchOperation) -> Result<KeyRequest, ApiError> {
    api::check_key(&operation.key)?;
    refuse_misplaced_fields(&operation)?;
    let conditions = Condition::parse(operation.if_match.as_deref(), operation.if_none_match.as_deref())?;
    let (ttl, expires_at) = (operation.ttl, operation.expires_at);
    let keep_ttl = operation.keep_ttl == Some(true);
    let expiry = ExpiryFields { ttl: ttl.flatten(), expires_at: expires_at.flatten(), keep_ttl };
    let action = match operation.op {
        Op::Get => Action::Get,
        Op::Delete => Action::Write(None, None),
        Op::Put => expiry.put(api::decode_value(operation.value, operation.encoding)?)?,
        Op::Increment => expiry.increment(operation.increment()?)?,
        Op::Patch => ExpiryFields::patch(ttl, expires_at)?,
    };
    Ok(KeyRequest { key: operation.key, conditions, action })
}

/// A `GET` or a `DELETE` may have `value` and `expiresAt`, since it may have been made from an answer.
fn refuse_misplaced_fields(operation: &BatchOperation) -> Result<(), ApiError> {
    let has_value = operation.value.as_ref().is_some_and(|value| value.get() != "null");
    let problem = match operation.op {
        op if op != Op::Increment && operation.increment.is_some() => "increment goes with the op INCREMENT",
        op if op != Op::Put && operation.keep_ttl == Some(true) => "keepTtl goes with the op PUT",
        Op::Increment | Op::Patch if has_value => "value goes with the op PUT",
        Op::Get | Op::Delete if operation.ttl.flatten().is_some() => "ttl goes with the ops PUT, INCREMENT and PATCH",
        _ => return Ok(()),
    };
    Err(ApiError::invalid(problem))
}

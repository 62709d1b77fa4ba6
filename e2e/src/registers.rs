//! A load of linearizable reads, writes, conditions and increments on a few keys, recorded for Porcupine.

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use serde_json::json;
use tokio::{task::JoinSet, time::sleep};
use understudy_cluster::{
    KeyVersion,
    api::{ApiError, Condition, Consistency, KeyReply},
};

use crate::{
    Endpoint, Reply,
    balancer::{Balancer, applied_nothing},
    eventually,
    history::register::{Action, Answer, Operation},
    porcupine,
    scratch::Scratch,
};

const CLIENTS: usize = 4;
const KEYS_AT_ONCE: usize = 2;
/// Each doubles Porcupine's work, so a key is put aside after this many, and read again only at the end.
const MAX_UNKNOWN_FOR_A_KEY: usize = 3;
/// Apart by more than a key's increments, so that a value shows which put it came from.
const VALUE_STEP: i64 = 1_000_000;

pub struct Registers {
    shared: Arc<Shared>,
    clients: JoinSet<()>,
}

struct Shared {
    balancer: Balancer,
    level: Consistency,
    prefix: String,
    began: Instant,
    record: Mutex<Record>,
    is_stopping: AtomicBool,
}

#[derive(Default)]
struct Record {
    history: Vec<Operation>,
    keys: [Key; KEYS_AT_ONCE],
    last_value: i64,
}

#[derive(Default)]
struct Key {
    generation: usize,
    unknown: usize,
    last_seen: Option<KeyVersion>,
}

impl Registers {
    /// At a plain level it only gets and puts, since anything else would be raised to `linearizable`.
    pub fn start(endpoints: Vec<Endpoint>, level: Consistency, pause: Duration, timeout: Duration) -> Self {
        let (record, is_stopping) = Default::default();
        let (balancer, prefix) = (Balancer::new(endpoints, timeout), format!("register/{:08x}", fastrand::u32(..)));
        let shared = Arc::new(Shared { balancer, level, prefix, began: Instant::now(), record, is_stopping });
        let client = |shared: Arc<Shared>| async move {
            while !shared.is_stopping.load(Relaxed) {
                shared.request().await;
                sleep(pause.mul_f64(2.0 * fastrand::f64())).await;
            }
        };
        Self { clients: (0..CLIENTS).map(|_| client(shared.clone())).collect(), shared }
    }

    pub fn set_endpoints(&self, endpoints: Vec<Endpoint>) {
        self.shared.balancer.set_endpoints(endpoints);
    }

    /// Waits until the history has `operations` more.
    pub async fn advance(&self, operations: usize) -> Result<()> {
        let length = || self.shared.record.lock().history.len();
        let goal = length() + operations;
        eventually("the history grows", async || (length() >= goal).then_some(()).context("it has not")).await
    }

    /// Stops the load, and reads each key that it has used.
    pub async fn stop(self) -> Result<Vec<Operation>> {
        let Self { shared, clients } = self;
        shared.is_stopping.store(true, Relaxed);
        clients.join_all().await;
        let keys: BTreeSet<_> = shared.record.lock().history.iter().map(|it| it.key.clone()).collect();
        for key in keys {
            let read = async || shared.record(key.clone(), None, Action::Get).await.context("it failed");
            eventually("a last read is answered", read).await?;
        }
        Ok(std::mem::take(&mut shared.record.lock().history))
    }

    /// Stops the load, and fails unless Porcupine accepts its history. Returns a sentence on that.
    pub async fn verify(self, scratch: &Scratch) -> Result<String> {
        let history = self.stop().await?;
        ensure!(history.iter().any(|it| matches!(it.answer, Answer::Written { .. })), "no write was answered");
        let rejected = porcupine::rejected_keys(&history, true, scratch).await?;
        ensure!(rejected.is_empty(), "not linearizable: {rejected:?}; the history is in {}", scratch.logs().display());
        let unknown = history.iter().filter(|operation| operation.answer == Answer::Unknown).count();
        Ok(format!("Porcupine accepts {} operations, {unknown} of them of unknown outcome", history.len()))
    }
}

impl Shared {
    async fn request(&self) {
        let place = fastrand::usize(..KEYS_AT_ONCE);
        let (generation, known, put) = {
            let record = &mut *self.record.lock();
            record.last_value += VALUE_STEP;
            let Key { generation, last_seen, .. } = record.keys[place];
            (generation, last_seen.map(Condition::Version), Action::Put { value: record.last_value, expires: false })
        };
        let (condition, action) = match fastrand::u8(..if self.level == Consistency::Linearizable { 20 } else { 9 }) {
            0..7 => (None, Action::Get),
            7..9 => (None, put),
            9..13 => (known, put),
            13..17 => (None, Action::Increment),
            17 => (Some(Condition::Absent), put),
            _ => (known, Action::Delete),
        };
        let answer = self.record(format!("{}/{place}.{generation}", self.prefix), condition, action).await;
        let key = &mut self.record.lock().keys[place];
        match answer.filter(|_| key.generation == generation) {
            Some(Answer::Unknown) if key.unknown + 1 < MAX_UNKNOWN_FOR_A_KEY => key.unknown += 1,
            Some(Answer::Unknown) => *key = Key { generation: generation + 1, ..Key::default() },
            Some(Answer::Written { version, .. } | Answer::Saw { version, .. }) => key.last_seen = Some(version),
            Some(Answer::SawNothing) | None => {}
        }
    }

    /// `None` if it failed, and certainly changed nothing.
    async fn record(&self, key: String, condition: Option<Condition>, action: Action) -> Option<Answer> {
        let (method, body) = match action {
            Action::Get => ("GET", String::new()),
            Action::Put { value, .. } => ("PUT", json!({"value": value}).to_string()),
            Action::Delete => ("DELETE", String::new()),
            Action::Increment => ("POST", json!({"increment": 1}).to_string()),
        };
        let (if_match, if_none_match) = condition.map(Condition::to_fields).unwrap_or_default();
        let header =
            if_match.as_deref().map(|it| ("if-match", it)).or(if_none_match.as_deref().map(|it| ("if-none-match", it)));
        let began = self.began.elapsed();
        let reply = self.balancer.send(method, &format!("/kv/{key}?consistency={}", self.level), header, body).await;
        let ended = self.began.elapsed();
        let answer = match reply.as_ref().ok().and_then(|reply| answer_in(reply, action)) {
            Some(answer) => answer,
            None if action == Action::Get || applied_nothing(&reply) => return None,
            None => Answer::Unknown,
        };
        self.record.lock().history.push(Operation { key, condition, action, began, ended, answer });
        Some(answer)
    }
}

fn answer_in(reply: &Reply, action: Action) -> Option<Answer> {
    if matches!(reply.status, 404 | 412) {
        let version = reply.json::<ApiError>().ok()?.version;
        return Some(version.map_or(Answer::SawNothing, |version| Answer::Saw { version, value: None }));
    }
    let KeyReply { version, value, .. } = reply.ok().ok()?;
    let value = value.and_then(|value| value.get().parse().ok());
    Some(if action == Action::Get { Answer::Saw { version, value } } else { Answer::Written { version, sum: value } })
}

//! A steady load of puts, gets and deletes over plain HTTP, recorded for the checker.

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use anyhow::{Result, anyhow, ensure};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::{
    task::JoinSet,
    time::{Instant, sleep},
};
use understudy_cluster::api::{ApiError, BatchReply, Consistency, MAX_BATCH_OPERATIONS, code};

use crate::{
    Endpoint, Reply, eventually,
    history::{History, Outcome, Read, ReadLevel, Write},
    http::{escape, never_connected},
};

const VIOLATIONS_SHOWN: usize = 5;

#[derive(Clone)]
pub struct Workload {
    pub consistency: Consistency,
    pub clients: usize,
    /// They are shared by all clients.
    pub keys: usize,
    /// Between one client's requests.
    pub pause: Duration,
    pub timeout: Duration,
    /// The most by which the nodes' clocks differ.
    pub clock_skew: Duration,
}

impl Workload {
    pub fn at(consistency: Consistency) -> Self {
        let (pause, timeout) = (Duration::from_millis(20), Duration::from_secs(30));
        Self { consistency, clients: 3, keys: 100, pause, timeout, clock_skew: Duration::ZERO }
    }

    /// Each request goes to a random endpoint. As behind a load balancer, it moves on to the next one if it could not
    /// connect or met a standby. With one endpoint, such as a Service, nothing is tried twice.
    pub fn start(self, endpoints: Vec<Endpoint>) -> Load {
        let recording = Recording {
            history: History::default(),
            succeeded: 0,
            failures: Vec::new(),
            began: Instant::now(),
            clock_skew: self.clock_skew,
        };
        let shared = Arc::new(Shared {
            prefix: format!("load/{:08x}/", fastrand::u32(..)),
            workload: self,
            endpoints: Mutex::new(endpoints),
            leaving: Mutex::default(),
            recording: Mutex::new(recording),
            stopping: AtomicBool::new(false),
        });
        let clients = (0..shared.workload.clients).map(|client| shared.clone().run_client(client)).collect();
        Load { shared, clients }
    }
}

pub struct Load {
    shared: Arc<Shared>,
    clients: JoinSet<()>,
}

#[derive(Clone)]
pub struct Recording {
    pub history: History,
    pub succeeded: usize,
    /// What became of each request that failed.
    pub failures: Vec<String>,
    began: Instant,
    clock_skew: Duration,
}

struct Shared {
    workload: Workload,
    /// New for each load, so that what an earlier one left is not taken for invented.
    prefix: String,
    endpoints: Mutex<Vec<Endpoint>>,
    /// The addresses that last answered with `Connection: close`.
    leaving: Mutex<BTreeSet<String>>,
    recording: Mutex<Recording>,
    stopping: AtomicBool,
}

impl Load {
    pub fn set_endpoints(&self, endpoints: Vec<Endpoint>) {
        *self.shared.endpoints.lock() = endpoints;
    }

    /// Waits until `requests` more have succeeded.
    pub async fn advance(&self, requests: usize) -> Result<()> {
        let goal = self.shared.recording.lock().succeeded + requests;
        eventually(&format!("{requests} more requests succeed"), async || {
            let recording = self.shared.recording.lock();
            ensure!(recording.succeeded >= goal, "the last failure: {:?}", recording.failures.last());
            Ok(())
        })
        .await
    }

    /// Lets the requests in flight end.
    pub async fn stop(self) -> Recording {
        self.shared.stopping.store(true, Ordering::Relaxed);
        self.clients.join_all().await;
        self.shared.recording.lock().clone()
    }
}

impl Shared {
    async fn run_client(self: Arc<Self>, client: usize) {
        for request in 0u64.. {
            if self.stopping.load(Ordering::Relaxed) {
                return;
            }
            let key = format!("{}{}", self.prefix, fastrand::usize(..self.workload.keys));
            match fastrand::u8(..10) {
                0 => self.write(key, None).await,
                1..=4 => self.write(key, Some(format!("{client}-{request}"))).await,
                _ => self.read(key).await,
            }
            sleep(self.workload.pause).await;
        }
    }

    fn now(&self) -> Duration {
        self.recording.lock().began.elapsed()
    }

    async fn write(&self, key: String, value: Option<String>) {
        let began = self.now();
        let answer = match &value {
            Some(value) => self.send("PUT", &key, json!({"value": value}).to_string()).await,
            None => self.send("DELETE", &key, String::new()).await,
        };
        let outcome = match &answer {
            Ok(reply) if reply.status == 200 => Outcome::Acknowledged(self.now()),
            _ if applied_nothing(&answer, &[code::STANDBY, code::UNAVAILABLE, code::OVERLOADED]) => Outcome::Refused,
            _ => Outcome::Unknown,
        };
        let mut recording = self.recording.lock();
        recording.history.writes.push(Write { key, value, level: self.workload.consistency, began, outcome });
        recording.count(answer.and_then(|reply| reply.expect(200).map(drop)));
    }

    async fn read(&self, key: String) {
        let began = self.now();
        let value = self.send("GET", &key, String::new()).await.and_then(|reply| match reply.status {
            404 => reply.error(code::NOT_FOUND).map(|_| None),
            _ => Ok(Some(as_text(&reply.ok::<Value>()?["value"]))),
        });
        let (ended, level) = (self.now(), ReadLevel::At(self.workload.consistency));
        let mut recording = self.recording.lock();
        let recorded = value.map(|value| recording.history.reads.push(Read { key, value, level, began, ended }));
        recording.count(recorded);
    }

    async fn send(&self, method: &str, key: &str, body: String) -> Result<Reply> {
        let mut endpoints = self.endpoints.lock().clone();
        fastrand::shuffle(&mut endpoints);
        if endpoints.len() > 1 {
            endpoints = self.ready_ones_first(endpoints).await;
        }
        let mut answer = Err(anyhow!("the load has no endpoint"));
        for endpoint in endpoints {
            let endpoint = endpoint.at(self.workload.consistency).with_timeout(self.workload.timeout);
            answer = endpoint.send(method, &format!("/kv/{}", escape(key)), body.clone()).await;
            if answer.as_ref().is_ok_and(|reply| reply.header("connection") == Some("close")) {
                self.leaving.lock().insert(endpoint.address().into());
            }
            if !applied_nothing(&answer, &[code::STANDBY]) {
                break;
            }
        }
        answer
    }

    /// As a Service does, it stops sending to a node that has turned unready. No server can close its port without
    /// cutting off a client that connects in that instant.
    async fn ready_ones_first(&self, endpoints: Vec<Endpoint>) -> Vec<Endpoint> {
        let (mut ready, mut unready) = (Vec::new(), Vec::new());
        for endpoint in endpoints {
            let is_in_doubt = ready.is_empty() && self.leaving.lock().contains(endpoint.address());
            if is_in_doubt && endpoint.with_timeout(self.workload.timeout).ready().await.is_ok() {
                self.leaving.lock().remove(endpoint.address());
            }
            if self.leaving.lock().contains(endpoint.address()) { &mut unready } else { &mut ready }.push(endpoint);
        }
        [ready, unready].concat()
    }
}

fn applied_nothing(answer: &Result<Reply>, codes: &[&str]) -> bool {
    match answer {
        Ok(reply) => reply.status == 503 && reply.json::<ApiError>().is_ok_and(|it| codes.contains(&it.code.as_str())),
        Err(error) => never_connected(error),
    }
}

fn as_text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), String::from)
}

impl Recording {
    fn count(&mut self, result: Result<()>) {
        match result {
            Ok(()) => self.succeeded += 1,
            Err(error) => self.failures.push(format!("at {:.3?}: {error:#}", self.began.elapsed())),
        }
    }

    pub fn expect_no_failures(&self) -> Result<()> {
        let (failed, first) = (self.failures.len(), &self.failures[..self.failures.len().min(VIOLATIONS_SHOWN)]);
        ensure!(failed == 0, "{failed} of {} requests failed, first: {first:#?}", failed + self.succeeded);
        Ok(())
    }

    /// Checks the recorded reads, then waits until all `endpoints` agree on every key and no write is lost.
    pub async fn verify(&self, endpoints: &[Endpoint]) -> Result<()> {
        let acknowledged = self.history.writes.iter().any(|write| matches!(write.outcome, Outcome::Acknowledged(_)));
        ensure!(
            acknowledged && !endpoints.is_empty(),
            "nothing to verify; the last failure: {:?}",
            self.failures.last()
        );
        self.judge(&self.history)?;
        let keys: BTreeSet<_> = self.history.writes.iter().map(|write| write.key.as_str()).collect();
        let keys = Vec::from_iter(keys);
        eventually("the replicas agree and hold every acknowledged write", async || {
            let mut reads = Vec::new();
            for endpoint in endpoints {
                for keys in keys.chunks(MAX_BATCH_OPERATIONS) {
                    reads.extend(self.read_back(endpoint, keys).await?);
                }
            }
            self.judge(&History { writes: self.history.writes.clone(), reads })
        })
        .await
    }

    /// At `one`, since a quorum read would repair what it is meant to find.
    async fn read_back(&self, endpoint: &Endpoint, keys: &[&str]) -> Result<Vec<Read>> {
        let began = self.began.elapsed();
        let operations: Vec<_> = keys.iter().map(|key| json!({"op": "GET", "key": key})).collect();
        let reply: BatchReply = endpoint.at(Consistency::One).post("/batch", json!({"operations": operations})).await?;
        ensure!(reply.results.len() == keys.len(), "{} results for {} keys", reply.results.len(), keys.len());
        let mut reads = Vec::new();
        for (key, result) in keys.iter().zip(reply.results) {
            ensure!(matches!(result.status, 200 | 404), "{} gave {key} {:?}", endpoint.address(), result.error);
            let json = result.result.and_then(|reply| reply.value);
            let value = json.map(|json| serde_json::from_str(json.get())).transpose()?.as_ref().map(as_text);
            reads.push(Read {
                key: (*key).into(),
                value,
                level: ReadLevel::Converged,
                began,
                ended: self.began.elapsed(),
            });
        }
        Ok(reads)
    }

    fn judge(&self, history: &History) -> Result<()> {
        let violations = history.violations(self.clock_skew);
        let first: Vec<_> = violations.iter().take(VIOLATIONS_SHOWN).map(ToString::to_string).collect();
        ensure!(violations.is_empty(), "{} reads broke a promise, first:\n{}", violations.len(), first.join("\n"));
        Ok(())
    }
}

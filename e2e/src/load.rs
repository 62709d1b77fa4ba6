//! A steady load of puts, gets and deletes over plain HTTP, recorded for the checker.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::{task::JoinSet, time::sleep};
use understudy_cluster::api::{Consistency, code};

use crate::{
    Endpoint, Reply,
    balancer::{Balancer, applied_nothing},
    eventually,
    history::{Outcome, Read, ReadLevel, Write},
    http::escape,
    recording::{Recording, as_text},
    wait::within,
};

#[derive(Clone)]
pub struct Workload {
    pub consistency: Consistency,
    pub clients: usize,
    /// They are shared by all clients.
    pub keys: usize,
    /// Between one client's requests.
    pub pause: Duration,
    /// Whether a client sends its next request without waiting for an answer, so that one which hangs hides no others.
    pub is_open_loop: bool,
    pub timeout: Duration,
    /// The most by which the nodes' clocks differ.
    pub clock_skew: Duration,
}

impl Workload {
    pub fn at(consistency: Consistency) -> Self {
        let (pause, timeout) = (Duration::from_millis(20), Duration::from_secs(30));
        Self { consistency, clients: 3, keys: 100, pause, is_open_loop: false, timeout, clock_skew: Duration::ZERO }
    }

    /// The requests are spread over the endpoints as by a load balancer.
    pub fn start(self, endpoints: Vec<Endpoint>) -> Load {
        let shared = Arc::new(Shared {
            prefix: format!("load/{:08x}/", fastrand::u32(..)),
            recording: Mutex::new(Recording::new(self.clock_skew)),
            balancer: Balancer::new(endpoints, self.timeout),
            workload: self,
            requests: Mutex::default(),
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

struct Shared {
    workload: Workload,
    /// New for each load, so that what an earlier one left is not taken for invented.
    prefix: String,
    balancer: Balancer,
    recording: Mutex<Recording>,
    /// When each began, in order, and whether it has succeeded.
    requests: Mutex<Vec<(Instant, bool)>>,
    stopping: AtomicBool,
}

impl Load {
    pub fn set_endpoints(&self, endpoints: Vec<Endpoint>) {
        self.shared.balancer.set_endpoints(endpoints);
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

    /// Waits until `requests` in a row, all begun from now on, have succeeded. Returns when the last one before them
    /// that has not was begun.
    pub async fn recovered(&self, requests: usize, patience: Duration) -> Result<Option<Instant>> {
        let first = self.shared.requests.lock().len();
        within(patience, &format!("{requests} requests in a row succeed"), async || {
            let all = self.shared.requests.lock();
            let run = all[first..].windows(requests).position(|run| run.iter().all(|(_, succeeded)| *succeeded));
            let run =
                run.with_context(|| format!("the last failure: {:?}", self.shared.recording.lock().failures.last()))?;
            Ok(all[..first + run].iter().rfind(|(_, succeeded)| !succeeded).map(|(began, _)| *began))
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
        // The timeout bounds how many there are.
        let mut in_flight = JoinSet::new();
        for number in (0u64..).take_while(|_| !self.stopping.load(Ordering::Relaxed)) {
            let request = self.clone().request(format!("{client}-{number}"));
            match self.workload.is_open_loop {
                true => drop(in_flight.spawn(request)),
                false => request.await,
            }
            while in_flight.try_join_next().is_some() {}
            sleep(self.workload.pause).await;
        }
        in_flight.join_all().await;
    }

    async fn request(self: Arc<Self>, unique_value: String) {
        let index = {
            let mut requests = self.requests.lock();
            requests.push((Instant::now(), false));
            requests.len() - 1
        };
        let key = format!("{}{}", self.prefix, fastrand::usize(..self.workload.keys));
        let result = match fastrand::u8(..10) {
            0 => self.write(key, None).await,
            1..=4 => self.write(key, Some(unique_value)).await,
            _ => self.read(key).await,
        };
        self.requests.lock()[index].1 = result.is_ok();
        self.recording.lock().count(result);
    }

    fn now(&self) -> Duration {
        self.recording.lock().now()
    }

    async fn write(&self, key: String, value: Option<String>) -> Result<()> {
        let began = self.now();
        let answer = match &value {
            Some(value) => self.send("PUT", &key, json!({"value": value}).to_string()).await,
            None => self.send("DELETE", &key, String::new()).await,
        };
        let outcome = match &answer {
            Ok(reply) if reply.status == 200 => Outcome::Acknowledged(self.now()),
            _ if applied_nothing(&answer) => Outcome::Refused,
            _ => Outcome::Unknown,
        };
        let write = Write { key, value, level: self.workload.consistency, began, outcome };
        self.recording.lock().history.writes.push(write);
        answer?.expect(200).map(drop)
    }

    async fn read(&self, key: String) -> Result<()> {
        let began = self.now();
        let value = self.send("GET", &key, String::new()).await.and_then(|reply| match reply.status {
            404 => reply.error(code::NOT_FOUND).map(|_| None),
            _ => Ok(Some(as_text(&reply.ok::<Value>()?["value"]))),
        });
        let (ended, level) = (self.now(), ReadLevel::At(self.workload.consistency));
        value.map(|value| self.recording.lock().history.reads.push(Read { key, value, level, began, ended }))
    }

    async fn send(&self, method: &str, key: &str, body: String) -> Result<Reply> {
        let path = format!("/kv/{}?consistency={}", escape(key), self.workload.consistency);
        self.balancer.send(method, &path, None, body).await
    }
}

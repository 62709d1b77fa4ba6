//! Spreads requests over endpoints, as a load balancer does.

use std::{collections::BTreeSet, time::Duration};

use anyhow::{Result, anyhow};
use parking_lot::Mutex;
use understudy_cluster::api::{ApiError, code};

use crate::{Endpoint, Reply, http::never_connected};

pub(crate) struct Balancer {
    endpoints: Mutex<Vec<Endpoint>>,
    /// The addresses that last answered with `Connection: close`.
    leaving: Mutex<BTreeSet<String>>,
    timeout: Duration,
}

impl Balancer {
    pub fn new(endpoints: Vec<Endpoint>, timeout: Duration) -> Self {
        Self { endpoints: endpoints.into(), leaving: Mutex::default(), timeout }
    }

    pub fn set_endpoints(&self, endpoints: Vec<Endpoint>) {
        *self.endpoints.lock() = endpoints;
    }

    /// Goes to a random endpoint, and on to the next if it could not connect or met a standby. With one endpoint, such
    /// as a Service, nothing is tried twice.
    pub async fn send(&self, method: &str, path: &str, header: Option<(&str, &str)>, body: String) -> Result<Reply> {
        let mut endpoints = self.endpoints.lock().clone();
        fastrand::shuffle(&mut endpoints);
        if endpoints.len() > 1 {
            endpoints = self.ready_ones_first(endpoints).await;
        }
        let mut answer = Err(anyhow!("the load has no endpoint"));
        for endpoint in endpoints {
            let endpoint = header.into_iter().fold(endpoint, |it, (name, value)| it.with_header(name, value));
            answer = endpoint.with_timeout(self.timeout).send(method, path, body.clone()).await;
            if answer.as_ref().is_ok_and(|reply| reply.header("connection") == Some("close")) {
                self.leaving.lock().insert(endpoint.address().into());
            }
            if !is_refused(&answer, &[code::STANDBY]) {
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
            if is_in_doubt && endpoint.with_timeout(self.timeout).ready().await.is_ok() {
                self.leaving.lock().remove(endpoint.address());
            }
            if self.leaving.lock().contains(endpoint.address()) { &mut unready } else { &mut ready }.push(endpoint);
        }
        [ready, unready].concat()
    }
}

/// Whether a write that failed was certainly not applied.
pub(crate) fn applied_nothing(answer: &Result<Reply>) -> bool {
    is_refused(answer, &[code::STANDBY, code::UNAVAILABLE, code::OVERLOADED])
}

fn is_refused(answer: &Result<Reply>, codes: &[&str]) -> bool {
    match answer {
        Ok(reply) => reply.status == 503 && reply.json::<ApiError>().is_ok_and(|it| codes.contains(&it.code.as_str())),
        Err(error) => never_connected(error),
    }
}

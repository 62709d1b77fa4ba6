//! Carries a call to some server that will take it, and keeps the layout fresh meanwhile.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use hyper::{Response, header::HeaderValue};
use parking_lot::RwLock;
use serde::de::DeserializeOwned;
use tokio::{
    sync::Mutex,
    time::{Instant, sleep_until, timeout, timeout_at},
};
use understudy_cluster::api::{ApiError, Outcome, code};

use crate::{
    Error, Routing,
    request::Call,
    routes::Routes,
    transport::{Health, Server, Success},
};

/// How old the layout may be while requests succeed.
const REFRESH_INTERVAL: Duration = Duration::from_secs(5);
/// The same after a failure, so that many failing calls share one refresh.
const MIN_REFRESH_INTERVAL: Duration = Duration::from_millis(100);
const LAYOUT_TIMEOUT: Duration = Duration::from_secs(3);
/// How long the first call waits to hear which members can be reached. Slower ones are used once they answer.
const FIRST_PROBE_WAIT: Duration = Duration::from_millis(250);
const FIRST_PAUSE: Duration = Duration::from_millis(25);
const MAX_PAUSE: Duration = Duration::from_millis(500);

pub(crate) struct Dispatcher {
    routes: RwLock<Routes>,
    authorization: Option<HeaderValue>,
    pub timeout: Duration,
    /// When the last refresh ended. Held while one runs.
    refreshed: Arc<Mutex<Option<Instant>>>,
}

/// Why one attempt failed.
enum Setback {
    /// No other attempt may or need be made.
    Final(Error),
    /// Another server may do better, and so may this one later if the cause is `passing`.
    Local { error: Error, passing: bool },
}

impl Dispatcher {
    pub fn new(routes: Routes, authorization: Option<HeaderValue>, timeout: Duration) -> Self {
        Self { routes: routes.into(), authorization, timeout, refreshed: Arc::default() }
    }

    pub fn has_seen_feature(&self, name: &str) -> bool {
        self.routes.read().has_feature(name)
    }

    pub async fn json<T: DeserializeOwned>(self: &Arc<Self>, call: Call) -> Result<T, Error> {
        let response = self.send(&call).await?;
        serde_json::from_slice(response.body()).map_err(|error| {
            let reason = format!("the answer is not Understudy's (line {}, column {})", error.line(), error.column());
            if call.repeatable { Error::Protocol(reason) } else { Error::unknown(reason) }
        })
    }

    pub async fn send(self: &Arc<Self>, call: &Call) -> Result<Response<Bytes>, Error> {
        self.send_as(call).await
    }

    /// Goes round the servers until one gives a final answer, or the time is up.
    pub async fn send_as<S: Success>(self: &Arc<Self>, call: &Call) -> Result<S, Error> {
        let deadline = Instant::now() + self.timeout.min(call.timeout.unwrap_or(self.timeout));
        let _ = timeout_at(deadline, self.discover()).await;
        let (mut pause, mut errors) = (FIRST_PAUSE, Vec::new());
        loop {
            let candidates = self.routes.read().candidates(call.partition);
            // Without a layout, a refused connection most likely means a wrong endpoint, which should be said at once.
            let mut hopeful = self.routes.read().has_layout();
            for server in candidates.iter().take_while(|_| Instant::now() < deadline) {
                match self.attempt(server, call, deadline).await {
                    Ok(response) => return Ok(response),
                    Err(Setback::Final(error)) => return Err(error),
                    Err(Setback::Local { error, passing }) => {
                        hopeful |= passing;
                        if !errors.iter().any(|(address, _)| *address == server.address) {
                            errors.push((server.address.clone(), error));
                        }
                        self.refresh_if_older(MIN_REFRESH_INTERVAL);
                    }
                }
            }
            let resume = Instant::now() + pause.mul_f64(0.5 + fastrand::f64());
            if !hopeful || resume >= deadline {
                return Err(most_telling(errors.into_iter().map(|(_, error)| error).collect()));
            }
            sleep_until(resume).await;
            pause = MAX_PAUSE.min(pause * 2);
        }
    }

    async fn attempt<S: Success>(&self, server: &Arc<Server>, call: &Call, deadline: Instant) -> Result<S, Setback> {
        let request = call.to_request(server, self.authorization.as_ref()).map_err(Setback::Final)?;
        // A repeatable call keeps time to try another server if this one hangs. Any other gets the whole timeout.
        let deadline = match call.patience {
            Some(patience) => deadline + patience,
            None if call.repeatable => deadline.min(Instant::now() + self.timeout / 2),
            None => deadline,
        };
        match S::ask(server, request, deadline).await {
            Ok(Ok(success)) => Ok(success),
            Ok(Err(response)) => Err(judge_refusal(server, call, &response)),
            Err(failure) if failure.sent && !call.repeatable => Err(Setback::Final(Error::unknown(failure.reason))),
            Err(failure) => {
                Err(Setback::Local { error: Error::Unreachable(failure.reason), passing: failure.timed_out })
            }
        }
    }

    /// The first call waits for the layout; later ones leave refreshing to the background.
    async fn discover(self: &Arc<Self>) {
        if self.routes.read().has_layout() {
            return self.refresh_if_older(REFRESH_INTERVAL);
        }
        if self.routes.read().routing == Routing::EndpointOnly {
            return;
        }
        let mut refreshed = self.refreshed.lock().await;
        if refreshed.is_none_or(|at| at.elapsed() >= MIN_REFRESH_INTERVAL) {
            if self.fetch_layout().await {
                let _ = timeout(FIRST_PROBE_WAIT, self.probe()).await;
            }
            *refreshed = Some(Instant::now());
        }
    }

    fn refresh_if_older(self: &Arc<Self>, age: Duration) {
        let Ok(mut refreshed) = self.refreshed.clone().try_lock_owned() else { return };
        if refreshed.is_some_and(|at| at.elapsed() >= age) {
            let dispatcher = self.clone();
            tokio::spawn(async move {
                dispatcher.fetch_layout().await;
                dispatcher.probe().await;
                *refreshed = Some(Instant::now());
            });
        }
    }

    /// Whether any server gave one.
    async fn fetch_layout(&self) -> bool {
        let call = Call::get("/cluster/layout");
        let candidates = self.routes.read().candidates(None);
        for server in candidates {
            let answer = self.attempt::<Response<Bytes>>(&server, &call, Instant::now() + LAYOUT_TIMEOUT).await;
            if let Some(info) = answer.ok().and_then(|response| serde_json::from_slice(response.body()).ok()) {
                self.routes.write().learn(&server, info);
                return true;
            }
        }
        false
    }

    /// The probes go on when the returned future is dropped.
    fn probe(&self) -> impl Future + use<> {
        let servers = self.routes.read().worth_probing();
        futures::future::join_all(servers.into_iter().map(|server| tokio::spawn(async move { server.probe().await })))
    }
}

fn judge_refusal(server: &Server, call: &Call, response: &Response<Bytes>) -> Setback {
    let status = response.status();
    let Ok(answer) = serde_json::from_slice::<ApiError>(response.body()) else {
        let reason = format!("{} answered {status}, and not as Understudy does", server.address);
        return match (status.is_server_error(), call.repeatable) {
            (false, _) => Setback::Final(Error::Protocol(reason)),
            (true, false) => Setback::Final(Error::unknown(reason)),
            (true, true) => Setback::Local { error: Error::Unreachable(reason), passing: true },
        };
    };
    if answer.code == code::STANDBY {
        server.set_health(Health::Down);
    }
    if matches!(answer.outcome(), Outcome::Unavailable | Outcome::Overloaded)
        || (call.repeatable && status.is_server_error())
    {
        Setback::Local { error: answer.into(), passing: true }
    } else if call.repeatable {
        Setback::Final(answer.into())
    } else {
        Setback::Final(Error::of_write(answer))
    }
}

/// The first API error from an active member, if any; otherwise the failures at the first few addresses.
fn most_telling(mut errors: Vec<Error>) -> Error {
    let spoken = errors.iter().position(|error| matches!(error, Error::Api(answer) if answer.code != code::STANDBY));
    if let Some(index) = spoken {
        return errors.swap_remove(index);
    }
    let reasons: Vec<_> = errors.iter().take(4).map(Error::to_string).collect();
    let reasons = if reasons.is_empty() { "no answer in time".into() } else { reasons.join("; ") };
    Error::Unreachable(format!("cannot reach the cluster: {reasons}"))
}

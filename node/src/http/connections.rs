//! Bounds the open connections of a port. At the limit, the one that has kept the node waiting longest makes room.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::body::{Body, HttpBody};
use hyper::{Request, body::Incoming};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};

use crate::service::Caller;

/// For a client that neither sends nor takes a byte. One that is slow and steady may take as long as it needs.
const IDLE_TIMEOUT: Duration = Duration::from_secs(75);
/// A client that has only just connected, or been answered, has not yet had its turn to send.
const LEAST_IDLE: Duration = Duration::from_millis(100);
const RETRY_AFTER: Duration = Duration::from_millis(5);

pub struct Connections {
    limit: usize,
    open: Mutex<(u64, HashMap<u64, Arc<Connection>>)>,
}

#[derive(Default)]
pub struct Connection {
    pub caller: Arc<Caller>,
    pub ends_on_hang_up: AtomicBool,
    /// Of the request in hand.
    pub has_unread_body: AtomicBool,
}

/// Holds one of the port's places until it is dropped.
pub struct Admitted {
    pub connection: Arc<Connection>,
    number: u64,
    connections: Arc<Connections>,
}

/// Ends a wait for the client when it is dropped.
pub struct Waiting<'a>(&'a Connection);

impl Connections {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, open: Mutex::default() })
    }

    /// Waits only while every connection is at work.
    pub async fn admit(self: &Arc<Self>) -> Admitted {
        loop {
            if let Some(admitted) = self.try_admit() {
                return admitted;
            }
            sleep(RETRY_AFTER).await;
        }
    }

    fn try_admit(self: &Arc<Self>) -> Option<Admitted> {
        let (last_number, open) = &mut *self.open.lock();
        if open.len() >= self.limit {
            let waiting = open
                .iter()
                .filter_map(|(number, connection)| Some(((*connection.caller.waiting_since.lock())?, *number)));
            let (_, longest) = waiting.min().filter(|(since, _)| since.elapsed() >= LEAST_IDLE)?;
            open.remove(&longest)?.close();
        }
        *last_number += 1;
        let connection = Arc::<Connection>::default();
        open.insert(*last_number, connection.clone());
        Some(Admitted { connection, number: *last_number, connections: self.clone() })
    }
}

impl Drop for Admitted {
    fn drop(&mut self) {
        self.connections.open.lock().1.remove(&self.number);
    }
}

impl Connection {
    /// Lets whoever reads the request's body find this connection.
    pub fn adopt(self: &Arc<Self>, mut request: Request<Incoming>) -> Request<Body> {
        if !request.body().is_end_stream() {
            request.extensions_mut().insert(self.clone());
        }
        request.map(Body::new)
    }

    pub fn set_working(&self, is_working: bool) {
        *self.caller.waiting_since.lock() = (!is_working).then(Instant::now);
    }

    /// The client has sent or taken some bytes.
    pub fn note_progress(&self) {
        self.caller.waiting_since.lock().iter_mut().for_each(|since| *since = Instant::now());
    }

    /// For an answer that goes on for ever, so that no work is done for a client that has left.
    pub fn end_when_client_hangs_up(&self) {
        self.ends_on_hang_up.store(!self.has_unread_body.load(Relaxed), Relaxed);
    }

    /// Closes it, whatever it is doing.
    pub fn close(&self) {
        self.caller.closing.cancel();
    }

    pub fn wait_for_client(&self) -> Waiting<'_> {
        self.set_working(false);
        Waiting(self)
    }

    /// Ends when the connection must make room, or has waited too long for its client.
    pub async fn expired(&self) {
        let deadline = || self.caller.waiting_since.lock().unwrap_or_else(Instant::now) + IDLE_TIMEOUT;
        let idle = async {
            while deadline() > Instant::now() {
                sleep_until(deadline()).await;
            }
        };
        self.caller.closing.run_until_cancelled(idle).await;
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.set_working(true);
    }
}

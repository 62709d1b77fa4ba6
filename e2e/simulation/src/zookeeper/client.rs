//! Behaves as zookeeper-client does: it pings, reconnects until its session has expired, holds requests back while it
//! is disconnected, and does not restore its watches.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use futures::{
    StreamExt,
    channel::mpsc::{UnboundedSender, unbounded},
    stream::{self, BoxStream},
};
use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{Instant, sleep},
};
use tokio_util::sync::{CancellationToken, DropGuard};
use understudy_cluster::zookeeper::{
    ClientError, Connection, Depth, Ensemble, Error, Notice, Session, SessionState, Stat, Write,
};

use super::tree::{Change, parent};
use crate::{chance, millis, scheduler, trace, world::World};

pub struct Connector {
    pub name: String,
    pub session_timeout: Duration,
}

/// What the client and the server share of one session.
pub(super) struct Link {
    pub session: i64,
    name: String,
    state: watch::Sender<SessionState>,
    watches: Mutex<Vec<Watch>>,
}

struct Watch {
    path: String,
    depth: Depth,
    notices: UnboundedSender<Notice>,
    is_lost: bool,
}

struct Client {
    link: Arc<Link>,
    _closes: DropGuard,
}

impl Link {
    pub fn new(session: i64, name: &str) -> Self {
        Self {
            session,
            name: name.into(),
            state: watch::Sender::new(SessionState::SyncConnected),
            watches: Mutex::default(),
        }
    }

    pub fn enter(&self, state: SessionState) {
        if self.state.send_if_modified(|now| !now.is_terminated() && std::mem::replace(now, state) != state) {
            self.lose_watches();
            self.watches.lock().retain(|watch| watch.notices.unbounded_send(Notice::Session(state)).is_ok());
        }
    }

    pub fn lose_watches(&self) {
        self.watches.lock().iter_mut().for_each(|watch| watch.is_lost = true);
    }

    pub fn tell_of(&self, (path, came_or_went): &Change) {
        for watch in self.watches.lock().iter().filter(|watch| !watch.is_lost) {
            if watch.depth == Depth::Subtree || watch.path == *path {
                watch.notices.unbounded_send(Notice::Changed(path.clone())).ok();
            } else if *came_or_went && watch.path == parent(path) {
                watch.notices.unbounded_send(Notice::Changed(watch.path.clone())).ok();
            }
        }
    }

    fn is_reachable(&self) -> bool {
        World::current().zookeeper.is_reachable_from(&self.name)
    }

    /// Runs in the client's process, and so stops when that is frozen or killed.
    async fn keep_alive(self: Arc<Self>, timeout: Duration, closed: CancellationToken) {
        let mut last_answer = Instant::now();
        while closed.run_until_cancelled(sleep(timeout / 5)).await.is_some() {
            let state = match self.is_reachable() {
                true if World::current().zookeeper.touch(self.session) => SessionState::SyncConnected,
                false if last_answer.elapsed() < timeout * 7 / 5 => SessionState::Disconnected,
                _ => return self.enter(SessionState::Expired),
            };
            if state == SessionState::SyncConnected {
                trace::count("reconnected", (*self.state.borrow() != state).into());
                last_answer = Instant::now();
            }
            self.enter(state);
        }
        if self.is_reachable() {
            World::current().zookeeper.end_session(self.session);
        }
        self.enter(SessionState::Closed);
    }

    /// If the connection breaks meanwhile, the server may or may not have acted.
    async fn request<T>(&self, act: impl FnOnce(&World) -> Result<T, ClientError>) -> Result<T, Error> {
        let mut state = self.state.subscribe();
        if state.wait_for(|state| *state != SessionState::Disconnected).await.is_ok_and(|it| it.is_terminated()) {
            return Err(ClientError::SessionExpired.into());
        }
        let latency = if chance(1) { millis(50..200) } else { World::current().latency() };
        sleep(latency).await;
        let has_broken = state.has_changed().unwrap_or(true);
        if !self.is_reachable() || !World::current().zookeeper.touch(self.session) {
            self.enter(SessionState::Disconnected);
        } else if !has_broken {
            return Ok(act(&World::current())?);
        } else if chance(50) {
            act(&World::current()).ok();
        }
        Err(ClientError::ConnectionLoss.into())
    }
}

#[async_trait]
impl Ensemble for Connector {
    async fn connect(&self) -> Result<Session, Error> {
        let latency = World::current().latency();
        sleep(latency).await;
        if !World::current().zookeeper.is_reachable_from(&self.name) {
            return Err(ClientError::NoHosts.into());
        }
        let (link, closed) = (World::current().zookeeper.open_session(&self.name), CancellationToken::new());
        scheduler::spawn(Box::pin(link.clone().keep_alive(self.session_timeout, closed.clone())));
        Ok(Session(Arc::new(Client { link, _closes: closed.drop_guard() })))
    }

    fn session_timeout(&self) -> Duration {
        self.session_timeout
    }

    fn hosts(&self) -> &str {
        "zookeeper"
    }

    fn root(&self) -> &str {
        "/"
    }
}

#[async_trait]
impl Connection for Client {
    fn id(&self) -> i64 {
        self.link.session
    }

    fn states(&self) -> BoxStream<'static, SessionState> {
        let mut states = self.link.state.subscribe();
        states.mark_changed();
        let next = async |mut states: watch::Receiver<SessionState>| {
            states.changed().await.ok()?;
            let state = *states.borrow_and_update();
            Some((state, states))
        };
        stream::unfold(states, next).boxed()
    }

    async fn stat(&self, path: &str) -> Result<Option<Stat>, Error> {
        self.link.request(|world| Ok(world.zookeeper.tree.borrow().get(path).map(|(_, stat)| stat))).await
    }

    async fn get(&self, path: &str) -> Result<Option<(Vec<u8>, Stat)>, Error> {
        self.link
            .request(|world| Ok(world.zookeeper.tree.borrow().get(path).map(|(data, stat)| (data.to_vec(), stat))))
            .await
    }

    async fn children(&self, folder: &str) -> Result<Vec<String>, Error> {
        self.link.request(|world| Ok(world.zookeeper.tree.borrow().children(folder))).await
    }

    async fn commit(&self, writes: Vec<Write>) -> Result<(), Error> {
        self.link.request(|world| world.zookeeper.commit(world, self.link.session, &writes)).await
    }

    async fn watch(&self, path: &str, depth: Depth) -> Result<BoxStream<'static, Notice>, Error> {
        let add = |_: &World| {
            let (notices, stream) = unbounded();
            self.link.watches.lock().push(Watch { path: path.into(), depth, notices, is_lost: false });
            Ok(stream.boxed())
        };
        self.link.request(add).await
    }
}

//! A ZooKeeper ensemble: its znodes, its sessions, and what can go wrong with it.

mod client;
mod tree;

use std::{
    cell::{Cell, Ref, RefCell},
    collections::BTreeMap,
    sync::Arc,
    time::Duration,
};

pub use client::Connector;
use tokio::time::Instant;
use understudy_cluster::{
    Layout, MemberId,
    znode::{Action, Request, path},
    zookeeper::{ClientError, SessionState, Write},
};

use self::{client::Link, tree::Tree};
use crate::{checks, controller, trace, world::World};

pub struct ZooKeeper {
    tree: RefCell<Tree>,
    /// The znode, parsed.
    layout: RefCell<Option<Layout>>,
    /// Each with when it was last heard from.
    sessions: RefCell<BTreeMap<i64, (Arc<Link>, Instant)>>,
    last_session: Cell<i64>,
    pub down_until: Cell<Instant>,
    /// By the client's name.
    cut_off_until: RefCell<BTreeMap<String, Instant>>,
}

impl ZooKeeper {
    pub fn new() -> Self {
        let (layout, sessions, last_session, cut_off_until) = Default::default();
        Self {
            tree: Tree::new().into(),
            layout,
            sessions,
            last_session,
            down_until: Instant::now().into(),
            cut_off_until,
        }
    }

    pub fn layout(&self) -> Ref<'_, Option<Layout>> {
        self.layout.borrow()
    }

    /// Writes an administrator's request as the node `through` would.
    pub fn ask(&self, through: &MemberId, action: Action) {
        let path = path::request(through);
        let version = self.tree.borrow().get(&path).map(|(_, stat)| stat.version);
        self.apply(0, &[Write::replace(&path, &Request { action, answer: None }, version)]).ok();
    }

    pub fn has_open_requests(&self) -> bool {
        let tree = self.tree.borrow();
        let read = |name| serde_json::from_slice::<Request>(tree.get(&format!("{}/{name}", path::REQUESTS))?.0).ok();
        tree.children(path::REQUESTS).into_iter().filter_map(read).any(|request| request.answer.is_none())
    }

    pub fn cut_off(&self, id: &MemberId, until: Instant) {
        self.cut_off_until.borrow_mut().insert(id.to_string(), until);
    }

    /// As an election does. The sessions live on.
    pub fn break_connections(&self) {
        self.sessions.borrow().values().for_each(|(link, _)| link.enter(SessionState::Disconnected));
    }

    /// For good, and without a word to the clients.
    pub fn forget_watches(&self) {
        self.sessions.borrow().values().for_each(|(link, _)| link.lose_watches());
    }

    pub fn lose_data(&self) {
        self.break_connections();
        self.tree.replace(Tree::new());
        self.layout.take();
        self.sessions.take();
    }

    /// A server that was down gives each session a whole timeout to come back.
    pub fn expire_sessions(&self, timeout: Duration) {
        let is_expired = |heard: &Instant| *heard.max(&self.down_until.get()) + timeout <= Instant::now();
        let sessions = self.sessions.borrow().clone();
        for (id, _) in sessions.iter().filter(|(_, (_, heard))| is_expired(heard)) {
            trace::count("session_expired", 1);
            self.end_session(*id);
        }
    }

    fn open_session(&self, name: &str) -> Arc<Link> {
        self.last_session.update(|id| id + 1);
        let link = Arc::new(Link::new(self.last_session.get(), name));
        self.sessions.borrow_mut().insert(link.session, (link.clone(), Instant::now()));
        link
    }

    fn end_session(&self, id: i64) {
        self.sessions.borrow_mut().remove(&id);
        let deletes: Vec<_> = self.tree.borrow().ephemerals_of(id).map(|path| Write::delete(path, None)).collect();
        self.apply(id, &deletes).ok();
    }

    fn is_reachable_from(&self, name: &str) -> bool {
        self.cut_off_until.borrow().get(name).copied().max(Some(self.down_until.get())) <= Some(Instant::now())
    }

    /// False if the session has expired.
    fn touch(&self, session: i64) -> bool {
        self.sessions.borrow_mut().get_mut(&session).map(|(_, heard)| *heard = Instant::now()).is_some()
    }

    /// A client's transaction, with the checks of what it writes.
    fn commit(&self, world: &World, session: i64, writes: &[Write]) -> Result<(), ClientError> {
        let mut layout = None;
        for write in writes {
            let (Write::Create { path, data, .. } | Write::Set { path, data, .. }) = write else { continue };
            if path == path::LAYOUT {
                layout = serde_json::from_slice::<Layout>(data).ok();
            } else if tree::parent(path) == path::MEMBERS {
                world.require(
                    serde_json::from_slice(data).map_err(Into::into).and_then(|it| checks::check_heartbeat(&it)),
                );
            }
        }
        if layout.as_ref().is_some_and(|layout| controller::would_need_an_administrator(world, layout)) {
            return Err(ClientError::NodeExists);
        }
        self.apply(session, writes)?;
        if let Some(layout) = layout {
            controller::note_published(world, &layout);
            self.layout.replace(Some(layout));
        }
        Ok(())
    }

    fn apply(&self, session: i64, writes: &[Write]) -> Result<(), ClientError> {
        for change in self.tree.borrow_mut().commit(session, writes)? {
            self.sessions.borrow().values().for_each(|(link, _)| link.tell_of(&change));
        }
        Ok(())
    }
}

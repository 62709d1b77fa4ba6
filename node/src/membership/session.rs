//! One ZooKeeper session, from its first heartbeat until it is lost.
//!
//! Each turn asks ZooKeeper which of five znodes have changed, reads those, and writes the heartbeat. Watches only bring
//! the next turn forward, so a lost event costs one heartbeat period and no more.

use std::{convert::Infallible, time::Duration};

use futures::{
    FutureExt, StreamExt,
    future::try_join_all,
    stream::{BoxStream, SelectAll, select_all},
};
use tokio::{sync::watch, time::sleep};
use understudy_cluster::{
    Layout, LayoutVersion, Role,
    znode::{Heartbeat, Promotion, path},
    zookeeper::{ClientError, CreateMode, Depth, Error, Notice, Session, SessionState, Write},
};

use super::{ForeignCluster, Profile, SessionInfo, election};
use crate::coordinator::Coordinator;

const HEARTBEATS_PER_TIMEOUT: u32 = 4;
const RETRY_AFTER: Duration = Duration::from_millis(100);

pub(super) enum Ended {
    Session(Error),
    Foreign(ForeignCluster),
}

impl<E: Into<Error>> From<E> for Ended {
    fn from(error: E) -> Self {
        Self::Session(error.into())
    }
}

/// The last transactions that changed a znode's data and its list of children. `None` if it does not exist.
type Revision = Option<(i64, i64)>;

pub(super) struct SessionLoop<'a> {
    session: Session,
    coordinator: &'a Coordinator,
    profile: &'a Profile,
    info: &'a watch::Sender<SessionInfo>,
    heartbeat_every: Duration,
    /// The members, the layout, this node's promotion, the election and the controllers.
    paths: [String; 5],
    /// Of `paths`, as of the last turn that ended well.
    revisions: Vec<Revision>,
    notices: SelectAll<BoxStream<'static, Notice>>,
    is_watching: bool,
    published: Option<LayoutVersion>,
    /// The version of the heartbeat's znode, once this session owns it.
    heartbeat_version: Option<i32>,
    is_candidate: bool,
    has_met_namesake: bool,
}

impl<'a> SessionLoop<'a> {
    pub fn new(
        session: Session,
        coordinator: &'a Coordinator,
        profile: &'a Profile,
        info: &'a watch::Sender<SessionInfo>,
        heartbeat_timeout: Duration,
    ) -> Self {
        let promote = path::promote(coordinator.replica.id());
        Self {
            session,
            coordinator,
            profile,
            info,
            // The server may have granted a shorter session than was asked for; its own pings keep that alive.
            heartbeat_every: heartbeat_timeout / HEARTBEATS_PER_TIMEOUT,
            paths: [
                path::MEMBERS.into(),
                path::LAYOUT.into(),
                promote,
                path::ELECTION.into(),
                path::CONTROLLERS.into(),
            ],
            revisions: Vec::new(),
            notices: SelectAll::new(),
            is_watching: false,
            published: None,
            heartbeat_version: None,
            is_candidate: false,
            has_met_namesake: false,
        }
    }

    pub async fn run(mut self) -> Ended {
        let (session, info) = (self.session.clone(), self.info);
        let Err(ended) = tokio::select! {
            biased;
            ended = follow_connection(session, info) => ended,
            ended = self.keep_up() => ended,
        };
        ended
    }

    async fn keep_up(&mut self) -> Result<Infallible, Ended> {
        let replica = &self.coordinator.replica;
        let (mut view, mut peers) = (replica.state.watch_view(), replica.rpc.watch_reachability());
        let mut disk = replica.store.watchdog().subscribe();
        let session = format!("{:#x}", self.session.id());
        tracing::info!(event = "zookeeper_session", %session, "connected to ZooKeeper");
        loop {
            view.mark_unchanged();
            peers.mark_unchanged();
            disk.mark_unchanged();
            let pause = match self.take_turn().await {
                Ok(()) => self.heartbeat_every,
                Err(Ended::Session(error)) if error.is_passing() => {
                    (self.revisions, self.heartbeat_version) = (Vec::new(), None);
                    RETRY_AFTER
                }
                Err(ended) => return Err(ended),
            };
            tokio::select! {
                biased;
                Some(notice) = self.notices.next() => self.note(&notice),
                _ = view.changed() => {}
                _ = peers.changed() => {}
                _ = disk.changed() => {}
                () = sleep(pause) => {}
            }
            while let Some(notice) = self.notices.next().now_or_never().flatten() {
                self.note(&notice);
            }
        }
    }

    fn note(&mut self, notice: &Notice) {
        self.is_watching &= !matches!(notice, Notice::Session(_));
    }

    async fn take_turn(&mut self) -> Result<(), Ended> {
        if !self.is_watching {
            // The old watches are dropped only now, or the client would have the server remove the new ones.
            let watches = self.paths.iter().map(|path| self.session.watch(path, Depth::Znode));
            (self.notices, self.is_watching) = (select_all(try_join_all(watches).await?), true);
        }
        let stats = try_join_all(self.paths.iter().map(|path| self.session.stat(path))).await?;
        let revisions: Vec<_> = stats.into_iter().map(|stat| stat.map(|stat| (stat.mzxid, stat.pzxid))).collect();
        let [members, layout, promotion, candidates, controllers] =
            std::array::from_fn(|index| self.revisions.get(index) != revisions.get(index));
        // Addresses come first, so that the peers of a new layout can be called at once.
        if members {
            self.read_addresses().await?;
        }
        if layout || promotion {
            self.read_layout().await?;
        }
        if promotion {
            self.read_promotion().await?;
        }
        self.beat().await?;
        let (replica, owns_name) = (&self.coordinator.replica, self.heartbeat_version.is_some());
        let is_active = replica.view().is_some_and(|view| view.status.role == Role::Active);
        let stands = is_active && owns_name && !replica.state.is_stopping();
        if candidates || stands != self.is_candidate {
            let candidates = election::take_part(&self.session, replica.id(), stands, owns_name).await?;
            self.info.send_modify(|info| info.candidates = candidates);
            self.is_candidate = stands;
        }
        if controllers {
            let is_any = !self.session.children(path::CONTROLLERS).await?.is_empty();
            self.info.send_modify(|info| info.sees_a_controller = Some(is_any));
        }
        self.revisions = revisions;
        Ok(())
    }

    async fn read_addresses(&mut self) -> Result<(), Error> {
        let replica = &self.coordinator.replica;
        let own_cluster = replica.view().map(|view| view.layout.cluster_id);
        for (_, heartbeat, _) in self.session.read_children::<Heartbeat>(path::MEMBERS).await? {
            let is_foreign = own_cluster.zip(heartbeat.cluster_id).is_some_and(|(own, other)| own != other);
            if heartbeat.node_id != *replica.id() && !is_foreign {
                replica.state.learn_addresses(&heartbeat.node_id, &heartbeat.addresses);
            }
        }
        Ok(())
    }

    async fn read_layout(&mut self) -> Result<(), Ended> {
        let layout = self.session.read::<Layout>(path::LAYOUT).await?.map(|(layout, _)| layout);
        self.published = layout.as_ref().map(|layout| layout.version);
        let replica = &self.coordinator.replica;
        replica.state.note_published_layout(self.published);
        let Some(layout) = layout else { return Ok(()) };
        match replica.view().map(|view| view.layout.cluster_id) {
            Some(own) if own != layout.cluster_id => {
                return Err(Ended::Foreign(ForeignCluster { own, found: layout.cluster_id }));
            }
            _ => replica.state.offer_layout(layout),
        }
        Ok(())
    }

    /// The order is written with the layout that agrees with it, and it is the layout that the node acts on.
    async fn read_promotion(&mut self) -> Result<(), Error> {
        let Some((order, _)) = self.session.read::<Promotion>(&path::promote(self.coordinator.replica.id())).await?
        else {
            return Ok(());
        };
        if self.published == Some(LayoutVersion { epoch: order.epoch, version: order.layout_version }) {
            let Promotion { slot, replaces, reason, layout_version, .. } = order;
            tracing::info!(event = "promotion_ordered", slot, %replaces, %reason, layout_version, "ordered to take over a slot");
        }
        Ok(())
    }

    async fn beat(&mut self) -> Result<(), Error> {
        let heartbeat = self.profile.heartbeat(self.coordinator, self.published);
        let path = path::member(&heartbeat.node_id);
        if self.heartbeat_version.is_none() {
            self.heartbeat_version = self.claim(&path, &heartbeat).await?;
        }
        if let Some(version) = self.heartbeat_version {
            self.session.commit(vec![Write::set(&path, &heartbeat, Some(version))]).await?;
            self.heartbeat_version = Some(version.wrapping_add(1));
            let (mode, last_applied_seq, caught_up) =
                (heartbeat.mode.as_str(), heartbeat.last_applied_seq, heartbeat.progress.caught_up);
            tracing::debug!(event = "heartbeat", mode, last_applied_seq, caught_up, "wrote a heartbeat");
        }
        Ok(())
    }

    /// Makes the heartbeat's znode this session's, unless another process may be using the name.
    async fn claim(&mut self, path: &str, heartbeat: &Heartbeat) -> Result<Option<i32>, Error> {
        let mut writes = Vec::new();
        match self.session.read::<Heartbeat>(path).await? {
            Some((_, stat)) if stat.ephemeral_owner == self.session.id() => return Ok(Some(stat.version)),
            // The volume is locked, so whoever wrote this has ended, and only its session has not.
            Some((earlier, stat)) if earlier.volume == heartbeat.volume => {
                writes.push(Write::delete(path, Some(stat.version)));
            }
            Some((other, _)) => {
                if !std::mem::replace(&mut self.has_met_namesake, true) {
                    let address = other.addresses.peer;
                    tracing::warn!(
                        address,
                        "a node with this id and another volume has a heartbeat; waiting for its session to end"
                    );
                }
                return Ok(None);
            }
            None => {}
        }
        writes.push(Write::create(path, heartbeat, CreateMode::Ephemeral));
        self.session.commit(writes).await?;
        Ok(Some(0))
    }
}

/// Shows others the session while it is connected. The client reconnects by itself until the session has expired.
async fn follow_connection(session: Session, info: &watch::Sender<SessionInfo>) -> Result<Infallible, Ended> {
    let mut states = session.states();
    while let Some(state) = states.next().await.filter(|state| !state.is_terminated()) {
        info.send_modify(|info| info.session = (state == SessionState::SyncConnected).then(|| session.clone()));
    }
    Err(ClientError::SessionExpired.into())
}

//! One ZooKeeper session, from its first heartbeat until it is lost.

use std::{convert::Infallible, time::Duration};

use tokio::{sync::watch, time::sleep};
use understudy_cluster::{
    Layout, LayoutVersion, Role,
    znode::{Candidate, Heartbeat, Promotion, path},
    zookeeper::{Error, Session, to_json},
};
use zookeeper_client::{AddWatchMode, CreateMode, EventType, SessionState, Stat};

use super::{ForeignCluster, Profile, View};
use crate::routing::Coordinator;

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

/// What has changed since it was last read.
#[derive(Clone, Copy)]
struct Stale {
    layout: bool,
    promotion: bool,
    members: bool,
    election: bool,
}

const ALL_STALE: Stale = Stale { layout: true, promotion: true, members: true, election: true };

pub(super) struct Presence<'a> {
    session: Session,
    coordinator: &'a Coordinator,
    profile: &'a Profile,
    view: &'a watch::Sender<View>,
    heartbeat_every: Duration,
    stale: Stale,
    published: Option<LayoutVersion>,
    /// The version of the heartbeat's znode, once this session owns it.
    heartbeat_version: Option<i32>,
    is_candidate: bool,
    has_met_namesake: bool,
}

impl<'a> Presence<'a> {
    pub fn new(
        session: Session,
        coordinator: &'a Coordinator,
        profile: &'a Profile,
        view: &'a watch::Sender<View>,
        heartbeat_timeout: Duration,
    ) -> Self {
        // The server may have granted a shorter session than was asked for; its own pings keep that alive.
        let heartbeat_every = heartbeat_timeout / HEARTBEATS_PER_TIMEOUT;
        let (published, heartbeat_version, is_candidate, has_met_namesake) = Default::default();
        Self {
            session,
            coordinator,
            profile,
            view,
            heartbeat_every,
            stale: ALL_STALE,
            published,
            heartbeat_version,
            is_candidate,
            has_met_namesake,
        }
    }

    pub async fn run(mut self) -> Ended {
        let (session, view) = (self.session.clone(), self.view);
        let Err(ended) = tokio::select! {
            ended = self.keep_up() => ended,
            ended = follow_connection(session, view) => ended,
        };
        ended
    }

    async fn keep_up(&mut self) -> Result<Infallible, Ended> {
        let client = self.session.client.clone();
        let watch = async |path: &str| client.watch(path, AddWatchMode::Persistent).await;
        let promote = path::promote(&self.coordinator.replica.id);
        let (mut layout, mut promotion, mut members, mut election) =
            tokio::try_join!(watch(path::LAYOUT), watch(&promote), watch(path::MEMBERS), watch(path::ELECTION))?;
        let mut standing = self.coordinator.replica.watch_standing();
        tracing::info!(event = "zookeeper_session", session = %client.session_id(), "connected to ZooKeeper");
        loop {
            standing.mark_unchanged();
            let pause = match self.take_turn().await {
                Ok(()) => self.heartbeat_every,
                Err(Ended::Session(error)) if error.is_passing() => {
                    (self.stale, self.heartbeat_version) = (ALL_STALE, None);
                    RETRY_AFTER
                }
                Err(ended) => return Err(ended),
            };
            let (event, stale) = tokio::select! {
                event = layout.changed() => (event, &mut self.stale.layout),
                event = promotion.changed() => (event, &mut self.stale.promotion),
                event = members.changed() => (event, &mut self.stale.members),
                event = election.changed() => (event, &mut self.stale.election),
                _ = standing.changed() => continue,
                () = sleep(pause) => continue,
            };
            // Each watch also reports every reconnection, across which it may have missed a change.
            *stale = true;
            if event.event_type == EventType::Session && event.session_state.is_terminated() {
                return Err(zookeeper_client::Error::SessionExpired.into());
            }
        }
    }

    async fn take_turn(&mut self) -> Result<(), Ended> {
        // Addresses come first, so that the peers of a new layout can be called at once.
        if std::mem::take(&mut self.stale.members) {
            self.read_addresses().await?;
        }
        if self.stale.layout || self.stale.promotion {
            self.stale.layout = false;
            self.read_layout().await?;
        }
        if std::mem::take(&mut self.stale.promotion) {
            self.read_promotion().await?;
        }
        self.beat().await?;
        let replica = &self.coordinator.replica;
        let stands =
            !replica.is_stopping() && replica.standing().is_some_and(|standing| standing.claims.role == Role::Active);
        if std::mem::take(&mut self.stale.election) || stands != self.is_candidate {
            self.take_part_in_election(stands && self.heartbeat_version.is_some()).await?;
        }
        Ok(())
    }

    async fn read_addresses(&self) -> Result<(), Error> {
        let replica = &self.coordinator.replica;
        let own_cluster = replica.standing().map(|standing| standing.layout.cluster_id);
        for (_, heartbeat, _) in self.session.read_children::<Heartbeat>(path::MEMBERS).await? {
            let is_foreign = own_cluster.zip(heartbeat.cluster_id).is_some_and(|(own, other)| own != other);
            if heartbeat.node_id != replica.id && !is_foreign {
                replica.learn_addresses(&heartbeat.node_id, &heartbeat.addresses);
            }
        }
        Ok(())
    }

    async fn read_layout(&mut self) -> Result<(), Ended> {
        let layout = self.session.read::<Layout>(path::LAYOUT).await?.map(|(layout, _)| layout);
        self.published = layout.as_ref().map(|layout| layout.version);
        let Some(layout) = layout else { return Ok(()) };
        let replica = &self.coordinator.replica;
        match replica.standing().map(|standing| standing.layout.cluster_id) {
            Some(own) if own != layout.cluster_id => {
                return Err(Ended::Foreign(ForeignCluster { own, found: layout.cluster_id }));
            }
            _ => replica.offer_layout(layout),
        }
        Ok(())
    }

    /// The order is written with the layout that agrees with it, and it is the layout that the node acts on.
    async fn read_promotion(&self) -> Result<(), Error> {
        let Some((order, _)) = self.session.read::<Promotion>(&path::promote(&self.coordinator.replica.id)).await?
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
        let (path, data) = (path::member(&heartbeat.node_id), to_json(&heartbeat));
        if self.heartbeat_version.is_none() {
            self.heartbeat_version = self.claim(&path, &heartbeat).await?;
        }
        if self.heartbeat_version.is_some() {
            self.heartbeat_version =
                Some(self.session.client.set_data(&path, &data, self.heartbeat_version).await?.version);
            let (mode, last_applied_seq, caught_up) =
                (heartbeat.mode.as_str(), heartbeat.last_applied_seq, heartbeat.progress.caught_up);
            tracing::debug!(event = "heartbeat", mode, last_applied_seq, caught_up, "wrote a heartbeat");
        }
        Ok(())
    }

    /// Makes the heartbeat's znode this session's, unless another process may be using the name.
    async fn claim(&mut self, path: &str, heartbeat: &Heartbeat) -> Result<Option<i32>, Error> {
        let mut transaction = self.session.client.new_multi_writer();
        match self.session.read::<Heartbeat>(path).await? {
            Some((_, stat)) if self.owns(&stat) => return Ok(Some(stat.version)),
            // The volume is locked, so whoever wrote this has ended, and only its session has not.
            Some((earlier, stat)) if earlier.volume == heartbeat.volume => {
                transaction.add_delete(path, Some(stat.version))?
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
        transaction.add_create(path, &to_json(heartbeat), &self.session.options(CreateMode::Ephemeral))?;
        transaction.commit().await?;
        Ok(Some(0))
    }

    async fn take_part_in_election(&mut self, stands: bool) -> Result<(), Error> {
        let (client, id) = (&self.session.client, &self.coordinator.replica.id);
        let (mut candidates, mut is_candidate) = (Vec::new(), false);
        for (name, Candidate { node_id }, stat) in self.session.read_children(path::ELECTION).await? {
            let is_kept = stands && !is_candidate && self.owns(&stat);
            // A predecessor's, or a second one from a create whose answer was lost.
            if node_id == *id && !is_kept && self.heartbeat_version.is_some() {
                client.delete(&format!("{}/{name}", path::ELECTION), None).await?;
            } else {
                is_candidate |= node_id == *id && is_kept;
                candidates.push(node_id);
            }
        }
        if stands && !is_candidate {
            let candidate = to_json(&Candidate { node_id: id.clone() });
            client
                .create(
                    &format!("{}/n-", path::ELECTION),
                    &candidate,
                    &self.session.options(CreateMode::EphemeralSequential),
                )
                .await?;
        }
        self.is_candidate = stands;
        self.view.send_modify(|view| view.candidates = candidates);
        Ok(())
    }

    fn owns(&self, stat: &Stat) -> bool {
        stat.ephemeral_owner == self.session.client.session_id().0
    }
}

/// Shows others the session while it is connected. The client reconnects by itself until the session has expired.
async fn follow_connection(session: Session, view: &watch::Sender<View>) -> Result<Infallible, Ended> {
    let mut states = session.client.state_watcher();
    let mut state = states.state();
    while !state.is_terminated() {
        view.send_modify(|view| view.session = (state == SessionState::SyncConnected).then(|| session.clone()));
        state = states.changed().await;
    }
    Err(zookeeper_client::Error::SessionExpired.into())
}

//! The node's part in ZooKeeper: its heartbeat, the election, and the watch for layouts and promotions.
//!
//! It runs on a thread of its own, so that a node that is busy with clients is not taken for dead. No request for data
//! ever waits for it.

mod election;
mod heartbeat;
mod request;
mod session;
mod single_node;

use std::{io, sync::Arc, time::Duration};

use futures::StreamExt;
pub use heartbeat::Profile;
use tokio::{
    sync::{Mutex, watch},
    time::{Instant, sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use understudy_cluster::{
    ClusterId, MemberId, Role,
    zookeeper::{Ensemble, Session, reconnect_delays},
};

use self::session::{Ended, SessionLoop};
use crate::{coordinator::Coordinator, replication::ClusterView};

/// Without ZooKeeper's answer a stopping node goes anyway, and its session expires.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Membership {
    id: MemberId,
    info: watch::Receiver<SessionInfo>,
    leave: CancellationToken,
    left: CancellationToken,
    /// A node has one `requests/<id>` znode.
    requesting: Arc<Mutex<()>>,
    has_controller: bool,
}

#[derive(Default)]
struct SessionInfo {
    /// Present while it is connected.
    session: Option<Session>,
    /// In the order of the election, as last read.
    candidates: Vec<MemberId>,
    /// `None` until it has been read in this session.
    sees_a_controller: Option<bool>,
    foreign: Option<ForeignCluster>,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error(
    "this data directory belongs to the cluster with the id {own}, but ZooKeeper has the layout of {found} under that \
     name. Use another --data-dir to join as a new member, or point the node at its own cluster"
)]
pub struct ForeignCluster {
    own: ClusterId,
    found: ClusterId,
}

impl Membership {
    /// Starts the thread.
    pub fn join(coordinator: Arc<Coordinator>, profile: Profile, zookeeper: Arc<dyn Ensemble>) -> io::Result<Self> {
        let (membership, work) = Self::with_task(coordinator, profile, zookeeper);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        std::thread::Builder::new().name("membership".into()).spawn(move || runtime.block_on(work))?;
        Ok(membership)
    }

    /// As `join`, but the caller runs the work.
    pub fn with_task(
        coordinator: Arc<Coordinator>,
        profile: Profile,
        zookeeper: Arc<dyn Ensemble>,
    ) -> (Self, impl Future<Output = ()> + Send) {
        let (publish, info) = watch::channel(SessionInfo::default());
        let membership = Self::new(coordinator.replica.id().clone(), info, true);
        let (leave, left) = (membership.leave.clone(), membership.left.clone().drop_guard());
        let work = async move {
            let stop_waiting_for_layout = async {
                sleep(zookeeper.session_timeout()).await;
                coordinator.replica.state.note_published_layout(None);
                std::future::pending().await
            };
            tokio::select! {
                biased;
                () = keep_in_session(&coordinator, &profile, zookeeper.as_ref(), &publish, &leave) => {}
                () = stop_waiting_for_layout => {}
            }
            drop(left);
        };
        (membership, work)
    }

    fn new(id: MemberId, info: watch::Receiver<SessionInfo>, has_controller: bool) -> Self {
        let (leave, left, requesting) = Default::default();
        Self { id, info, leave, left, requesting, has_controller }
    }

    /// `None` for a single-node store.
    pub fn is_connected(&self) -> Option<bool> {
        self.has_controller.then(|| self.info.borrow().session.is_some())
    }

    /// `None` without a ZooKeeper session.
    pub fn sees_a_controller(&self) -> Option<bool> {
        let info = self.info.borrow();
        info.sees_a_controller.filter(|_| info.session.is_some())
    }

    /// The first candidate that is still active. Without ZooKeeper, that is by the election as it last stood.
    pub fn leader(&self, view: &ClusterView) -> Option<MemberId> {
        let info = self.info.borrow();
        let is_there = |id: &MemberId| info.session.is_some() || view.peer(id).is_none_or(|peer| peer.is_reachable());
        info.candidates.iter().find(|id| view.layout.role_of(id) == Role::Active && is_there(id)).cloned()
    }

    /// Ends only if the node must not go on.
    pub async fn failed(&self) -> ForeignCluster {
        let mut info = self.info.clone();
        let foreign = info.wait_for(|info| info.foreign.is_some()).await.ok().and_then(|info| info.foreign.clone());
        match foreign {
            Some(foreign) => foreign,
            None => std::future::pending().await,
        }
    }

    /// Closes the session, which removes the heartbeat at once.
    pub async fn leave(&self) {
        self.leave.cancel();
        if self.has_controller {
            timeout(LEAVE_TIMEOUT, self.left.cancelled()).await.ok();
        }
    }
}

async fn keep_in_session(
    coordinator: &Coordinator,
    profile: &Profile,
    zookeeper: &dyn Ensemble,
    info: &watch::Sender<SessionInfo>,
    leave: &CancellationToken,
) {
    let (mut delays, mut warned_of) = (reconnect_delays(), None);
    loop {
        let began = Instant::now();
        let Some(connected) = leave.run_until_cancelled(zookeeper.connect()).await else { return };
        let error = match connected {
            Ok(session) => {
                let mut states = session.states();
                let session_loop = SessionLoop::new(session, coordinator, profile, info, zookeeper.session_timeout());
                let ended = leave.run_until_cancelled(session_loop.run()).await;
                info.send_modify(|info| (info.session, info.sees_a_controller) = (None, None));
                match ended {
                    Some(Ended::Session(error)) => error,
                    Some(Ended::Foreign(foreign)) => return info.send_modify(|info| info.foreign = Some(foreign)),
                    None => {
                        // Dropping the last handle closes the session, on this thread's runtime.
                        while states.next().await.is_some_and(|state| !state.is_terminated()) {}
                        return;
                    }
                }
            }
            Err(error) => error,
        };
        if began.elapsed() > zookeeper.session_timeout() * 2 {
            (delays, warned_of) = (reconnect_delays(), None);
        }
        if warned_of.replace(error.to_string()) != warned_of {
            tracing::warn!(%error, hosts = zookeeper.hosts(), "no ZooKeeper session; serving by the last layout, and retrying");
        }
        sleep(delays.next().unwrap_or(LEAVE_TIMEOUT)).await;
    }
}

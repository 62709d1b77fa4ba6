//! Takes a client's request to the replicas of its keys, at its consistency level.
//!
//! There is no leader: any node takes any request. Like replication, this knows nothing of HTTP.
//!
//! Requests that arrive together form a `group`, which is routed, logged, sent and acknowledged as one. Each is answered
//! as soon as its own outcome is known.
//!
//! | Request | Its way |
//! | --- | --- |
//! | A write | `write` finds an owner by `routing`; `owner_write` admits it; `commit` logs and pushes it; `quorum_write` counts |
//! | A read or a listing | `read` or `list` asks one owner by `routing`, or runs a `quorum_read`; each owner runs a `lookup` |
//! | A linearizable operation | `linearizable` |
//! | A watch | `watch` |
//! | A peer's message | `dispatch` |
//!
//! For every quorum, `voters` says whether an answer counts, and `votes` whether there are enough.

mod broadcast;
mod commit;
mod dispatch;
mod group;
mod latest_stamp;
mod limits;
mod linearizable;
mod list;
mod live_keys;
mod lookup;
mod owner_write;
mod quorum_read;
mod quorum_write;
mod read;
mod retry_budget;
mod routing;
mod voters;
mod votes;
pub mod watch;
mod write;

use std::{sync::Arc, time::Duration};

pub use linearizable::Linearizable;
pub use list::Page;
pub use lookup::too_much;
use tokio::time::Instant;
use tokio_util::task::TaskTracker;
use understudy_cluster::{
    Entry, MemberId, Role, Value,
    api::{ApiError, MAX_BATCH_OPERATIONS, PlainLevel, code},
    layout::Handover,
};

use self::{
    group::{Lanes, Request},
    live_keys::LiveKeys,
    watch::Watches,
    write::Kind,
};
pub use crate::replication::rpc::messages::{Range, Write, Written};
use crate::{
    replication::{
        ClusterView, Replica,
        rpc::{CallError, Refusal, Reply, Rpc},
    },
    storage,
};

pub struct Coordinator {
    pub replica: Arc<Replica>,
    /// Whether a standby answers reads from its own copy.
    pub standby_reads: bool,
    pub linearizable: Arc<Linearizable>,
    pub watches: Arc<Watches>,
    started: Instant,
    writes_in_hand: TaskTracker,
    writes: Lanes<(PlainLevel, Kind), Request<Write, Written>>,
    reads: Lanes<PlainLevel, Request<String, Option<Entry>>>,
    live_keys: LiveKeys,
}

/// A request that this node can run itself as well as send to a peer.
trait LocalRpc: Rpc {
    fn run(self, coordinator: &Coordinator) -> impl Future<Output = Result<Self::Answer, Refusal>> + Send;
}

impl Coordinator {
    pub fn new(replica: Arc<Replica>, standby_reads: bool, watch_limits: watch::Limits) -> Self {
        let writes_in_hand = TaskTracker::new();
        let linearizable = Linearizable::start(replica.clone(), writes_in_hand.clone());
        Self {
            watches: Watches::start(replica.clone(), linearizable.clone(), standby_reads, watch_limits),
            linearizable,
            replica,
            standby_reads,
            started: Instant::now(),
            writes_in_hand,
            writes: Lanes::of_at_most(MAX_BATCH_OPERATIONS),
            reads: Lanes::of_at_most(storage::INLINE_KEYS),
            live_keys: LiveKeys::default(),
        }
    }

    pub fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    pub fn has_writes_in_hand(&self) -> bool {
        !self.writes_in_hand.is_empty()
    }

    /// Refuses further writes, and waits for those that were begun.
    pub async fn finish_writes(&self) {
        self.writes_in_hand.close();
        self.writes_in_hand.wait().await;
    }

    /// Has `member` run the request, be it this node or a peer.
    async fn ask<E: LocalRpc>(
        &self,
        view: &ClusterView,
        member: &MemberId,
        request: E,
        timeout: Duration,
    ) -> Result<Reply<E::Answer>, CallError> {
        match view.peer(member) {
            Some(peer) => self.replica.rpc.call(peer, view.version(), &request, timeout).await,
            None => {
                let answer = self.run_here(request.run(self), timeout).await?;
                Ok(Reply::new(&self.replica.state, Some(view), answer))
            }
        }
    }

    /// Fails as a call to a peer would, except that `timeout` ends the work only if the disk has stalled.
    async fn run_here<T>(
        &self,
        work: impl Future<Output = Result<T, Refusal>>,
        timeout: Duration,
    ) -> Result<T, CallError> {
        let stalled = async {
            tokio::time::sleep(timeout).await;
            self.replica.store.watchdog().subscribe().wait_for(|is_stalled| *is_stalled).await.ok();
        };
        tokio::select! {
            biased;
            answer = work => answer.map_err(|refusal| CallError::Refused(refusal.0)),
            () = stalled => Err(CallError::TimedOut),
        }
    }

    /// Whether this node was replaced for being out of touch, and still reaches none of the active members. Its clients
    /// may reach none either, so it goes on serving them at `one`, and its peers fetch those writes once they can.
    pub fn is_stranded(&self, view: &ClusterView) -> bool {
        let (layout, id) = (&view.layout, self.replica.id());
        // Any unplanned reason counts: behind a firewall that rejects connections, a member seems to have exited.
        let was_out_of_touch = |it: &Handover| it.from == *id && it.reason.is_unplanned();
        let mut active = layout.target().members().filter_map(|member| view.peer(member));
        view.status.role == Role::Standby
            && layout.last_handover_of(id).is_some_and(was_out_of_touch)
            && active.all(|peer| !peer.is_reachable())
    }

    /// Refuses a value that some member has too little memory for.
    pub fn check_memory(&self, value: Option<&Value>) -> Result<(), ApiError> {
        limits::check_memory(&self.replica, value)
    }

    pub fn view(&self) -> Result<Arc<ClusterView>, ApiError> {
        view_of(&self.replica)
    }
}

fn view_of(replica: &Replica) -> Result<Arc<ClusterView>, ApiError> {
    let message = || format!("{} has no layout yet: it waits for the controller and the other members", replica.id());
    replica.view().ok_or_else(|| ApiError::new(code::UNAVAILABLE, message()))
}

pub fn not_found() -> ApiError {
    ApiError::new(code::NOT_FOUND, "the key has no value")
}

fn storage_error(error: &storage::Error) -> ApiError {
    let code = match error {
        storage::Error::DiskFull => code::DISK_FULL,
        storage::Error::Overloaded | storage::Error::Reclaiming | storage::Error::Exhausted { .. } => code::OVERLOADED,
        _ => code::STORAGE_FAILED,
    };
    ApiError::new(code, error.to_string())
}

//! Takes a client's request to the replicas of its keys, at its consistency level.
//!
//! A write is coordinated by one of the key's owners, which stamps it. A read at `one` is answered by one owner, and a
//! quorum read is gathered by the node that was asked. Like replication, this knows nothing of HTTP.

mod broadcast;
mod list;
mod lookup;
mod quorum_write;
mod read;
mod read_coalescer;
mod retry_budget;
mod routing;
mod votes;
mod write;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
pub use list::{Page, Range};
pub use lookup::too_much;
use tokio::time::Instant;
use tokio_util::task::TaskTracker;
use understudy_cluster::{
    MemberId, Role,
    api::{ApiError, code},
    layout::Handover,
};
pub use write::{Write, Written};

use self::{
    broadcast::{Repair, Snapshot, Status},
    list::List,
    lookup::Read,
    read_coalescer::ReadCoalescer,
    write::Forward,
};
use crate::{
    replication::{
        ClusterView, Replica,
        rpc::{CallError, Refusal, Rejection, Reply, Rpc},
    },
    storage,
};

pub struct Coordinator {
    pub replica: Arc<Replica>,
    /// Whether a standby answers reads from its own copy.
    pub standby_reads: bool,
    started: Instant,
    writes_in_hand: TaskTracker,
    coalescer: ReadCoalescer,
}

/// A request that this node can put to itself as well as to a peer.
trait LocalRpc: Rpc + Clone {
    fn run(self, coordinator: &Coordinator) -> impl Future<Output = Result<Self::Answer, Refusal>> + Send;
}

impl Coordinator {
    pub fn new(replica: Arc<Replica>, standby_reads: bool) -> Self {
        Self {
            replica,
            standby_reads,
            started: Instant::now(),
            writes_in_hand: TaskTracker::new(),
            coalescer: ReadCoalescer::default(),
        }
    }

    pub fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    /// Refuses further writes, and waits for those that were begun.
    pub async fn finish_writes(&self) {
        self.writes_in_hand.close();
        self.writes_in_hand.wait().await;
    }

    /// Answers a peer's request of any kind. Fails, having done nothing, if the request is not for this node.
    pub async fn answer(&self, kind: &str, bytes: &[u8]) -> Result<Bytes, Rejection> {
        match kind {
            Forward::KIND => self.serve::<Forward>(bytes).await,
            Read::KIND => self.serve::<Read>(bytes).await,
            List::KIND => self.serve::<List>(bytes).await,
            Status::KIND => self.serve::<Status>(bytes).await,
            Snapshot::KIND => self.serve::<Snapshot>(bytes).await,
            Repair::KIND => self.serve::<Repair>(bytes).await,
            _ => {
                let unknown = || Err(Rejection::Unsupported("no such request".into()));
                self.replica.answer(kind, bytes).await.unwrap_or_else(unknown)
            }
        }
    }

    async fn serve<E: LocalRpc>(&self, bytes: &[u8]) -> Result<Bytes, Rejection> {
        self.replica.serve(bytes, |_, _, request: E| request.run(self)).await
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
            // Boxed, or the requests that this node runs itself would carry its size.
            Some(peer) => Box::pin(self.replica.call(peer, view.version(), &request, timeout)).await,
            None => {
                let answer = tokio::select! {
                    biased;
                    answer = request.run(self) => answer.map_err(|refusal| CallError::Refused(refusal.0))?,
                    () = self.stalled_after(timeout) => return Err(CallError::TimedOut),
                };
                Ok(self.replica.reply(Some(view), answer))
            }
        }
    }

    /// Work on this node's own disk may take any time while that makes progress.
    async fn stalled_after(&self, timeout: Duration) {
        tokio::time::sleep(timeout).await;
        self.replica.store.watchdog().subscribe().wait_for(|is_stalled| *is_stalled).await.ok();
    }

    /// Whether this node was replaced for being out of touch, and still reaches none of the active members. Its clients
    /// may reach none either, so it goes on serving them at `one`, and its peers fetch those writes once they can.
    pub fn is_stranded(&self, view: &ClusterView) -> bool {
        let (layout, id) = (&view.layout, &self.replica.id);
        // Behind a firewall that rejects connections, it is even taken to have exited.
        let was_out_of_touch = |it: &Handover| it.from == *id && it.reason.is_unplanned();
        let mut active = layout.target().members().filter_map(|member| view.peer(member));
        view.status.role == Role::Standby
            && layout.last_handover_of(id).is_some_and(was_out_of_touch)
            && active.all(|peer| !peer.is_reachable())
    }

    pub fn view(&self) -> Result<Arc<ClusterView>, ApiError> {
        let message =
            || format!("{} has no layout yet: it waits for the controller and the other members", self.replica.id);
        self.replica.view().ok_or_else(|| ApiError::new(code::UNAVAILABLE, message()))
    }
}

fn storage_error(error: &storage::Error) -> ApiError {
    let code = match error {
        storage::Error::DiskFull => code::DISK_FULL,
        storage::Error::Overloaded | storage::Error::Exhausted { .. } => code::OVERLOADED,
        _ => code::STORAGE_FAILED,
    };
    ApiError::new(code, error.to_string())
}

//! Keeps this node's copy in step with its peers', through every change of layout.
//!
//! | Module | Job |
//! | --- | --- |
//! | [`rpc`] | Every message between members, and how they are sent |
//! | `state` | The layout, this member's [`Phase`], and what it saves of both |
//! | `peer` | What is known of each other member, by a probe each second |
//! | `push` | Sends this node's own writes at once, and brings back the acknowledgements of quorums |
//! | `pull` | Fetches whatever pushes did not bring: after an absence, for a new layout, or to refill a volume |
//! | `gc` | Removes tombstones, expired values, and partitions that have moved away |
//!
//! Each background loop is a struct that borrows only what it needs. `workers` builds them all from a [`Replica`].
//! Nothing here knows HTTP or ZooKeeper: the clock, the disk and the network are handed in.

mod gc;
mod peer;
mod pull;
mod push;
pub mod rpc;
mod state;
mod workers;

use std::{sync::Arc, time::Duration};

pub use peer::Peer;
pub use push::{Ack, Shipment, Waiter};
pub use state::{
    ClusterView, MemberState, Owners, Phase, PullCursors, ReplicaStatus, Ring, SeenPosition, SeqRange, StableReport,
    StableTime,
};
use tokio::{
    sync::oneshot,
    time::{Instant, sleep},
};
use tokio_util::sync::CancellationToken;
use understudy_cluster::{Incarnation, MemberId, VolumeId, znode::Addresses};

use self::{
    peer::Clocks,
    pull::Transfers,
    rpc::Transport,
    state::{Discard, PullCursor, SeqRanges},
};
use crate::{
    clock::Clock,
    executor::Executor,
    metrics::Metrics,
    storage::{self, Pressure, Store},
};

#[derive(Clone, Debug)]
pub struct Settings {
    pub addresses: Addresses,
    pub batch_window: Duration,
    pub request_timeout: Duration,
    /// How long one sync may take before the disk counts as stalled.
    pub stall_timeout: Duration,
    pub transfer_bytes_per_second: u64,
    pub repair_interval: Duration,
    pub tombstone_grace: Duration,
    /// Writes and rounds then consult every owner, since any of them may be alone with an acknowledged write.
    pub one_is_default: bool,
    /// The largest value that this member has the memory for.
    pub max_value_bytes: usize,
}

/// What a replica is made of.
pub struct Parts {
    pub id: MemberId,
    pub volume: VolumeId,
    pub incarnation: Incarnation,
    pub settings: Settings,
    pub store: Store,
    pub executor: Executor,
    pub clock: Arc<dyn Clock>,
    pub transport: Arc<dyn Transport>,
    pub metrics: Arc<Metrics>,
}

pub struct Replica {
    pub state: Arc<MemberState>,
    pub store: Arc<Store>,
    pub executor: Executor,
    pub rpc: rpc::Client,
    pub settings: Settings,
    pub clock: Arc<dyn Clock>,
    pub metrics: Arc<Metrics>,
    clocks: Clocks,
    transfers: Transfers,
    halted: CancellationToken,
}

impl Replica {
    /// Resumes from what the volume remembers, and starts the background work.
    pub fn start(parts: Parts) -> storage::Result<Arc<Self>> {
        let Parts { id, volume, incarnation, settings, store, executor, clock, transport, metrics } = parts;
        let store = Arc::new(store);
        let state = Arc::new(MemberState::load(id, volume, incarnation, settings.addresses.clone(), store.clone())?);
        let rpc = rpc::Client::new(state.clone(), transport, metrics.clone());
        let (clocks, transfers, halted) = Default::default();
        let replica =
            Arc::new(Self { state, store, executor, rpc, settings, clock, metrics, clocks, transfers, halted });
        replica.start_workers();
        Ok(replica)
    }

    pub fn id(&self) -> &MemberId {
        &self.state.id
    }

    /// `None` until the node has had a first layout.
    pub fn view(&self) -> Option<Arc<ClusterView>> {
        self.state.view()
    }

    /// The time by which values expire, in milliseconds since 1970: this node's clock, unless most members disagree.
    pub fn cluster_time_ms(&self) -> u64 {
        self.clocks.correct(self.clock.now_ms())
    }

    /// Whether this member refuses values, or has had no room for some that its peers hold.
    pub fn is_full(&self) -> bool {
        self.state.pressure() == Pressure::Full
    }

    /// Counts the answers to pulls that have yet to finish under the present layout.
    pub fn catch_up_steps(&self) -> u64 {
        self.transfers.catch_up_steps()
    }

    /// An estimate of what the running state transfer has left to copy.
    pub fn incoming_bytes(&self) -> u64 {
        self.transfers.incoming_bytes()
    }

    /// Whether it still has entries of partitions that it no longer holds.
    pub fn has_leftovers(&self, view: &ClusterView) -> bool {
        !(self.store.summary().occupied() - view.status.held).is_empty()
    }

    /// Waits, for at most `limit`, until every peer that can be reached holds this node's writes, and closes the store.
    pub async fn flush_and_close(&self, limit: Duration) -> storage::Result<()> {
        let deadline = Instant::now() + limit;
        let is_waited_for = |peer: &Arc<Peer>| peer.is_reachable() && peer.lag() > 0;
        self.store.sync().await?;
        while Instant::now() < deadline && self.view().is_some_and(|view| view.all_peers().any(is_waited_for)) {
            sleep(Duration::from_millis(10)).await;
        }
        let saved = self.state.save().await;
        self.halt();
        self.store.close().await.and(saved)
    }

    /// Ends all background work at once, as the death of the process would.
    pub fn halt(&self) {
        self.halted.cancel();
    }

    /// Runs `task` in the background until it ends, or the replica halts.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) -> oneshot::Receiver<Option<()>> {
        self.executor.spawn(self.halted.clone().run_until_cancelled_owned(task))
    }
}

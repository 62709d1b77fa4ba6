//! Keeps this node's copy in step with its peers', through every change of layout.
//!
//! For each peer three loops move data. The **shipper** pushes this node's own writes at once, and carries the
//! acknowledgements of quorums. The **prober** swaps views once a second. The **follower** then reads the peer's
//! log from a cursor and fetches whatever the shippers did not bring, or takes a state transfer where it has no cursor.
//! Catching up for a layout change, refilling a volume and handing over a partition are all that same pull. A fourth
//! loop only notices when the peer's process ends.
//!
//! Nothing here knows HTTP or ZooKeeper: the clock, the disk and the network are handed in.

mod gc;
mod peer;
mod pull;
mod push;
pub mod rpc;
mod state;

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
pub use peer::Peer;
pub use pull::anti_entropy::ReadRepair;
pub use push::{
    outbox::{Ack, Provenance, Verdict, Waiter},
    shipper::Ship,
};
pub use state::{
    progress::{ClusterView, ReplicaStatus},
    ring::{Owners, Ring},
};
use tokio::{
    sync::{Notify, Semaphore, oneshot, watch},
    time::{Instant, sleep},
};
use tokio_util::sync::CancellationToken;
use understudy_cluster::{Incarnation, Layout, LayoutVersion, MemberId, PartitionSet, VolumeId, znode::Addresses};

use self::{
    gc::purge::{Confirm, Purge},
    peer::{exit_watch::ExitWatch, prober::Probe},
    pull::{
        Fetch,
        follower::Changes,
        transfer::{Digests, Scan},
    },
    rpc::{Refusal, Rejection, Reply, Request, Rpc, Transport},
    state::{persistent::PersistentState, progress::Progress},
};
use crate::{
    clock::Clock,
    metrics::Metrics,
    storage,
    storage::{Position, Store, disk::document},
};

const MAX_READ_REPAIRS: usize = 16;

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
}

/// What a replica is made of.
pub struct Parts {
    pub id: MemberId,
    pub volume: VolumeId,
    pub incarnation: Incarnation,
    pub settings: Settings,
    pub store: Store,
    pub clock: Arc<dyn Clock>,
    pub transport: Arc<dyn Transport>,
    pub metrics: Arc<Metrics>,
}

pub struct Replica {
    pub id: MemberId,
    pub volume: VolumeId,
    pub incarnation: Incarnation,
    pub settings: Settings,
    pub store: Store,
    pub clock: Arc<dyn Clock>,
    pub metrics: Arc<Metrics>,
    transport: Arc<dyn Transport>,

    /// Taken before `addresses` and any peer's own lock.
    progress: Mutex<Progress>,
    view: watch::Sender<Option<Arc<ClusterView>>>,
    /// Changes when a peer stops answering, refuses connections, or answers again.
    reachability: watch::Sender<()>,
    addresses: Mutex<BTreeMap<MemberId, Addresses>>,
    has_new_address: AtomicBool,
    offered: Mutex<Option<Layout>>,
    saving: tokio::sync::Mutex<()>,
    last_saved: Mutex<PersistentState>,
    work_due: Notify,
    demoted_at: Mutex<Option<Instant>>,

    peer_horizon: AtomicU64,
    transfer_turn: tokio::sync::Mutex<()>,
    read_repairs: Arc<Semaphore>,
    filling: Mutex<PartitionSet>,
    incoming_bytes: AtomicU64,
    last_timestamp_received: AtomicU64,
    stopping: AtomicBool,
    halted: CancellationToken,
}

impl Replica {
    /// Resumes from what the volume remembers, and starts the background work.
    pub fn start(parts: Parts) -> storage::Result<Arc<Self>> {
        let Parts { id, volume, incarnation, settings, store, clock, transport, metrics } = parts;
        let mut persistent: PersistentState = document::load(store.disk())?.unwrap_or_default();
        persistent.begin_run(incarnation, store.head());
        persistent.synced_seq = store.synced();
        document::save(store.disk(), &persistent)?;
        let remembered = persistent.peers.iter().filter_map(|(id, peer)| Some((id.clone(), peer.addresses.clone()?)));
        let addresses = remembered.chain([(id.clone(), settings.addresses.clone())]).collect();
        let covered_horizon = store.summary().horizon;
        let replica = Arc::new(Self {
            id,
            volume,
            incarnation,
            settings,
            store,
            clock,
            metrics,
            transport,
            progress: Mutex::new(Progress { persistent: persistent.clone(), covered_horizon, ..Progress::default() }),
            view: watch::Sender::new(None),
            reachability: watch::Sender::new(()),
            addresses: Mutex::new(addresses),
            has_new_address: false.into(),
            offered: Mutex::new(None),
            saving: tokio::sync::Mutex::new(()),
            last_saved: Mutex::new(persistent.clone()),
            work_due: Notify::new(),
            demoted_at: Mutex::new(None),
            peer_horizon: 0.into(),
            transfer_turn: tokio::sync::Mutex::new(()),
            read_repairs: Arc::new(Semaphore::new(MAX_READ_REPAIRS)),
            filling: Mutex::default(),
            incoming_bytes: 0.into(),
            last_timestamp_received: 0.into(),
            stopping: false.into(),
            halted: CancellationToken::new(),
        });
        if let Some(layout) = persistent.layout {
            replica.install(&mut replica.progress.lock(), layout);
        }
        // Not ended by `halt`, since closing the store can stall too.
        let this = replica.clone();
        replica.store.spawn(async move { this.store.run_watchdog(this.settings.stall_timeout).await });
        let this = replica.clone();
        replica.spawn(async move {
            let upkeep = futures::future::join4(
                this.store.run_flusher(),
                this.store.run_merger(),
                this.store.run_compactor(|| this.slowest_cursor()),
                this.store.run_interval_sync(),
            );
            futures::future::join5(
                this.run_layout_manager(),
                this.run_cleaner(),
                futures::future::join(this.run_purger(), this.run_expirer()),
                this.run_repair(),
                upkeep,
            )
            .await;
        });
        Ok(replica)
    }

    /// `None` until the node has had a first layout.
    pub fn view(&self) -> Option<Arc<ClusterView>> {
        self.view.borrow().clone()
    }

    pub fn watch_view(&self) -> watch::Receiver<Option<Arc<ClusterView>>> {
        self.view.subscribe()
    }

    pub fn watch_reachability(&self) -> watch::Receiver<()> {
        self.reachability.subscribe()
    }

    /// The view of a node that may store and serve data.
    pub fn member_view(&self) -> Result<Arc<ClusterView>, Refusal> {
        let problem = match self.view() {
            None => "has no layout yet",
            Some(view) if !view.status.is_member => "is not in the layout",
            Some(view) if view.status.discarding => "is discarding outdated data",
            Some(view) => return Ok(view),
        };
        Err(Refusal(format!("{} {problem}", self.id)))
    }

    pub fn addresses_of(&self, id: &MemberId) -> Option<Addresses> {
        self.addresses.lock().get(id).cloned()
    }

    pub fn demoted_at(&self) -> Option<Instant> {
        *self.demoted_at.lock()
    }

    pub fn incoming_bytes(&self) -> u64 {
        self.incoming_bytes.load(Relaxed)
    }

    pub fn last_timestamp_received(&self) -> Option<u64> {
        Some(self.last_timestamp_received.load(Relaxed)).filter(|millis| *millis > 0)
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }

    /// Tells the controller and the peers that this node is about to go. It still serves.
    pub fn announce_stop(&self) {
        self.stopping.store(true, Relaxed);
        self.view.send_modify(|_| {});
        self.probe_all();
    }

    /// Waits until every peer that can be reached holds this node's writes, and closes the store.
    pub async fn flush_and_close(&self, retries: Duration) -> storage::Result<()> {
        let deadline = Instant::now() + retries;
        let is_waited_for = |peer: &Arc<Peer>| peer.is_reachable() && peer.lag() > 0;
        self.store.sync().await?;
        while Instant::now() < deadline && self.view().is_some_and(|view| view.all_peers().any(is_waited_for)) {
            sleep(Duration::from_millis(10)).await;
        }
        let saved = self.save(|_| {}).await;
        self.halt();
        self.store.close().await.and(saved)
    }

    /// Ends all background work at once, as the death of the process would.
    pub fn halt(&self) {
        self.halted.cancel();
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) -> oneshot::Receiver<Option<()>> {
        self.store.spawn(self.halted.clone().run_until_cancelled_owned(task))
    }

    /// Answers a peer's request, or returns `None` if its kind is not one of replication's.
    pub async fn answer(self: &Arc<Self>, kind: &str, bytes: &[u8]) -> Option<Result<Bytes, Rejection>> {
        Some(match kind {
            ExitWatch::KIND => self.serve(bytes, |_, _, _: ExitWatch| self.answer_exit_watch()).await,
            Ship::KIND => self.serve(bytes, |from, _, ship: Ship| async move { self.receive(&from, ship).await }).await,
            Changes::KIND => self.serve(bytes, |_, _, changes: Changes| self.answer_changes(changes)).await,
            Fetch::KIND => self.serve(bytes, |_, _, fetch: Fetch| self.answer_fetch(fetch)).await,
            Digests::KIND => {
                self.serve(bytes, |_, _, digests: Digests| async move { Ok(self.answer_digests(&digests)) }).await
            }
            Scan::KIND => self.serve(bytes, |_, _, scan: Scan| self.answer_scan(scan)).await,
            ReadRepair::KIND => self.serve(bytes, |_, _, repair: ReadRepair| self.answer_read_repair(repair)).await,
            Confirm::KIND => {
                self.serve(bytes, |_, version, confirm: Confirm| self.answer_confirm(version, confirm)).await
            }
            Purge::KIND => self.serve(bytes, |_, _, purge: Purge| self.answer_purge(purge)).await,
            Probe::KIND => {
                let answer = |from: MemberId, version, probe: Probe| async move {
                    let has_layout = self.view().is_none_or(|view| view.version() <= version);
                    self.answer_probe(&from, has_layout, probe).await
                };
                self.serve(bytes, answer).await
            }
            _ => return None,
        })
    }

    /// Opens a request, has `handle` act on it, and wraps the result. Fails if the request is not for this node.
    pub async fn serve<A: Rpc, F: Future<Output = Result<A::Answer, Refusal>>>(
        &self,
        bytes: &[u8],
        handle: impl FnOnce(MemberId, LayoutVersion, A) -> F,
    ) -> Result<Bytes, Rejection> {
        let Request { cluster, from, to, version, position, refills, body } =
            rpc::decode::<Request<A>>(bytes).map_err(|refusal| Rejection::Unsupported(refusal.0))?;
        let before = self.view();
        if to != self.id || before.as_ref().is_some_and(|view| view.layout.cluster_id != cluster) {
            return Err(Rejection::Misdirected(format!("this is not {to} of the cluster {cluster}")));
        }
        let sender = before.as_ref().and_then(|view| view.peer(&from));
        if let Some(peer) =
            sender.filter(|_| A::KIND != Probe::KIND && before.as_ref().is_some_and(|it| it.version() != version))
        {
            peer.probe_now.notify_one();
        }
        sender.zip(position).into_iter().for_each(|(peer, position)| self.note_seen(peer, position, refills));
        let body = match sender {
            None if A::MEMBERS_ONLY => Err(Refusal(format!("{from} is not in the layout that {to} has"))),
            _ => handle(from, version, body).await,
        };
        Ok(rpc::encode(&self.reply(before.as_deref(), body)))
    }

    /// Adds what this node can vouch for to the result of work that began at the view `before`.
    pub fn reply<T>(&self, before: Option<&ClusterView>, body: T) -> Reply<T> {
        let after = self.view();
        let refills = after.as_ref().map_or(0, |view| view.status.refills);
        // Vouched for only if the volume was trusted for the whole time that the work ran.
        let is_trusted =
            |it: Option<&ClusterView>| it.is_some_and(|it| it.status.verified && it.status.refills == refills);
        let version = after.as_ref().map(|view| view.version());
        let position = (is_trusted(before) && is_trusted(after.as_deref())).then(|| self.position());
        Reply { version, position, refills, body }
    }

    fn position(&self) -> Position {
        Position { incarnation: self.incarnation, seq: self.store.synced() }
    }
}

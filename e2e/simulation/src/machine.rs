//! One member's host: its volume, its clock, and the node that runs on it.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    sync::{
        Arc,
        atomic::{AtomicI64, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::future::BoxFuture;
use tokio::time::{Instant, sleep};
use tokio_util::task::TaskTracker;
use understudy_cluster::{Incarnation, MemberId, Role, api::MAX_VALUE_BYTES, znode::Addresses};
use understudy_node::{
    clock::Clock,
    coordinator::{Coordinator, watch},
    executor::Executor,
    membership::{Membership, Profile},
    metrics::Metrics,
    replication::{self, ClusterView, Parts, Replica},
    service::drain_and_close,
    storage::{self, Host, Store, disk::document::Identity},
};

use crate::{
    chance,
    disk::{Contents, Volume},
    millis,
    scheduler::{self, Process},
    shape::Shape,
    trace,
    world::World,
    zookeeper::Connector,
};

const EPOCH_MS: u64 = 1_800_000_000_000;

/// Some syncs take as long as a message, so that peers can store and answer a write that its origin has yet to sync.
fn sync_ready() -> BoxFuture<'static, ()> {
    let time = chance(10).then(|| millis(0..2 * World::current().shape.max_latency_ms + 1));
    Box::pin(async move {
        if let Some(time) = time {
            sleep(time).await;
        }
        scheduler::disk_ready().await
    })
}

pub struct Machine {
    pub id: MemberId,
    pub profile: Profile,
    pub volume: Volume,
    pub clock: Arc<SkewedClock>,
    /// The node is not started before then.
    pub down_until: Cell<Instant>,
    pub has_power: Cell<bool>,
    pub backup: RefCell<Option<Contents>>,
    node: RefCell<Option<Rc<Node>>>,
}

pub struct Node {
    pub process: Process,
    pub coordinator: Arc<Coordinator>,
    membership: Membership,
    drain_period: Duration,
    is_told_to_stop: Cell<bool>,
    /// It has stopped, or its store has failed, and the process is about to end.
    pub has_ended: Cell<bool>,
    /// Clients' requests in hand. It is closed when the real process would stop listening.
    pub requests: TaskTracker,
}

pub struct SkewedClock {
    began: Instant,
    pub skew_ms: AtomicI64,
}

impl Clock for SkewedClock {
    fn now(&self) -> Duration {
        let now_ms = EPOCH_MS + self.began.elapsed().as_millis() as u64;
        Duration::from_millis(now_ms.saturating_add_signed(self.skew_ms.load(Relaxed)))
    }
}

impl Machine {
    pub fn new(asks: Role, ordinal: usize, shape: &Shape) -> Self {
        let name = format!("{}{ordinal}", if asks == Role::Active { "node" } else { "standby" });
        let zone = ordinal.checked_rem(shape.zones).map(|zone| format!("zone{zone}"));
        let host = (ordinal / shape.zones.max(1)).checked_rem(shape.hosts);
        let machine = host.map(|host| format!("{}host{host}", zone.as_deref().unwrap_or_default()));
        Self {
            id: name.parse().expect("letters and digits are a name"),
            profile: Profile { asks, zone, machine, volume_bytes: None },
            volume: Volume::default(),
            clock: Arc::new(SkewedClock { began: Instant::now(), skew_ms: 0.into() }),
            down_until: Instant::now().into(),
            has_power: true.into(),
            backup: None.into(),
            node: None.into(),
        }
    }

    pub fn node(&self) -> Option<Rc<Node>> {
        self.node.borrow().clone()
    }

    pub fn view(&self) -> Option<Arc<ClusterView>> {
        self.node()?.replica().view()
    }

    pub fn start(self: &Rc<Self>, world: &Rc<World>) -> storage::Result<()> {
        let node = scheduler::launch(self.id.as_str(), |process| {
            let coordinator = Arc::new(self.assemble(world).inspect_err(|_| scheduler::kill(process))?);
            let zookeeper = Connector { name: self.id.to_string(), session_timeout: world.shape.heartbeat_timeout };
            let (membership, work) =
                Membership::with_task(coordinator.clone(), self.profile.clone(), Arc::new(zookeeper));
            scheduler::spawn_in(process, work);
            let (drain_period, (is_told_to_stop, has_ended, requests)) = (world.shape.drain_period, Default::default());
            Ok(Rc::new(Node { process, coordinator, membership, drain_period, is_told_to_stop, has_ended, requests }))
        })?;
        self.has_power.set(true);
        trace::note(format_args!("{} starts", self.id));
        let watched = node.clone();
        scheduler::spawn_in(node.process, async move {
            let error = watched.replica().store.failed().await;
            let is_injected = matches!(error, storage::Error::Io { .. });
            scheduler::fail_unless(if is_injected { Ok(()) } else { Err(error.into()) });
            watched.exit().await;
        });
        self.node.replace(Some(node));
        Ok(())
    }

    fn assemble(&self, world: &World) -> storage::Result<Coordinator> {
        let (id, shape, clock) = (self.id.clone(), &world.shape, self.clock.clone());
        let Identity { volume, .. } = Identity::claim(&self.volume, &id, Some("simulated"))?;
        let (incarnation, metrics) = (Incarnation::random(), Arc::new(Metrics::default()));
        let executor = Executor::Scheduled { spawn: scheduler::spawn, disk_ready: scheduler::disk_ready, sync_ready };
        let host = Host { disk: Arc::new(self.volume.clone()), clock: clock.clone(), executor };
        let store = Store::open(host, shape.storage.clone(), id.clone(), incarnation, metrics.clone())?;
        let settings = replication::Settings {
            addresses: Addresses { client: id.to_string(), peer: id.to_string(), peer_fallback: None },
            batch_window: shape.batch_window,
            one_is_default: shape.one_is_default,
            max_value_bytes: MAX_VALUE_BYTES,
            request_timeout: shape.request_timeout,
            stall_timeout: shape.heartbeat_timeout,
            transfer_bytes_per_second: 64 << 10,
            repair_interval: shape.repair_interval,
            tombstone_grace: shape.tombstone_grace,
        };
        let transport = world.network.port(id.clone());
        let replica =
            Replica::start(Parts { id, volume, incarnation, settings, store, executor, clock, transport, metrics })?;
        Ok(Coordinator::new(replica, false, watch::Limits { watchers: 16, bytes: shape.watch_bytes }))
    }

    /// Ends the process, whatever it is doing.
    pub fn kill(&self) {
        let Some(node) = self.node.take() else { return };
        trace::note(format_args!("{} is gone", self.id));
        node.has_ended.set(true);
        scheduler::kill(node.process);
        node.count_paths();
    }

    pub fn keep_down(&self, time: Duration) {
        self.down_until.set(self.down_until.get().max(Instant::now() + time));
    }
}

impl Node {
    pub fn replica(&self) -> &Arc<Replica> {
        &self.coordinator.replica
    }

    /// SIGTERM.
    pub fn stop(self: Rc<Self>) {
        if !self.is_told_to_stop.replace(true) {
            scheduler::spawn_in(self.process, async move {
                let close_clients = async {
                    self.requests.close();
                    self.requests.wait().await
                };
                drain_and_close(&self.coordinator, self.drain_period, close_clients).await.ok();
                self.exit().await;
            });
        }
    }

    async fn exit(&self) {
        self.membership.leave().await;
        self.has_ended.set(true);
    }

    /// Adds the rare paths that show only in the node's metrics.
    pub fn count_paths(&self) {
        let metrics = &self.replica().metrics;
        trace::count("purged", metrics.purged_entries.get());
        trace::count("expired_values_freed", metrics.expired_values_freed.get());
        trace::count("linearizable_conflicts", metrics.linearizable_conflicts.get());
        trace::count("linearizable_fast_reads", metrics.linearizable_fast_reads.get());
        trace::count("watcher_ended_as_slow", metrics.slow_watchers.get());
        for cause in ["log", "transfer", "digest", "read"] {
            trace::count(&format!("pulled_by_{cause}"), metrics.repaired_entries.with_label_values(&[cause]).get());
        }
    }
}

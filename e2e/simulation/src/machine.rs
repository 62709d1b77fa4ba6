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

use tokio::time::{Instant, sleep, timeout};
use understudy_cluster::{Incarnation, MemberId, Role, znode::Addresses};
use understudy_node::{
    clock::Clock,
    membership::Profile,
    metrics::Metrics,
    replication::{self, Parts, Replica, Standing},
    routing::Coordinator,
    storage::{self, Host, Store, Threads, document::Identity},
};

use crate::{
    disk::{Contents, Volume},
    millis,
    scheduler::{self, Process},
    trace,
    world::World,
    zookeeper,
};

const EPOCH_MS: u64 = 1_800_000_000_000;
const STOP_PATIENCE: Duration = Duration::from_secs(2);

pub struct Machine {
    pub id: MemberId,
    pub profile: Profile,
    pub volume: Volume,
    pub clock: Arc<SkewedClock>,
    /// The node is not started before then.
    pub down_until: Cell<Instant>,
    pub backup: RefCell<Option<Contents>>,
    node: RefCell<Option<Rc<Node>>>,
}

pub struct Node {
    pub process: Process,
    pub coordinator: Coordinator,
    /// It has stopped, or its store has failed, and the process is about to end.
    pub has_ended: Cell<bool>,
}

pub struct SkewedClock {
    began: Instant,
    pub skew_ms: AtomicI64,
}

impl Clock for SkewedClock {
    fn now_ms(&self) -> u64 {
        (EPOCH_MS + self.began.elapsed().as_millis() as u64).saturating_add_signed(self.skew_ms.load(Relaxed))
    }
}

impl Machine {
    pub fn new(asks: Role, ordinal: usize, zones: usize) -> Self {
        let name = format!("{}{ordinal}", if asks == Role::Active { "node" } else { "standby" });
        let zone = ordinal.checked_rem(zones).map(|zone| format!("zone{zone}"));
        Self {
            id: name.parse().expect("letters and digits are a name"),
            profile: Profile { asks, zone, volume_bytes: None },
            volume: Volume::default(),
            clock: Arc::new(SkewedClock { began: Instant::now(), skew_ms: 0.into() }),
            down_until: Instant::now().into(),
            backup: None.into(),
            node: None.into(),
        }
    }

    pub fn node(&self) -> Option<Rc<Node>> {
        self.node.borrow().clone()
    }

    pub fn standing(&self) -> Option<Arc<Standing>> {
        self.node()?.replica().standing()
    }

    pub fn start(self: &Rc<Self>, world: &Rc<World>) -> storage::Result<()> {
        let node = scheduler::launch(self.id.as_str(), |process| {
            let coordinator = self.assemble(world).inspect_err(|_| scheduler::kill(process))?;
            Ok(Rc::new(Node { process, coordinator, has_ended: false.into() }))
        })?;
        trace::note(format_args!("{} starts", self.id));
        scheduler::spawn_in(node.process, zookeeper::keep_present(world.clone(), self.clone(), node.clone()));
        let watched = node.clone();
        scheduler::spawn_in(node.process, async move {
            let error = watched.replica().store.failed().await;
            let is_injected = matches!(error, storage::Error::Io { .. });
            scheduler::fail_unless(if is_injected { Ok(()) } else { Err(error.into()) });
            watched.has_ended.set(true);
        });
        self.node.replace(Some(node));
        Ok(())
    }

    fn assemble(&self, world: &World) -> storage::Result<Coordinator> {
        let (id, shape, clock) = (self.id.clone(), &world.shape, self.clock.clone());
        let Identity { volume, .. } = Identity::claim(&self.volume, &id, Some("simulated"))?;
        let (incarnation, metrics) = (Incarnation::random(), Arc::new(Metrics::default()));
        let threads = Threads::Scheduled(scheduler::spawn);
        let host = Host { disk: Arc::new(self.volume.clone()), clock: clock.clone(), threads };
        let store = Store::open(host, shape.storage.clone(), id.clone(), incarnation, metrics.clone())?;
        let settings = replication::Settings {
            addresses: Addresses { client: id.to_string(), peer: id.to_string(), peer_fallback: None },
            batch_window: shape.batch_window,
            request_timeout: shape.request_timeout,
            transfer_bytes_per_second: 64 << 10,
            repair_interval: shape.repair_interval,
            tombstone_grace: shape.tombstone_grace,
        };
        let transport = world.network.port(id.clone());
        let replica = Replica::start(Parts { id, volume, incarnation, settings, store, clock, transport, metrics })?;
        Ok(Coordinator::new(replica, false))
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

    /// The steps that `kv-node` takes on SIGTERM.
    pub fn stop(self: Rc<Self>) {
        if self.replica().is_stopping() {
            return;
        }
        self.replica().announce_stop();
        scheduler::spawn_in(self.process, async move {
            sleep(millis(0..1_000)).await;
            timeout(STOP_PATIENCE, self.coordinator.finish_writes()).await.ok();
            self.replica().flush_and_close(STOP_PATIENCE).await.ok();
            self.has_ended.set(true);
        });
    }

    /// Adds the rare paths that show only in the node's metrics.
    pub fn count_paths(&self) {
        let metrics = &self.replica().metrics;
        trace::count("purged", metrics.purged_entries.get());
        for cause in ["log", "transfer", "digest", "read"] {
            trace::count(&format!("pulled_by_{cause}"), metrics.repaired_entries.with_label_values(&[cause]).get());
        }
    }
}

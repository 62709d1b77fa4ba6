//! A real member on a real directory, whose network leads to two scripted peers.
//!
//! A peer answers probes, digests and pulls of promises by itself, from its [`Facts`]. Every other message waits until the test takes it.

use std::{cell::Cell, collections::VecDeque, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tempfile::TempDir;
use tokio::{
    sync::{RwLock, oneshot},
    task::JoinHandle,
    time::{sleep, timeout},
};
use understudy_cluster::{
    ClusterId, Entry, Incarnation, Layout, LayoutVersion, MemberId, PartitionSet, Role, Stamp, Value, VolumeId,
    api::{ApiError, PlainLevel},
    capability::{CEILING, LINEARIZABLE, SEQUENCE},
    layout::{Duty, Member, Placement, Slot},
    process::unix_millis,
    znode::Addresses,
};
use understudy_node::{
    clock::SystemClock,
    coordinator::{Coordinator, Write, Written},
    executor::Executor,
    metrics::Metrics,
    operation::{Action, Decision, Operation},
    replication::{
        self, Parts, Phase, Replica, ReplicaStatus, SeenPosition,
        rpc::{
            CallError, Refusal, Reply, Request, Rpc, Transport, decode, encode,
            messages::{Digests, Probe, Promised, Promises},
        },
    },
    storage::{self, Directory, Host, Position, Store},
};

const DEADLINE: Duration = Duration::from_secs(60);
const CLUSTER: ClusterId = ClusterId(1);
const VOLUME: VolumeId = VolumeId(1);
pub const FIRST_LAYOUT: LayoutVersion = LayoutVersion { epoch: 1, version: 1 };
pub const SECOND_LAYOUT: LayoutVersion = LayoutVersion { epoch: 1, version: 2 };

thread_local! {
    /// Each test runs on a thread of its own.
    static DISK: Arc<RwLock<()>> = Arc::default();
    static HOLD: Cell<Option<oneshot::Sender<oneshot::Sender<()>>>> = Cell::default();
}

/// Resolves once the next work on a file other than the log is held up, which lasts until the result is dropped.
pub fn hold_file_work() -> impl Future<Output = impl Sized> {
    let (hold, held) = oneshot::channel();
    HOLD.set(Some(hold));
    held.map(Result::unwrap)
}

async fn disk_ready() {
    let (release, released) = oneshot::channel();
    if HOLD.take().is_some_and(|hold| hold.send(release).is_ok()) {
        released.await.ok();
    }
}

/// The log's next sync does not end until the result is dropped.
pub async fn hold_sync() -> impl Sized {
    DISK.with(Arc::clone).write_owned().await
}

pub struct Node {
    coordinator: Arc<Coordinator>,
    folder: TempDir,
}

pub struct Peer {
    id: MemberId,
    pub facts: Mutex<Facts>,
    inbox: Mutex<VecDeque<Envelope>>,
    last_probe: Mutex<Option<Probe>>,
}

/// What a peer says of itself.
pub struct Facts {
    pub is_up: bool,
    pub layout: LayoutVersion,
    pub log_end: Position,
    /// Of `a`'s log.
    pub seen: Option<SeenPosition>,
    /// Its only data, as far as its digests show.
    pub holds: Option<Entry>,
    pub clock_lag_ms: u64,
    pub generation: u64,
    /// Its replies lack a field that every supported release sends.
    pub is_too_old: bool,
    /// What it tells a member that pulls from it.
    pub promises: Vec<(String, Stamp)>,
    /// What `a` said of its votes when it last asked for those.
    pub a_has_kept_votes: Option<bool>,
    /// How many of `a`'s probes have carried a layout.
    pub layouts_received: usize,
}

struct Envelope {
    kind: &'static str,
    bytes: Bytes,
    reply: oneshot::Sender<Bytes>,
}

/// A message from `a` that waits for its answer.
pub struct Call<'a, R> {
    pub message: R,
    /// How far `a` says that its log is on disk.
    pub position: Option<Position>,
    peer: &'a Peer,
    reply: oneshot::Sender<Bytes>,
}

struct Network([Arc<Peer>; 2]);

pub async fn until<T>(what: &str, mut find: impl FnMut() -> Option<T>) -> T {
    let found = async {
        loop {
            match find() {
                Some(found) => return found,
                None => sleep(Duration::from_millis(2)).await,
            }
        }
    };
    timeout(DEADLINE, found).await.unwrap_or_else(|_| panic!("waited in vain for {what}"))
}

pub fn entry(key: &str, millis: u64, node: &str) -> Entry {
    let stamp = Stamp { millis, counter: 0, node: node.parse().unwrap() };
    Entry { key: key.into(), stamp, value: Some(Value::Raw("value".into())), expires_at: None, lineage: None }
}

/// All three own everything, and `a` comes first, so it leads purges.
pub fn layout(version: LayoutVersion) -> Layout {
    let ids = ["a", "b", "c"].map(|id| id.parse::<MemberId>().unwrap());
    let member = Member {
        joined: FIRST_LAYOUT,
        asked: Role::Active,
        duty: Duty::Serve,
        founding_volume: Some(VOLUME),
        setback: None,
    };
    let slots = ids.iter().map(|id| Slot { partitions: PartitionSet::ALL, ..Slot::new(id.clone()) }).collect();
    Layout {
        cluster_id: CLUSTER,
        version,
        members: ids.into_iter().map(|id| (id, member.clone())).collect(),
        current: Placement { replication_factor: 3, slots },
        next: None,
        accepted_loss: None,
        handovers: Vec::new(),
        features: [LINEARIZABLE, CEILING, SEQUENCE].map(Into::into).into(),
        restoring: false,
        last_loss: None,
    }
}

fn addresses(id: &str) -> Addresses {
    Addresses { client: id.into(), peer: id.into(), peer_fallback: None }
}

/// Three members with no data, all serving.
pub async fn healthy_cluster() -> (Node, Arc<Peer>, Arc<Peer>) {
    let (b, c) = (Peer::new("b", 2), Peer::new("c", 3));
    let a = Node::start(&b, &c);
    a.reaches(Phase::Serving).await;
    (a, b, c)
}

impl Node {
    pub fn start(b: &Arc<Peer>, c: &Arc<Peer>) -> Self {
        Self::start_with(b, c, |_| {})
    }

    pub fn start_with(b: &Arc<Peer>, c: &Arc<Peer>, change: impl FnOnce(&mut replication::Settings)) -> Self {
        let (folder, id) = (tempfile::tempdir().unwrap(), "a".parse::<MemberId>().unwrap());
        let (clock, metrics, incarnation) =
            (Arc::new(SystemClock { skew_ms: 0 }), Arc::new(Metrics::default()), Incarnation(1));
        let disk = Arc::new(Directory::lock(folder.path(), 1 << 20).unwrap());
        let storage = storage::Settings {
            sync_interval: Duration::ZERO,
            snapshot_bytes: 1 << 30,
            snapshot_interval: Duration::MAX,
            retention_bytes: 0,
            cache_bytes: 1 << 20,
            flush_bytes: 1 << 20,
        };
        let executor = Executor::Scheduled {
            spawn: |task| drop(tokio::spawn(task)),
            disk_ready: || disk_ready().boxed(),
            sync_ready: || DISK.with(Arc::clone).read_owned().map(drop).boxed(),
        };
        let host = Host { disk, clock: clock.clone(), executor };
        let store = Store::open(host, storage, id.clone(), incarnation, metrics.clone()).unwrap();
        let mut settings = replication::Settings {
            max_value_bytes: understudy_cluster::api::MAX_VALUE_BYTES,
            addresses: addresses("a"),
            batch_window: Duration::ZERO,
            request_timeout: DEADLINE,
            stall_timeout: DEADLINE,
            transfer_bytes_per_second: u64::MAX,
            repair_interval: 10 * DEADLINE,
            tombstone_grace: Duration::from_millis(1),
            one_is_default: false,
        };
        change(&mut settings);
        let transport = Arc::new(Network([b.clone(), c.clone()]));
        let parts = Parts { id, volume: VOLUME, incarnation, settings, store, executor, clock, transport, metrics };
        let replica = Replica::start(parts).unwrap();
        [b, c].iter().for_each(|peer| replica.state.learn_addresses(&peer.id, &addresses(peer.id.as_str())));
        replica.state.offer_layout(layout(FIRST_LAYOUT));
        Self {
            coordinator: Arc::new(Coordinator::new(
                replica,
                false,
                understudy_node::coordinator::watch::Limits { watchers: 8, bytes: 1 << 20 },
            )),
            folder,
        }
    }

    pub fn replica(&self) -> &Replica {
        &self.coordinator.replica
    }

    pub async fn reaches(&self, phase: Phase) -> ReplicaStatus {
        until(&format!("{phase:?}"), || Some(self.replica().view()?.status).filter(|it| it.phase == phase)).await
    }

    /// The writes that `peer` has yet to take.
    pub fn lag_of(&self, peer: &Peer) -> u64 {
        self.replica().view().unwrap().peer(&peer.id).unwrap().lag()
    }

    pub fn stored(&self, key: &str) -> Option<Entry> {
        self.replica().store.get(key).unwrap()
    }

    /// The run of `peer` that `a` would remember having seen, if it crashed now.
    pub fn saved_run_of(&self, peer: &Peer) -> Option<Incarnation> {
        let file = std::fs::read_to_string(self.folder.path().join("cluster")).unwrap();
        let saved: serde_json::Value = serde_json::from_str(file.split_once('\n').unwrap().1).unwrap();
        let seen: Option<SeenPosition> =
            serde_json::from_value(saved["peers"][peer.id.as_str()]["seen"].clone()).unwrap();
        seen.map(|seen| seen.position.incarnation)
    }

    pub fn read(&self, key: &'static str, level: PlainLevel) -> JoinHandle<Result<Option<Entry>, ApiError>> {
        let coordinator = self.coordinator.clone();
        tokio::spawn(async move { coordinator.read_key(key, level).await })
    }

    pub fn execute(&self, key: &str, action: Action) -> JoinHandle<Result<Decision, ApiError>> {
        self.run(Operation::new(key.into(), action))
    }

    pub fn run(&self, operation: Operation) -> JoinHandle<Result<Decision, ApiError>> {
        let node = self.coordinator.linearizable.clone();
        tokio::spawn(async move { node.execute(operation).await })
    }

    /// A client's request, which runs while the test plays the peers.
    pub fn write(
        &self,
        key: &str,
        value: Option<&'static str>,
        level: PlainLevel,
    ) -> JoinHandle<Result<Written, ApiError>> {
        let value = value.map(|value| Value::Raw(value.into()));
        let (write, coordinator) = (Write::new(key.into(), value, None), self.coordinator.clone());
        tokio::spawn(async move { coordinator.write(write, level).await })
    }
}

impl Peer {
    pub fn new(id: &str, incarnation: u64) -> Arc<Self> {
        let log_end = Position { incarnation: Incarnation(incarnation), seq: 0 };
        let facts = Facts {
            is_up: true,
            layout: FIRST_LAYOUT,
            log_end,
            seen: None,
            holds: None,
            clock_lag_ms: 0,
            generation: 0,
            is_too_old: false,
            promises: Vec::new(),
            a_has_kept_votes: None,
            layouts_received: 0,
        };
        Arc::new(Self {
            id: id.parse().unwrap(),
            facts: facts.into(),
            inbox: Mutex::default(),
            last_probe: None.into(),
        })
    }

    /// Waits for the next message of this kind.
    pub async fn receives<R: Rpc + DeserializeOwned>(&self) -> Call<'_, R> {
        let take = || {
            let mut inbox = self.inbox.lock();
            let index = inbox.iter().position(|it| it.kind == R::KIND)?;
            inbox.remove(index)
        };
        let Envelope { bytes, reply, .. } = until(&format!("{} at {}", R::KIND, self.id), take).await;
        let Request { body: message, position, .. } = decode::<Request<R>>(&bytes).unwrap();
        Call { message, position, peer: self, reply }
    }

    pub fn has_received<R: Rpc>(&self) -> bool {
        self.inbox.lock().iter().any(|it| it.kind == R::KIND)
    }

    pub async fn is_told(&self, what: &str, says: impl Fn(&Probe) -> bool) {
        until(what, || self.last_probe.lock().as_ref().is_some_and(&says).then_some(())).await;
    }

    /// Answers as `run` from now on, and waits until `a` has probed it.
    pub async fn is_seen_in_run(&self, run: Incarnation) {
        self.facts.lock().log_end.incarnation = run;
        self.is_told("of its new run", |probe| probe.seen.is_some_and(|it| it.position.incarnation == run)).await;
    }

    pub async fn sends<R: Rpc>(&self, a: &Node, body: R) -> Reply<R::Answer> {
        self.asks(a, body).await.unwrap()
    }

    pub async fn asks<R: Rpc>(&self, a: &Node, body: R) -> Result<Reply<R::Answer>, Refusal> {
        let (version, position) = {
            let facts = self.facts.lock();
            (facts.layout, Some(facts.log_end))
        };
        let (from, to) = (self.id.clone(), a.replica().id().clone());
        let request = encode(&Request { cluster: CLUSTER, from, to, version, position, refills: 0, body });
        let reply = a.coordinator.dispatch(R::KIND, &request).await.unwrap();
        let (envelope, body) = decode::<Reply<Result<_, Refusal>>>(&reply).unwrap().into_parts();
        body.map(|body| envelope.with(body))
    }

    pub fn probe(&self) -> Probe {
        let facts = self.facts.lock();
        Probe {
            incarnation: facts.log_end.incarnation,
            addresses: addresses(self.id.as_str()),
            layout: None,
            seen: facts.seen,
            cursors: Default::default(),
            horizon: 0,
            stored: PartitionSet::ALL,
            complete: PartitionSet::ALL,
            ready: true,
            discarding: false,
            stopping: false,
            clock_ms: unix_millis() - facts.clock_lag_ms,
            cluster_time_ms: None,
            pressure: Default::default(),
            max_value_bytes: None,
            capabilities: [LINEARIZABLE, CEILING, SEQUENCE].map(Into::into).into(),
            stable: Default::default(),
        }
    }

    fn reply<R: Rpc>(&self, body: Result<R::Answer, Refusal>) -> Bytes {
        let facts = self.facts.lock();
        if facts.is_too_old {
            return encode(&serde_json::json!({"version": facts.layout, "position": null, "recoveries": 0}));
        }
        encode(&Reply {
            version: Some(facts.layout),
            position: Some(facts.log_end),
            refills: 0,
            generation: facts.generation,
            is_watched: false,
            body,
        })
    }

    fn digests(&self, partitions: PartitionSet) -> Vec<(u64, u64)> {
        let held = self.facts.lock().holds.clone();
        let digest = |partition| held.as_ref().filter(|it| it.partition() == partition).map(|it| (it.fingerprint(), 1));
        partitions.iter().map(|partition| digest(partition).unwrap_or_default()).collect()
    }
}

impl<R: Rpc> Call<'_, R> {
    /// Under the peer's facts as they are now. Returns the message.
    pub fn answer(self, answer: R::Answer) -> R {
        self.reply.send(self.peer.reply::<R>(Ok(answer))).ok();
        self.message
    }

    pub fn refuse(self) {
        self.reply.send(self.peer.reply::<R>(Err(Refusal("scripted".into())))).ok();
    }
}

impl Transport for Network {
    fn call(&self, address: &str, kind: &'static str, bytes: Bytes) -> BoxFuture<'static, Result<Bytes, CallError>> {
        let peer = self.0.iter().find(|peer| peer.id.as_str() == address).unwrap().clone();
        let answer = async move {
            if !peer.facts.lock().is_up {
                return Err(CallError::PortClosed);
            }
            match kind {
                Probe::KIND => {
                    let probe = decode::<Request<Probe>>(&bytes).unwrap().body;
                    peer.facts.lock().layouts_received += usize::from(probe.layout.is_some());
                    *peer.last_probe.lock() = Some(probe);
                    Ok(peer.reply::<Probe>(Ok(peer.probe())))
                }
                Digests::KIND => {
                    let Digests { partitions } = decode::<Request<Digests>>(&bytes).unwrap().body;
                    Ok(peer.reply::<Digests>(Ok(peer.digests(partitions))))
                }
                Promises::KIND => {
                    let Promises { has_kept_votes, .. } = decode::<Request<Promises>>(&bytes).unwrap().body;
                    peer.facts.lock().a_has_kept_votes = Some(has_kept_votes);
                    let ballots = peer.facts.lock().promises.clone();
                    Ok(peer.reply::<Promises>(Ok(Promised { ballots, ..Promised::default() })))
                }
                _ => {
                    let (reply, answer) = oneshot::channel();
                    peer.inbox.lock().push_back(Envelope { kind, bytes, reply });
                    answer.await.map_err(|_| CallError::Lost("scripted".into()))
                }
            }
        };
        answer.boxed()
    }
}

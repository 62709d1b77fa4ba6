//! Puts a node together, runs it, and takes it down in good order.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{
    net::{TcpListener, TcpSocket, lookup_host},
    time::timeout,
};
use understudy_cluster::{
    Incarnation, Role,
    process::{self, stop_signal},
};

use crate::{
    clock::SystemClock,
    config::Config,
    coordinator::{Coordinator, watch},
    executor::Executor,
    http::{self, HttpTransport, Server, tls},
    membership::{Membership, Profile},
    memory::MemoryPlan,
    metrics::Metrics,
    replication::{Parts, Replica},
    service::{self, Service, Tokens, drain_and_close},
    storage::{
        Directory, Host, Store,
        disk::{Disk, document::Identity},
    },
};

const MAX_PEER_CONNECTIONS: usize = 4096;
const MAX_WATCHERS: usize = 10_000;
/// Kept for the store, ZooKeeper and peers when the limit on open files leaves no room for `--max-connections`.
const RESERVED_FILES: u64 = 512;

struct Node {
    service: Arc<Service>,
    clients: Server,
    peers: Server,
    drain_period: Duration,
}

/// Runs until it is told to stop, or must.
pub async fn run(config: Config, memory: MemoryPlan) -> Result<()> {
    let mut stop = Box::pin(stop_signal()?);
    let node = tokio::select! {
        node = Node::start(config, memory) => node?,
        () = &mut stop => return Ok(()),
    };
    let replica = &node.service.coordinator.replica;
    let outcome = tokio::select! {
        error = replica.store.failed() => Err(error.into()),
        error = node.service.membership.failed() => Err(error.into()),
        stopped = async {
            stop.await;
            node.stop().await
        } => stopped,
    };
    node.service.membership.leave().await;
    outcome
}

impl Node {
    async fn start(config: Config, memory: MemoryPlan) -> Result<Self> {
        let id = config.id.clone().context("--id is missing; `kv-node --help` has examples")?;
        let data_dir = config.data_dir.as_deref().context("--data-dir is missing; `kv-node --help` has examples")?;
        let zookeeper = config.zookeeper()?;
        let (security, peer_tls_dir) = (&config.security, config.security.peer_tls_dir());
        let tokens = security.token_dir().as_deref().map(Tokens::watch).transpose().context("--token-dir")?;
        let client_tls = security.tls_dir().as_deref().map(tls::for_client_port).transpose().context("--tls-dir")?;
        let peer_tls = peer_tls_dir.as_deref().map(tls::for_peer_port).transpose().context("--peer-tls-dir")?;
        let peer_tokens = tokens.clone().filter(|_| peer_tls.is_none());
        ensure!(
            zookeeper.is_none() || peer_tokens.as_ref().is_none_or(|tokens| tokens.get().for_peers().is_some()),
            "--token-dir has no admin token, by which members know each other unless --peer-tls-dir is given"
        );
        let transport = Arc::new(HttpTransport::new(peer_tls_dir.as_deref(), peer_tokens.clone())?);
        let max_connections = config.max_connections.get().min(raise_file_limit()).min(memory.max_connections);

        let disk = Arc::new(Directory::lock(data_dir, memory.block_cache_bytes())?);
        let (client_socket, peer_socket) = (
            bind("--listen", &config.listen, config.dual_stack).await?,
            bind("--peer-listen", &config.peer_listen, config.dual_stack).await?,
        );
        let settings = config.replication(&memory, client_socket.local_addr()?, peer_socket.local_addr()?)?;
        security.check_ports(client_socket.local_addr()?, peer_socket.local_addr()?, zookeeper.is_some())?;
        let Identity { volume, .. } = Identity::claim(disk.as_ref(), &id, config.cluster.as_deref())?;
        let (clock, metrics) =
            (Arc::new(SystemClock { skew_ms: config.simulate_skew_ms }), Arc::new(Metrics::default()));
        let storage = config.storage(&memory, disk.space().ok().map(|space| space.capacity_bytes));
        let (host, incarnation) =
            (Host { disk, clock: clock.clone(), executor: Executor::Dedicated }, Incarnation::random());
        let store = Store::open(host, storage, id.clone(), incarnation, metrics.clone())?;
        let zone = config.zone().await;
        let replica = Replica::start(Parts {
            id,
            volume,
            incarnation,
            settings,
            store,
            executor: Executor::Dedicated,
            clock,
            transport,
            metrics,
        })?;
        // Watchers must leave connections for other clients.
        let watch_limits = watch::Limits {
            watchers: MAX_WATCHERS.min(max_connections - max_connections / 4),
            bytes: memory.body_bytes,
        };
        let coordinator = Arc::new(Coordinator::new(replica.clone(), config.standby_reads, watch_limits));

        // Peers must find the port open as soon as they see the heartbeat.
        let peer_listener = listen("--peer-listen", peer_socket)?;
        let membership = match zookeeper {
            Some(zookeeper) => {
                let asks = if config.standby { Role::Standby } else { Role::Active };
                Membership::join(
                    coordinator.clone(),
                    Profile { asks, zone, machine: config.machine(), volume_bytes: config.volume_size },
                    Arc::new(zookeeper),
                )?
            }
            None => Membership::single_node(&replica).await,
        };
        let drain_period = config.drain_period;
        let service = Arc::new(Service::new(
            coordinator,
            membership,
            service::Settings {
                consistency: config.consistency,
                drain_period,
                in_service_file: config.in_service_file,
                tokens,
                memory,
            },
        ));
        let peer_router = http::peer_router(service.clone(), peer_tokens);
        let peers = Server::start(peer_listener, peer_router, peer_tls, MAX_PEER_CONNECTIONS);
        let clients = Server::start(
            listen("--listen", client_socket)?,
            http::ClientPort::new(service.clone()),
            client_tls,
            max_connections,
        );
        let (id, addresses, version) = (replica.id(), &replica.settings.addresses, env!("CARGO_PKG_VERSION"));
        tracing::info!(event = "started", %id, version, client = addresses.client, peer = addresses.peer, last_applied_seq = replica.store.head(), "listening");
        // A single node has nobody to pass its clients to.
        let drain_period = if config.cluster.is_some() { drain_period } else { Duration::ZERO };
        Ok(Self { service, clients, peers, drain_period })
    }

    async fn stop(&self) -> Result<()> {
        drain_and_close(&self.service.coordinator, self.drain_period, self.clients.close()).await?;
        timeout(Duration::from_millis(200), self.peers.close()).await.ok();
        tracing::info!(event = "stopped", "stopped");
        Ok(())
    }
}

/// Does not listen yet: while the store opens, a connection is better refused than left waiting.
async fn bind(flag: &str, address: &str, dual_stack: bool) -> Result<TcpSocket> {
    let bound = async {
        let address = lookup_host(address).await?.next().context("the name has no address")?;
        anyhow::Ok(process::bind(address, dual_stack)?)
    };
    bound.await.with_context(|| format!("{flag}: cannot listen on {address}"))
}

fn listen(flag: &str, socket: TcpSocket) -> Result<TcpListener> {
    let address = socket.local_addr()?;
    socket.listen(http::MAX_BACKLOG as u32).with_context(|| format!("{flag}: cannot listen on {address}"))
}

/// Returns how many client connections the limit has room for.
fn raise_file_limit() -> usize {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).ok();
    // A client's request may need a connection to a peer as well.
    let room = getrlimit(Resource::Nofile).current.map_or(u64::MAX, |files| files.saturating_sub(RESERVED_FILES) / 2);
    usize::try_from(room).unwrap_or(usize::MAX).max(16)
}

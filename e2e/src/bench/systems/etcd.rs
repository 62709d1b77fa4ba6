//! etcd: three members.

use std::{fmt, net::SocketAddr, sync::Arc};

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use understudy_cluster::api::MAX_BATCH_OPERATIONS;
use understudy_e2e::{eventually, port::Port, process::Process, scratch::Scratch};

use super::{
    System,
    grpc::{Grpc, Status},
    install, poll,
};

const MEMBERS: usize = 3;
const SHARED_CONNECTIONS: usize = 4;

pub struct Etcd {
    processes: Vec<Process>,
    client_ports: Vec<Port>,
    _peer_ports: Vec<Port>,
    _scratch: Arc<Scratch>,
}

#[derive(Clone, Copy)]
pub struct EtcdWay {
    leader_only: bool,
    shares_connections: bool,
}

impl fmt::Display for EtcdWay {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let members = if self.leader_only { "its leader" } else { "all its members" };
        let connections = if self.shares_connections { "four shared connections" } else { "a connection a client" };
        write!(formatter, "etcd through {members}, on {connections}")
    }
}

impl Etcd {
    pub const WAYS: [EtcdWay; 4] = [
        EtcdWay { leader_only: true, shares_connections: true },
        EtcdWay { leader_only: true, shares_connections: false },
        EtcdWay { leader_only: false, shares_connections: true },
        EtcdWay { leader_only: false, shares_connections: false },
    ];

    /// It is short of CPU, and a busy machine must not cost it an election.
    pub async fn start() -> Result<Self> {
        Self::with_election_timeout(3000).await
    }

    /// etcd's own default is 1,000 ms.
    pub async fn with_election_timeout(election_timeout_ms: u32) -> Result<Self> {
        let (program, scratch) = (install("etcd").await?, Scratch::named("bench-etcd")?);
        let ports = || (0..MEMBERS).map(|_| Port::reserve()).collect::<Result<Vec<_>>>();
        let (client_ports, peer_ports) = (ports()?, ports()?);
        let members: Vec<_> = (0..MEMBERS).map(|index| format!("etcd-{index}=http://{}", peer_ports[index])).collect();
        let mut processes = Vec::new();
        for (index, (client, peer)) in client_ports.iter().zip(&peer_ports).enumerate() {
            let (name, client, peer) = (format!("etcd-{index}"), format!("http://{client}"), format!("http://{peer}"));
            let process = Process::new(program.clone(), [""; 0], scratch.log(&name));
            process.set("--name", &name).set("--data-dir", scratch.path(&name).display());
            process.set("--listen-client-urls", &client).set("--advertise-client-urls", &client);
            process.set("--listen-peer-urls", &peer).set("--initial-advertise-peer-urls", &peer);
            process.set("--initial-cluster", members.join(",")).set("--max-txn-ops", MAX_BATCH_OPERATIONS);
            // It is short of CPU and not of memory.
            process.set("GOGC", 400).set("--log-level", "error").set("--election-timeout", election_timeout_ms);
            process.set("--quota-backend-bytes", 8_u64 << 30).spawn()?;
            processes.push(process);
        }
        let etcd = Self { processes, client_ports, _peer_ports: peer_ports, _scratch: scratch };
        eventually("etcd has a leader", async || etcd.leader().await).await?;
        Ok(etcd)
    }

    pub async fn version(&self) -> Result<String> {
        Ok(self.statuses().await?.swap_remove(0).version)
    }

    /// The leader's process, and `count` connections to the other members.
    pub async fn leader_and_others(&self, count: usize) -> Result<(&Process, Vec<Grpc>)> {
        let leader = eventually("etcd has a leader", async || self.leader().await).await?;
        let addresses = self.client_ports.iter().map(Port::address);
        let (_, process) = addresses.clone().zip(&self.processes).find(|(it, _)| *it == leader).context("no leader")?;
        let others = addresses.filter(|address| *address != leader).cycle().take(count);
        Ok((process, try_join_all(others.map(Grpc::connect)).await?))
    }

    /// `count` connections, or sessions on `SHARED_CONNECTIONS`, to the members that do not lead, in turn.
    pub async fn at_followers(&self, count: usize, shares_connections: bool) -> Result<Vec<Grpc>> {
        let (_, connections) =
            self.leader_and_others(if shares_connections { SHARED_CONNECTIONS } else { count }).await?;
        Ok(connections.into_iter().cycle().take(count).collect())
    }

    async fn statuses(&self) -> Result<Vec<Status>> {
        try_join_all(
            self.client_ports.iter().map(async |port| Ok(Grpc::connect(port.address()).await?.status().await?)),
        )
        .await
    }

    async fn leader(&self) -> Result<SocketAddr> {
        let statuses = self.statuses().await?;
        ensure!(statuses.iter().all(|status| status.leader == statuses[0].leader), "the members disagree");
        let leader = statuses.iter().position(|status| status.header.member_id == status.leader);
        Ok(self.client_ports[leader.context("no member leads")?].address())
    }
}

impl System for Etcd {
    type Session = Grpc;
    type Way = EtcdWay;
    const FILLING: EtcdWay = Self::WAYS[0];

    async fn sessions(&self, way: EtcdWay, count: usize) -> Result<Vec<Grpc>> {
        let addresses = match way.leader_only {
            true => vec![self.leader().await?],
            false => self.client_ports.iter().map(Port::address).collect(),
        };
        let connections = if way.shares_connections { SHARED_CONNECTIONS } else { count };
        let connections = try_join_all(addresses.into_iter().cycle().take(connections).map(Grpc::connect)).await?;
        Ok(connections.into_iter().cycle().take(count).collect())
    }

    async fn wait_for_replicas(&self) -> Result<()> {
        poll("etcd's members have one revision", async || {
            let statuses = self.statuses().await?;
            Ok(statuses.iter().all(|status| status.header.revision == statuses[0].header.revision))
        })
        .await
    }

    fn pids(&self) -> Result<Vec<u32>> {
        super::pids(&self.processes)
    }
}

//! The shape and the settings of a cluster, before it starts.

use std::sync::Arc;

use anyhow::Result;

use super::{Cluster, Settings, Wiring};
use crate::{
    ZooKeeper, namespace,
    port::Port,
    process::{Process, install, program},
    scratch::Scratch,
};

#[derive(Default)]
pub struct Builder {
    replicas: usize,
    standbys: usize,
    node_settings: Settings,
    controller_settings: Settings,
    /// Zero for the shared one.
    zookeeper_servers: u16,
    has_faulty_disks: bool,
    volume_bytes: Option<u64>,
    wiring: Wiring,
    scratch: Option<Arc<Scratch>>,
    token: Option<String>,
    name: Option<String>,
}

impl Cluster {
    /// `replicas` active nodes at factor 3, and no standby.
    pub fn of(replicas: usize) -> Builder {
        Builder { replicas, ..Builder::default() }
    }
}

impl Builder {
    pub fn standbys(self, standbys: usize) -> Self {
        Self { standbys, ..self }
    }

    /// A flag or variable for every node; see [`Process::set`].
    pub fn nodes_with(mut self, name: &str, value: impl ToString) -> Self {
        self.node_settings.push((name.into(), value.to_string()));
        self
    }

    pub fn controller_with(mut self, name: &str, value: impl ToString) -> Self {
        self.controller_settings.push((name.into(), value.to_string()));
        self
    }

    /// For the nodes and the controller, which must agree on it.
    pub fn heartbeat_timeout(self, timeout: &str) -> Self {
        self.nodes_with("--heartbeat-timeout", timeout).controller_with("--heartbeat-timeout", timeout)
    }

    /// A ZooKeeper of its own, which may be stopped.
    pub fn private_zookeeper(self) -> Self {
        Self { zookeeper_servers: 1, ..self }
    }

    /// Three ZooKeeper servers of its own.
    pub fn ensemble(self) -> Self {
        Self { zookeeper_servers: 3, ..self }
    }

    /// Lets [`crate::Node::hang_disk`] work.
    pub fn with_faulty_disks(self) -> Self {
        Self { has_faulty_disks: true, ..self }
    }

    /// Gives each node a volume of its own, which [`crate::Node::fill_disk`] needs.
    pub fn on_volumes_of(self, bytes: u64) -> Self {
        Self { volume_bytes: Some(bytes), ..self }
    }

    /// Puts relays on the nodes' links, so that they can be cut and their bytes counted.
    pub fn relayed(self) -> Self {
        Self { wiring: Wiring::Relayed, ..self }
    }

    /// Gives each node a host of its own, whose links can be cut. The program must have called `namespace::isolate`.
    pub fn in_namespaces(self) -> Self {
        Self { wiring: Wiring::Namespaces, ..self }
    }

    /// The token that requests to the nodes carry.
    pub fn with_token(self, token: &str) -> Self {
        Self { token: Some(token.into()), ..self }
    }

    /// A fixed name in place of a random one. The cluster then needs a ZooKeeper of its own.
    pub fn named(self, name: &str) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    /// For use outside a test.
    pub fn in_scratch(self, scratch: Arc<Scratch>) -> Self {
        Self { scratch: Some(scratch), ..self }
    }

    /// Starts everything, and waits until the cluster has settled.
    pub async fn start(self) -> Result<Cluster> {
        let cluster = self.prepare().await?;
        cluster.start_all().await?;
        Ok(cluster)
    }

    /// Starts only ZooKeeper, so that single nodes can still be given settings of their own.
    pub async fn prepare(self) -> Result<Cluster> {
        let scratch = self.scratch.map_or_else(Scratch::for_test, Ok)?;
        let port = |index| match self.wiring {
            Wiring::Namespaces => Ok(Port::on_new_host(namespace::ZOOKEEPER, 2181 + index)),
            Wiring::Direct | Wiring::Relayed => Port::reserve(),
        };
        let zookeeper = match self.zookeeper_servers.max((self.wiring == Wiring::Namespaces).into()) {
            0 => ZooKeeper::shared().await?,
            servers => ZooKeeper::at(scratch.clone(), (0..servers).map(port).collect::<Result<_>>()?).await?,
        };
        let name = self.name.unwrap_or_else(|| format!("cluster-{:08x}", fastrand::u32(..)));
        let controller = Process::new(program("kv-operator")?, ["standalone"], scratch.log("controller"));
        controller.set("--zookeeper", zookeeper.hosts()).set("--cluster", &name).set("--replicas", self.replicas);
        for (name, value) in &self.controller_settings {
            controller.set(name, value);
        }
        let Self { replicas, mut node_settings, wiring, token, volume_bytes, .. } = self;
        if self.has_faulty_disks {
            let shim = install("bench-tools/install", &["slow-sync.so"]).await?;
            node_settings.push(("LD_PRELOAD".into(), shim.display().to_string()));
        }
        let (nodes, links) = Default::default();
        let mut cluster = Cluster {
            controller,
            nodes,
            links,
            zookeeper,
            name,
            replicas,
            node_settings,
            wiring,
            scratch,
            token,
            volume_bytes,
        };
        for index in 0..replicas {
            cluster.add(&format!("node-{index}")).await?;
        }
        for index in 0..self.standbys {
            cluster.add(&format!("standby-{index}")).await?.process.set("--standby", "");
        }
        Ok(cluster)
    }
}

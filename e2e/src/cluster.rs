//! A whole cluster as plain processes: ZooKeeper, the standalone controller and the nodes.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use futures::future::try_join_all;
use serde::de::DeserializeOwned;
use understudy_cluster::{Layout, MemberId, znode::path};

use crate::{
    Endpoint, Node, ZooKeeper, eventually,
    namespace::{self, Host},
    network::Relay,
    port::Port,
    process::{Process, program},
    scratch::Scratch,
};

/// The product's default. A shorter one would take a node on a busy machine for dead.
pub const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(4);

const UNCUTTABLE: &str = "links can be cut only in a cluster that is `relayed` or `in_namespaces`";

type Settings = Vec<(String, String)>;

#[derive(Default)]
pub struct Builder {
    replicas: usize,
    standbys: usize,
    node_settings: Settings,
    controller_settings: Settings,
    private_zookeeper: bool,
    wiring: Wiring,
    scratch: Option<Arc<Scratch>>,
    token: Option<String>,
}

/// Its nodes are `node-0`, `node-1`, ... and `standby-0`, ..., after the role that each asked for at first.
pub struct Cluster {
    pub controller: Process,
    nodes: Vec<Arc<Node>>,
    links: BTreeMap<MemberId, Links>,
    pub zookeeper: Arc<ZooKeeper>,
    pub name: String,
    replicas: usize,
    node_settings: Settings,
    wiring: Wiring,
    pub scratch: Arc<Scratch>,
    token: Option<String>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Wiring {
    #[default]
    Direct,
    Relayed,
    Namespaces,
}

/// What stands between one node and the rest.
enum Links {
    Relays { from_peers: Relay, to_zookeeper: Relay },
    Host(Host),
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

    /// A ZooKeeper of its own, which may be stopped.
    pub fn private_zookeeper(self) -> Self {
        Self { private_zookeeper: true, ..self }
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
        let zookeeper = if self.wiring == Wiring::Namespaces {
            ZooKeeper::at(scratch.clone(), Port::on_new_host(namespace::ZOOKEEPER, 2181)).await?
        } else if self.private_zookeeper {
            ZooKeeper::private(scratch.clone()).await?
        } else {
            ZooKeeper::shared().await?
        };
        let name = format!("cluster-{:08x}", fastrand::u32(..));
        let controller = Process::new(program("kv-operator")?, ["standalone"], scratch.log("controller"));
        controller.set("--zookeeper", zookeeper.port()).set("--cluster", &name).set("--replicas", self.replicas);
        for (name, value) in &self.controller_settings {
            controller.set(name, value);
        }
        let Self { replicas, node_settings, wiring, token, .. } = self;
        let (nodes, links) = Default::default();
        let mut cluster =
            Cluster { controller, nodes, links, zookeeper, name, replicas, node_settings, wiring, scratch, token };
        for index in 0..replicas {
            cluster.add(&format!("node-{index}")).await?;
        }
        for index in 0..self.standbys {
            cluster.add(&format!("standby-{index}")).await?.process.set("--standby", "");
        }
        Ok(cluster)
    }
}

impl Cluster {
    /// `replicas` active nodes at factor 3, and no standby.
    pub fn of(replicas: usize) -> Builder {
        Builder { replicas, ..Builder::default() }
    }

    /// Sets up one more node, and does not start it.
    pub async fn add(&mut self, id: &str) -> Result<Arc<Node>> {
        let node = if self.wiring == Wiring::Namespaces {
            let host = Host::new(&self.scratch, self.nodes.len().try_into()?).await?;
            let node = Node::on(&host, &self.scratch, id)?;
            self.links.insert(node.id.clone(), Links::Host(host));
            node
        } else {
            Node::new(&self.scratch, id)?
        };
        let node = Arc::new(node.presenting(self.token.as_deref()));
        node.process.set("--zookeeper", self.zookeeper.port()).set("--cluster", &self.name);
        if self.wiring == Wiring::Relayed {
            let from_peers = Relay::to(node.peer_port.address()).await?;
            let to_zookeeper = Relay::to(self.zookeeper.port().address()).await?;
            node.process.set("--peer-advertise", from_peers.address()).set("--zookeeper", to_zookeeper.address());
            self.links.insert(node.id.clone(), Links::Relays { from_peers, to_zookeeper });
        }
        for (name, value) in &self.node_settings {
            node.process.set(name, value);
        }
        self.nodes.push(node.clone());
        Ok(node)
    }

    pub async fn start_all(&self) -> Result<Layout> {
        self.controller.spawn()?;
        try_join_all(self.nodes.iter().map(|node| node.start())).await?;
        self.settled().await
    }

    /// Starts the nodes that are missing for `replicas` active ones, and restarts the controller. Does not wait.
    pub async fn rescale(&mut self, replicas: usize) -> Result<()> {
        for index in 0..replicas {
            let id = format!("node-{index}");
            if self.node(&id).is_err() {
                self.add(&id).await?.start().await?;
            }
        }
        self.replicas = replicas;
        self.controller.set("--replicas", replicas).spawn()
    }

    pub fn node(&self, id: impl ToString) -> Result<Arc<Node>> {
        let id = id.to_string();
        self.nodes.iter().find(|node| node.id.as_str() == id).cloned().with_context(|| format!("no node is {id}"))
    }

    /// In the order in which they were added.
    pub fn nodes(&self) -> &[Arc<Node>] {
        &self.nodes
    }

    /// The first `N` nodes, to be given names by a pattern.
    pub fn first<const N: usize>(&self) -> [Arc<Node>; N] {
        std::array::from_fn(|index| self.nodes[index].clone())
    }

    /// The client ports of all nodes, whatever their state.
    pub fn endpoints(&self) -> Vec<Endpoint> {
        self.nodes.iter().map(|node| Endpoint::clone(node)).collect()
    }

    /// The client ports of the running nodes that hold a slot.
    pub async fn active_endpoints(&self) -> Result<Vec<Endpoint>> {
        let layout = self.layout().await?;
        let active = self.running().filter(|node| layout.target().slot_of(&node.id).is_some());
        Ok(active.map(|node| Endpoint::clone(node)).collect())
    }

    fn running(&self) -> impl Iterator<Item = &Arc<Node>> {
        self.nodes.iter().filter(|node| node.process.is_running())
    }

    /// The JSON in a znode below the cluster's root.
    pub async fn znode<T: DeserializeOwned>(&self, path: &str) -> Result<Option<T>> {
        let session = self.zookeeper.session(&path::standalone_root(&self.name)).await?;
        Ok(session.read(path).await?.map(|(value, _)| value))
    }

    pub async fn layout(&self) -> Result<Layout> {
        self.znode(path::LAYOUT).await?.context("ZooKeeper has no layout")
    }

    /// Waits for a layout in ZooKeeper that passes `test`.
    pub async fn layout_where(&self, what: &str, test: impl Fn(&Layout) -> bool) -> Result<Layout> {
        let session = self.zookeeper.session(&path::standalone_root(&self.name)).await?;
        eventually(what, async || {
            let (layout, _) = session.read::<Layout>(path::LAYOUT).await?.context("ZooKeeper has no layout")?;
            ensure!(test(&layout), "{layout:?}");
            Ok(layout)
        })
        .await
    }

    /// Waits until no change is under way, each slot has a running node, and every running member has caught up.
    pub async fn settled(&self) -> Result<Layout> {
        let session = self.zookeeper.session(&path::standalone_root(&self.name)).await?;
        eventually(&format!("the cluster settles with {} active nodes", self.replicas), async || {
            let (layout, _) = session.read::<Layout>(path::LAYOUT).await?.context("ZooKeeper has no layout")?;
            ensure!(layout.is_settled() && layout.current.slots.len() == self.replicas, "{layout:?}");
            for member in layout.current.members() {
                ensure!(self.node(member)?.process.is_running(), "{member} holds a slot and is not running");
            }
            for node in self.running() {
                if layout.members.contains_key(&node.id) {
                    has_caught_up(node, &layout).await?;
                } else {
                    ensure!(!node.id.as_str().starts_with("standby"), "{} has not joined", node.id);
                }
            }
            Ok(layout)
        })
        .await
    }

    /// Cuts the links between `side` and all other nodes, both ways. ZooKeeper and clients still reach everyone.
    pub fn partition(&self, side: &[&Node]) -> Result<()> {
        for outside in self.nodes.iter().filter(|node| side.iter().all(|inside| inside.id != node.id)) {
            for inside in side {
                self.cut(inside, outside)?;
                self.cut(outside, inside)?;
            }
        }
        Ok(())
    }

    fn cut(&self, from: &Node, to: &Node) -> Result<()> {
        match (self.links.get(&from.id), self.links.get(&to.id)) {
            (_, Some(Links::Relays { from_peers, .. })) => from_peers.block(&from.process),
            (Some(Links::Host(from)), Some(Links::Host(to))) => from.lose_packets_to(to.address)?,
            _ => bail!(UNCUTTABLE),
        }
        Ok(())
    }

    pub fn cut_from_zookeeper(&self, node: &Node) -> Result<()> {
        match self.links.get(&node.id).context(UNCUTTABLE)? {
            Links::Relays { to_zookeeper, .. } => to_zookeeper.block(&node.process),
            Links::Host(host) => host.lose_packets_to(namespace::ZOOKEEPER)?,
        }
        Ok(())
    }

    pub fn heal(&self) -> Result<()> {
        for links in self.links.values() {
            match links {
                Links::Relays { from_peers, to_zookeeper } => {
                    [from_peers, to_zookeeper].into_iter().for_each(Relay::heal)
                }
                Links::Host(host) => host.heal()?,
            }
        }
        Ok(())
    }

    /// All that the nodes have sent each other, as counted by the relays.
    pub fn peer_bytes(&self) -> u64 {
        let bytes = |links: &Links| if let Links::Relays { from_peers, .. } = links { from_peers.bytes() } else { 0 };
        self.links.values().map(bytes).sum()
    }
}

async fn has_caught_up(node: &Node, layout: &Layout) -> Result<()> {
    let view = node.cluster().await?;
    let knows_everyone = view.members.iter().filter(|member| layout.members.contains_key(&member.id)).count();
    ensure!(
        view.layout_version == layout.version.version && knows_everyone == layout.members.len(),
        "{} sees {view:?} and not {layout:?}",
        node.id
    );
    let status = node.status().await?;
    ensure!(status.caught_up, "{status:?}");
    node.ready().await
}

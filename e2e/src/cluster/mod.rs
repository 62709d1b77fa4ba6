//! A whole cluster as plain processes: ZooKeeper, the standalone controller and the nodes.

mod builder;
mod links;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use serde::de::DeserializeOwned;
use understudy_cluster::{Layout, MemberId, znode::path, zookeeper::Session};

pub use self::builder::Builder;
use self::links::Links;
use crate::{
    Endpoint, Node, ZooKeeper, eventually, namespace::Host, network::Relay, process::Process, scratch::Scratch,
};

/// The product's default. A shorter one would take a node on a busy machine for dead.
pub const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(4);

type Settings = Vec<(String, String)>;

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
    volume_bytes: Option<u64>,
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

impl Cluster {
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
        if let Some(bytes) = self.volume_bytes {
            node.set_volume_size(bytes).await?;
        }
        node.process.set("--zookeeper", self.zookeeper.hosts()).set("--cluster", &self.name);
        node.process.set("SLOW_SYNC_HANG_WHILE", node.hang_marker().display());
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

    pub async fn session(&self) -> Result<Session> {
        self.zookeeper.session(&path::standalone_root(&self.name)).await
    }

    /// The JSON in a znode below the cluster's root.
    pub async fn znode<T: DeserializeOwned>(&self, path: &str) -> Result<Option<T>> {
        Ok(self.session().await?.read(path).await?.map(|(value, _)| value))
    }

    pub async fn layout(&self) -> Result<Layout> {
        self.znode(path::LAYOUT).await?.context("ZooKeeper has no layout")
    }

    /// Waits for a layout in ZooKeeper that passes `test`.
    pub async fn layout_where(&self, what: &str, test: impl Fn(&Layout) -> bool) -> Result<Layout> {
        let session = self.session().await?;
        eventually(what, async || {
            let (layout, _) = session.read::<Layout>(path::LAYOUT).await?.context("ZooKeeper has no layout")?;
            ensure!(test(&layout), "{layout:?}");
            Ok(layout)
        })
        .await
    }

    /// Waits until no change is under way, each slot has a running node, and every running member has caught up.
    pub async fn settled(&self) -> Result<Layout> {
        let session = self.session().await?;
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

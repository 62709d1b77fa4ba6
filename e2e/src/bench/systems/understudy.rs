//! Understudy, with its shipped defaults unless a section says otherwise.

use std::{fs, ops::Sub, path::Path, sync::Arc};

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use understudy_client::{Client, ClientBuilder, Consistency, Routing};
use understudy_cluster::Layout;
use understudy_e2e::{Cluster, Node, cluster::Builder, eventually, scratch::Scratch, wait::PATIENCE};
use understudy_load::{self as load, Http};

use super::{System, Variables, poll, routed::Routed};

pub struct Understudy {
    pub cluster: Cluster,
    pub client: Client,
    /// Names the nodes that were active at the start, which a rescale never removes.
    connections: ClientBuilder,
}

/// Requests between nodes, and the bytes in their bodies and in those of their answers.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub messages: f64,
    pub bytes: f64,
}

impl Sub for Traffic {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self { messages: self.messages - earlier.messages, bytes: self.bytes - earlier.bytes }
    }
}

impl Understudy {
    /// `name` is that of the folder for its logs.
    pub async fn start(name: &str, shape: Builder) -> Result<Self> {
        Self::launch(shape.in_scratch(scratch(name)?).prepare().await?, Client::builder()).await
    }

    /// Three nodes of another build.
    pub async fn of_build(programs: &Path) -> Result<Self> {
        let cluster = Cluster::of(3).in_scratch(scratch("other-build")?).prepare().await?;
        // Releases have differed in their default level, and `one` as the default costs each write a round trip.
        for node in cluster.nodes() {
            node.process.use_program(programs.join("kv-node")).set("--consistency", "quorum");
        }
        Self::launch(cluster, Client::builder()).await
    }

    pub async fn with_variables(name: &str, variables: &Variables) -> Result<Self> {
        let shape = variables.iter().fold(Cluster::of(3), |shape, (name, value)| shape.nodes_with(name, value));
        Self::start(name, shape).await
    }

    /// Three active nodes and a standby, with tokens, and TLS between them.
    pub async fn secured() -> Result<Self> {
        let (scratch, token) = (scratch("secured")?, format!("{:032x}", fastrand::u128(..)));
        let (tokens, tls) = (scratch.path("tokens"), scratch.path("peer-tls"));
        let issued = rcgen::generate_simple_self_signed(["understudy-peer".into()])?;
        fs::create_dir(&tokens)?;
        fs::create_dir(&tls)?;
        fs::write(tokens.join("admin"), &token)?;
        fs::write(tls.join("ca.crt"), issued.cert.pem())?;
        fs::write(tls.join("tls.crt"), issued.cert.pem())?;
        fs::write(tls.join("tls.key"), issued.signing_key.serialize_pem())?;
        let shape = Cluster::of(3).standbys(1).in_scratch(scratch);
        let shape = shape.nodes_with("--token-dir", tokens.display()).nodes_with("--peer-tls-dir", tls.display());
        Self::launch(shape.prepare().await?, Client::builder().token(token)).await
    }

    async fn launch(cluster: Cluster, client: ClientBuilder) -> Result<Self> {
        cluster.controller.spawn()?;
        try_join_all(cluster.nodes().iter().map(|node| node.start_ready())).await?;
        let active = cluster.nodes().iter().filter(|node| node.id.as_str().starts_with("node"));
        let connections = client.endpoints(active.map(|node| node.address())).routing(Routing::EndpointOnly);
        let store = Self { client: connections.clone().build()?, connections, cluster };
        store.wait_until_settled().await?;
        Ok(store)
    }

    pub async fn wait_until_settled(&self) -> Result<()> {
        eventually("every node is a member and has caught up", async || {
            let members = self.client.status().await?.members;
            let caught_up = members.iter().filter(|member| member.result.as_ref().is_some_and(|it| it.caught_up));
            ensure!(caught_up.count() == self.running().count() && self.layout().await?.is_settled(), "{members:?}");
            Ok(())
        })
        .await
    }

    pub fn running(&self) -> impl Iterator<Item = &Arc<Node>> {
        self.cluster.nodes().iter().filter(|node| node.process.is_running())
    }

    async fn layout(&self) -> Result<Layout> {
        Ok(self.client.layout().await?.layout)
    }

    pub async fn routed_sessions(&self, level: Consistency, count: usize) -> Result<Vec<Routed>> {
        let layout = self.layout().await?;
        let addresses = layout.current.members().map(|member| Ok(self.cluster.node(member)?.address().to_owned()));
        let builder = Client::builder().endpoints(addresses.collect::<Result<Vec<_>>>()?).consistency(level);
        let (routes, slots) = (Routed::routes(&layout), layout.current.slots.len());
        (0..count)
            .map(|_| Ok(Routed { connections: builder.sessions(slots)?, slot_by_partition: routes.clone() }))
            .collect()
    }

    /// Since each running node started, of the kinds that pass `is_wanted`.
    pub async fn traffic(&self, is_wanted: impl Fn(&str) -> bool) -> Result<Traffic> {
        let mut total = Traffic::default();
        for node in self.running() {
            let text = node.send("GET", "/metrics", "").await?.expect(200)?.text();
            let sum = |name: &str| -> f64 {
                let samples = text.lines().filter_map(|line| line.strip_prefix(name)?.split_once("\"} "));
                samples.filter(|(kind, _)| is_wanted(kind)).filter_map(|(_, value)| value.parse::<f64>().ok()).sum()
            };
            total.messages += sum("understudy_peer_messages_total{kind=\"");
            total.bytes += sum("understudy_peer_bytes_total{kind=\"");
        }
        Ok(total)
    }

    /// Starts the nodes that a rescale to `nodes` needs. The controller is stopped, so that it cannot use them yet.
    pub async fn prepare_rescale(&mut self, nodes: usize) -> Result<()> {
        self.cluster.controller.kill();
        for index in self.cluster.nodes().len()..nodes {
            self.cluster.add(&format!("node-{index}")).await?;
        }
        let stopped = self.cluster.nodes()[..nodes].iter().filter(|node| !node.process.is_running());
        try_join_all(stopped.map(|node| node.start())).await.map(drop)
    }

    /// Starts the controller, and waits until the layout begins to change.
    pub async fn begin_rescale(&mut self, nodes: usize) -> Result<()> {
        self.cluster.rescale(nodes).await?;
        poll("the rescale begins", async || Ok(self.layout().await?.target().slots.len() == nodes)).await
    }

    pub async fn wait_for_rescale(&self, nodes: usize) -> Result<()> {
        let has_ended = |layout: Layout| layout.is_settled() && layout.members.len() == nodes;
        poll("the rescale ends", async || Ok(has_ended(self.layout().await?))).await
    }

    /// Stops and wipes the nodes that have left, so that they can join again as new ones.
    pub async fn clear_after_rescale(&self, nodes: usize) -> Result<()> {
        let leavers = self.cluster.nodes()[nodes..].iter().filter(|node| node.process.is_running());
        try_join_all(leavers.map(async |node| node.process.stop().await.and_then(|()| node.wipe()))).await?;
        self.wait_until_settled().await
    }

    pub async fn wait_until_holds(&self, node: &Node, keys: u64) -> Result<()> {
        poll("a member holds every key", async || Ok(node.metric("keys").await? == keys as f64)).await
    }

    /// Each running node's.
    pub async fn keys(&self) -> Result<Vec<u64>> {
        let members = self.client.status().await?.members;
        members.into_iter().map(|member| Ok(member.result.context("a node did not answer")?.keys)).collect()
    }
}

impl System for Understudy {
    type Session = Http;
    type Way = Consistency;
    const FILLING: Consistency = Consistency::All;

    async fn sessions(&self, level: Consistency, count: usize) -> Result<Vec<Http>> {
        Ok(self.connections.clone().consistency(level).sessions(count)?)
    }

    async fn wait_for_replicas(&self) -> Result<()> {
        Ok(load::wait_for_replicas(|| self.client.status(), PATIENCE).await?)
    }

    /// Nodes that a rescale removed have no folder any more.
    fn pids(&self) -> Result<Vec<u32>> {
        super::pids(self.cluster.nodes().iter().filter(|node| node.data_dir.exists()).map(|node| &*node.process))
    }
}

fn scratch(name: &str) -> Result<Arc<Scratch>> {
    Scratch::named(&format!("bench-{name}"))
}

//! Elections and broken connections, and ensembles that Understudy has only a part of.

use anyhow::{Context, Result, ensure};
use futures::StreamExt;
use tokio::time::timeout;
use understudy_cluster::{
    Role,
    znode::path,
    zookeeper::{Config, CreateMode, Depth, Ensemble, Notice, SessionState, Write},
};
use understudy_e2e::{
    Cluster, Node, ZooKeeper, cluster::HEARTBEAT_TIMEOUT, eventually, network::Relay, throughout, wait::PATIENCE,
};
use zookeeper_client::{Acl, Acls, AuthId, Client, Permission};

use crate::outages::notices_zookeeper;

pub async fn fail_over(cluster: &Cluster, victim: &Node, standby: &Node) -> Result<()> {
    // A node reads everything once as it reconnects. What matters is whether it hears of later changes.
    throughout(HEARTBEAT_TIMEOUT, "the nodes serve", async || standby.ready().await).await?;
    victim.process.kill();
    standby.becomes(Role::Active).await?;
    victim.start().await?;
    cluster.settled().await.map(drop)
}

fn sessions_of(node: &Node) -> usize {
    node.process.log().matches(r#""event":"zookeeper_session""#).count()
}

#[tokio::test]
async fn nodes_hear_of_failovers_after_reconnecting_within_their_sessions() -> Result<()> {
    let cluster = Cluster::of(3).standbys(1).relayed().start().await?;
    let [bystander, second, _, standby] = cluster.first();
    for (victim, successor) in [(&second, &standby), (&standby, &second)] {
        cluster.reset_zookeeper_connections();
        fail_over(&cluster, victim, successor).await?;
    }
    assert_eq!(sessions_of(&bystander), 1, "its session was to survive");
    Ok(())
}

#[tokio::test]
async fn a_node_keeps_its_session_when_its_server_falls_silent_under_a_request() -> Result<()> {
    // The client gives a silent server up after 6 s, and a heartbeat is sent within 5.
    let cluster = Cluster::of(1).relayed().heartbeat_timeout("20s").start().await?;
    let [node] = cluster.first();
    cluster.cut_from_zookeeper(&node)?;
    notices_zookeeper(&node, false).await?;
    cluster.heal()?;
    notices_zookeeper(&node, true).await?;
    assert_eq!(sessions_of(&node), 1, "a session that is given up takes the heartbeat with it");
    Ok(())
}

#[tokio::test]
async fn failover_works_after_each_of_two_elections() -> Result<()> {
    let cluster = Cluster::of(3).standbys(1).ensemble().start().await?;
    for _ in 0..2 {
        let deposed = cluster.zookeeper.leader().await?;
        deposed.kill();
        cluster.zookeeper.leader().await?;
        let layout = cluster.settled().await?;
        let standby = cluster.nodes().iter().find(|node| layout.role_of(&node.id) == Role::Standby);
        let victim = cluster.node(&layout.current.slots[0].member)?;
        fail_over(&cluster, &victim, standby.context("there is no standby")?).await?;
        deposed.start().await?;
    }
    Ok(())
}

/// The nodes would get by on their periodic reads, so this is shown on a session of its own.
#[tokio::test]
async fn a_watch_that_is_set_again_after_a_reconnection_fires() -> Result<()> {
    let (server, root) = (ZooKeeper::shared().await?, format!("/understudy/watch-{}", fastrand::u32(..)));
    let (relay, writer) = (Relay::to(server.port().address()).await?, server.session(&root).await?);
    let config = Config { hosts: relay.address().to_string(), root, secret: None, session_timeout: PATIENCE };
    let session = config.connect().await?;
    let mut lost = session.watch(path::LAYOUT, Depth::Znode).await?;
    relay.reset();
    while timeout(PATIENCE, lost.next()).await?.context("the session ended")?
        != Notice::Session(SessionState::SyncConnected)
    {}

    let mut renewed = session.watch(path::LAYOUT, Depth::Znode).await?;
    drop(lost);
    session.stat(path::LAYOUT).await?;
    writer.commit(vec![Write::create(path::LAYOUT, &1, CreateMode::Persistent)]).await?;
    assert_eq!(timeout(PATIENCE, renewed.next()).await?, Some(Notice::Changed(path::LAYOUT.into())));
    Ok(())
}

#[tokio::test]
async fn a_cluster_forms_and_fails_over_below_a_chroot() -> Result<()> {
    let cluster = Cluster::of(1).standbys(1).prepare().await?;
    let [active, standby] = cluster.first();
    let hosts = format!("{}/apps/{}", cluster.zookeeper.hosts(), cluster.name);
    for process in [&*active.process, &*standby.process, &cluster.controller] {
        process.set("--zookeeper", &hosts).spawn()?;
    }
    standby.becomes(Role::Standby).await?;
    active.process.stop().await?;
    standby.becomes(Role::Active).await?;

    let (client, root) = (Client::connect(&cluster.zookeeper.hosts()).await?, path::standalone_root(&cluster.name));
    assert!(client.check_stat(&format!("/apps/{}{root}/layout", cluster.name)).await?.is_some());
    assert_eq!(client.check_stat(&root).await?, None);
    Ok(())
}

#[tokio::test]
async fn a_closed_ensemble_is_told_what_to_open_and_then_needs_no_more() -> Result<()> {
    let cluster = Cluster::of(1).private_zookeeper().prepare().await?;
    let [node] = cluster.first();
    let owner = Client::connector().with_auth("digest", b"owner:hush").connect(&cluster.zookeeper.hosts()).await?;
    owner.set_acl("/", &[Acl::new(Permission::ALL, AuthId::authed())], None).await?;
    node.start().await?;
    cluster.controller.spawn()?;
    for process in [&*node.process, &cluster.controller] {
        process.logged(&["WARN", "do not allow creating /understudy;"]).await?;
    }

    owner.create("/understudy", &[], &CreateMode::Persistent.with_acls(Acls::anyone_all())).await?;
    eventually("the node serves", async || node.put("k", 1).await).await?;
    ensure!(Client::connect(&cluster.zookeeper.hosts()).await?.list_children("/").await.is_err(), "/ is open");
    Ok(())
}

//! How the client finds its way.

use std::{io::Read, net::TcpListener, time::Duration};

use anyhow::{Context, Result, ensure};
use understudy_client::{Client, Consistency};
use understudy_cluster::Partition;
use understudy_e2e::{Cluster, Node, eventually, port::Port, wait::PATIENCE};

use super::{
    Kvctl, client_of, exit,
    tap::{Tap, Then},
};

fn keys() -> impl Iterator<Item = String> {
    (0..24).map(|index| format!("key-{index}"))
}

async fn gets_served_by(node: &Node) -> f64 {
    node.metric("requests_total{operation=\"get\"}").await.unwrap_or(0.0)
}

async fn read_all(client: &Client) -> Result<()> {
    for key in keys() {
        let item = client.get(&key).await?.with_context(|| format!("{key} has no value"))?;
        ensure!(item.json::<String>()? == key, "{key} has another value");
    }
    Ok(())
}

async fn write_all(client: &Client) -> Result<()> {
    for key in keys() {
        client.put(&key, &key).await?;
    }
    Ok(())
}

#[tokio::test]
async fn each_key_goes_straight_to_its_replica() -> Result<()> {
    let cluster = Cluster::of(2).controller_with("--replication-factor", 1).start().await?;
    let ([entrance, other], layout) = (cluster.first(), cluster.layout().await?);
    let client = client_of(entrance.address())?;
    write_all(&client).await?;

    let owned = keys().filter(|key| layout.current.owned_by(&other.id).contains(Partition::of(key))).count();
    assert!((1..keys().count()).contains(&owned));
    eventually("the other node is asked for exactly its own keys", async || {
        let before = [gets_served_by(&entrance).await, gets_served_by(&other).await];
        read_all(&client).await?;
        let served = [gets_served_by(&entrance).await - before[0], gets_served_by(&other).await - before[1]];
        ensure!(served == [(keys().count() - owned) as f64, owned as f64], "served {served:?}, and it owns {owned}");
        Ok(())
    })
    .await
}

#[tokio::test]
async fn the_client_outlives_its_endpoint_and_learns_of_the_promoted_standby() -> Result<()> {
    let cluster = Cluster::of(3).standbys(1).start().await?;
    let [entrance, _, _, standby] = cluster.first();
    let client = client_of(entrance.address())?.with_consistency(Consistency::Quorum);
    write_all(&client).await?;

    entrance.process.kill();
    read_all(&client).await?;
    cluster.layout_where("the standby has the slot", |layout| layout.current.slot_of(&standby.id).is_some()).await?;
    write_all(&client).await?;
    eventually("the promoted standby gets its share of reads", async || {
        let before = gets_served_by(&standby).await;
        read_all(&client).await?;
        ensure!(gets_served_by(&standby).await > before, "it got none");
        Ok(())
    })
    .await
}

#[tokio::test]
async fn one_endpoint_is_enough_and_strangers_at_members_addresses_get_nothing() -> Result<()> {
    let cluster = Cluster::of(3).prepare().await?;
    let stranger = Node::new(&cluster.scratch, "stranger")?;
    stranger.process.set("--id", "node-0");
    stranger.start_ready().await?;
    let (silent, closed) = (TcpListener::bind("127.0.0.1:0")?, Port::reserve()?);
    let addresses = [stranger.address().into(), silent.local_addr()?.to_string(), closed.to_string()];
    for (node, address) in cluster.nodes().iter().zip(addresses) {
        node.process.set("--advertise", address);
    }
    cluster.start_all().await?;

    let [entrance] = cluster.first();
    let builder = Client::builder().endpoint(entrance.address()).token("secret").consistency(Consistency::Quorum);
    // A request that waited for the silent address would now outlast its timeout.
    let client = builder.timeout(PATIENCE).connect_timeout(PATIENCE * 2).build()?;
    write_all(&client).await?;
    read_all(&client).await?;
    assert_eq!(Kvctl::at(&entrance).text("get key-7 -c quorum").await?, "key-7");
    assert_eq!(stranger.list("", 100).await?, [""; 0]);

    silent.set_nonblocking(true)?;
    let (mut probe, mut received) = (silent.accept()?.0, [0; 4096]);
    let length = probe.read(&mut received)?;
    let received = String::from_utf8_lossy(&received[..length]);
    assert!(received.starts_with("GET /healthz") && !received.contains("secret"), "{received}");
    Ok(())
}

#[tokio::test]
async fn a_write_that_gets_no_answer_is_reported_and_never_sent_again() -> Result<()> {
    let node = Node::alone(&[]).await?;
    for (then, timeout) in [(Then::Close, PATIENCE), (Then::Hang, Duration::from_secs(5))] {
        let tap = Tap::new(&node, "PUT /kv/", 0, then).await?;
        // The second endpoint would take the write.
        let kvctl = Kvctl::at(&node).via(format!("{},{}", tap.address, node.address()));
        kvctl.with("KVCTL_TIMEOUT", timeout.as_secs()).fails("put k v", exit::OUTCOME_UNKNOWN, "unknown").await?;
        assert_eq!((tap.seen(), node.get("k").await?), (1, None));
    }
    Ok(())
}

#[tokio::test]
async fn a_read_that_gets_no_answer_and_a_write_to_a_frozen_endpoint_go_elsewhere() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let frozen = Tap::new(&node, "", 0, Then::Hang).await?;
    Kvctl::at(&node).via(format!("{},{}", frozen.address, node.address())).text("put k v").await?;

    let tap = Tap::new(&node, "GET /kv/", 0, Then::Close).await?;
    assert_eq!(Kvctl::at(&node).via(tap.address).text("get k").await?, "v");
    assert_eq!(tap.seen(), 1);
    Ok(())
}

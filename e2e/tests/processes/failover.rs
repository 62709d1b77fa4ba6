//! An active node goes away, and the standby takes its slot.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use understudy_cluster::{
    Role,
    api::{Consistency, code},
    layout::Reason,
    znode::{Answer, Heartbeat, Promotion, path},
};
use understudy_e2e::{Cluster, Dataset, Endpoint, Node, Workload, cluster::HEARTBEAT_TIMEOUT, eventually, throughout};

async fn promotion_of(cluster: &Cluster, node: &Node) -> Result<Promotion> {
    cluster.znode(&path::promote(&node.id)).await?.context("there is no promote znode")
}

#[tokio::test]
async fn four_graceful_failovers_in_a_row_fail_no_request_and_lose_no_write() -> Result<()> {
    let cluster = Cluster::of(3).standbys(1).start().await?;
    let [first, second, third, mut standby] = cluster.first();
    let loads = [Consistency::One, Consistency::Quorum].map(|level| Workload::at(level).start(cluster.endpoints()));

    // The first standby goes second, just after its promotion, and the leader goes last.
    for victim in [Some(second), Some(standby.clone()), Some(third), None] {
        let leader = first.cluster().await?.leader.context("no leader")?;
        let victim = victim.map_or_else(|| cluster.node(&leader), Ok)?;
        loads[0].advance(30).await?;
        victim.process.stop().await?;
        standby.becomes(Role::Active).await?;
        let order = promotion_of(&cluster, &standby).await?;
        assert_eq!((&order.replaces, order.reason), (&victim.id, Reason::Stopping));
        standby.process.logged(&[r#""event":"promoted""#, r#""level":"INFO""#]).await?;

        victim.start().await?;
        assert_eq!(cluster.settled().await?.role_of(&victim.id), Role::Standby);
        eventually("all nodes name one leader, which is active", async || {
            let leader = victim.cluster().await?.leader.context("no leader")?;
            for node in cluster.nodes() {
                ensure!(leader != victim.id && node.cluster().await?.leader.as_ref() == Some(&leader), "{}", node.id);
            }
            Ok(())
        })
        .await?;
        standby = victim;
    }

    for recording in futures::future::join_all(loads.map(|load| load.stop())).await {
        recording.expect_no_failures()?;
        recording.verify(&cluster.active_endpoints().await?).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_killed_node_is_replaced_and_on_its_return_hands_over_the_writes_that_only_it_had() -> Result<()> {
    let cluster = Cluster::of(3).standbys(1).relayed().nodes_with("--standby-reads", "").start().await?;
    let [survivor, victim, _, standby] = cluster.first();
    let load = Workload::at(Consistency::Quorum).start(cluster.endpoints());
    load.advance(30).await?;

    cluster.partition(&[&victim])?;
    victim.at(Consistency::One).put("unshipped", 1).await?;
    victim.process.kill();
    cluster.heal()?;
    standby.becomes(Role::Active).await?;
    // The relay in front of its port still takes connections, so its peers see no refusal.
    assert_eq!(promotion_of(&cluster, &standby).await?.reason, Reason::HeartbeatLost);
    assert_eq!(standby.get("unshipped").await?, None);
    survivor.put("missed", 2).await?;

    victim.start_ready().await?;
    assert_eq!((victim.status().await?.mode, victim.own_copy().get("missed").await?), (Role::Standby, Some(json!(2))));
    for node in cluster.nodes() {
        node.comes_to_hold("unshipped", Some(json!(1))).await?;
    }
    load.stop().await.verify(&cluster.endpoints()).await
}

#[tokio::test]
async fn a_frozen_node_that_wakes_replaced_counts_toward_no_quorum_and_hands_over_its_writes() -> Result<()> {
    let cluster = Cluster::of(3).standbys(1).relayed().start().await?;
    let [first, sleeper, third, standby] = cluster.first();
    first.at(Consistency::All).put("k", "old").await?;
    cluster.partition(&[&sleeper])?;
    sleeper.at(Consistency::One).put("unshipped", 1).await?;
    sleeper.process.freeze()?;
    cluster.heal()?;
    cluster.layout_where("the failover ends", |it| it.is_settled() && it.role_of(&standby.id) == Role::Active).await?;

    // Only `third` and the standby get the new value. `first` and the sleeper would be a majority of the old owners.
    cluster.controller.kill();
    cluster.partition(&[&first, &sleeper])?;
    cluster.cut_from_zookeeper(&sleeper)?;
    third.at(Consistency::Quorum).put("k", "new").await?;
    sleeper.process.resume()?;
    for node in [&sleeper, &first] {
        node.at(Consistency::Quorum).send("GET", "/kv/k", "").await?.expect(503)?;
    }
    eventually("the sleeper learns its role from a peer", async || {
        sleeper.send("GET", "/kv/k", "").await?.error(code::STANDBY)
    })
    .await?;

    cluster.heal()?;
    for node in [&first, &third, &standby] {
        node.comes_to_hold("unshipped", Some(json!(1))).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_dead_standby_promotes_nothing() -> Result<()> {
    let cluster = Cluster::of(2).standbys(2).start().await?;
    let [active, _, dead] = cluster.first();
    let before = cluster.layout().await?;
    dead.process.kill();
    eventually("the standby counts as dead", async || {
        ensure!(cluster.znode::<Heartbeat>(&path::member(&dead.id)).await?.is_none());
        ensure!(active.cluster().await?.members.iter().all(|member| member.alive == (member.id != dead.id)));
        Ok(())
    })
    .await?;
    throughout(HEARTBEAT_TIMEOUT / 2, "the layout stays, and writes at `all` succeed", async || {
        ensure!(cluster.layout().await? == before);
        active.at(Consistency::All).put("k", 1).await.map(drop)
    })
    .await
}

#[tokio::test]
async fn a_controller_killed_in_the_middle_of_a_failover_finishes_it_once_and_the_store_serves_meanwhile() -> Result<()>
{
    let cluster = Cluster::of(3).standbys(1).relayed().start().await?;
    let [first, victim, third, standby] = cluster.first();

    // Cut off from its peers, the standby is promoted and cannot catch up.
    cluster.partition(&[&standby])?;
    victim.process.terminate()?;
    cluster.layout_where("the failover begins", |layout| layout.next.is_some()).await?;
    cluster.controller.kill();
    cluster.heal()?;
    let order = promotion_of(&cluster, &standby).await?;
    standby.becomes(Role::Active).await?;
    victim.process.exited().await?;

    let load = Workload::at(Consistency::Quorum).start(vec![(**first).clone(), (**third).clone(), (**standby).clone()]);
    load.advance(50).await?;
    assert!(!first.cluster().await?.settled);
    cluster.controller.spawn()?;
    let layout = cluster.settled().await?;
    assert_eq!((layout.handovers.len(), layout.version.version), (1, order.layout_version + 1), "{layout:?}");
    assert_eq!((promotion_of(&cluster, &standby).await?, standby.metric("promotions_total").await?), (order, 1.0));
    let recording = load.stop().await;
    recording.expect_no_failures()?;
    recording.verify(&cluster.active_endpoints().await?).await
}

#[tokio::test]
async fn with_rejoin_active_a_returning_node_takes_its_slot_back() -> Result<()> {
    let cluster = Cluster::of(3).standbys(1).controller_with("--rejoin", "active").start().await?;
    let [_, victim, _, standby] = cluster.first();
    let load = Workload::at(Consistency::Quorum).start(cluster.endpoints());
    victim.process.stop().await?;
    standby.becomes(Role::Active).await?;
    load.advance(50).await?;

    victim.start().await?;
    victim.becomes(Role::Active).await?;
    standby.becomes(Role::Standby).await?;
    assert_eq!(promotion_of(&cluster, &victim).await?.reason, Reason::Failback);
    load.advance(50).await?;
    let recording = load.stop().await;
    recording.expect_no_failures()?;
    recording.verify(&cluster.active_endpoints().await?).await
}

#[tokio::test]
async fn a_connection_that_was_idle_through_the_drain_period_gets_one_more_answer() -> Result<()> {
    let cluster = Cluster::of(3).standbys(1).nodes_with("--drain-period", "100ms").start().await?;
    let [demoted, asked, _] = cluster.first();
    let (kept, fresh) = (Endpoint::new(demoted.address()), Endpoint::without_keep_alive(demoted.address()));
    kept.put("k", 1).await?;
    asked.post::<Answer>("/admin/switchover", json!({"member": demoted.id})).await?;
    eventually("the drain period ends", async || fresh.send("GET", "/kv/k", "").await?.error(code::STANDBY)).await?;

    let last = kept.send("PUT", "/kv/k", r#"{"value":2}"#).await?;
    assert_eq!((last.status, last.header("connection")), (200, Some("close")));
    kept.send("GET", "/kv/k", "").await?.error(code::STANDBY).map(drop)
}

#[tokio::test]
async fn a_switchover_is_granted_or_refused_and_the_demoted_node_forwards_for_a_while() -> Result<()> {
    let cluster = Cluster::of(3).standbys(1).nodes_with("--drain-period", "1h").start().await?;
    let [demoted, asked, _, standby] = cluster.first();
    let refused = asked.send("POST", "/admin/switchover", json!({"member": standby.id}).to_string()).await?;
    assert!(refused.error(code::REFUSED)?.message.contains("not an active member"));

    assert!(asked.post::<Answer>("/admin/switchover", json!({"member": demoted.id})).await?.accepted);
    demoted.becomes(Role::Standby).await?;
    let forwarded = demoted.send("PUT", "/kv/k", r#"{"value":1}"#).await?;
    assert_eq!(forwarded.header("connection"), Some("close"));
    assert_ne!(forwarded.ok::<serde_json::Value>()?["nodeId"], json!(demoted.id));
    standby.comes_to_hold("k", Some(json!(1))).await
}

#[tokio::test]
async fn a_stopping_node_turns_unready_keeps_answering_and_flushes_its_writes() -> Result<()> {
    let cluster = Cluster::of(2).nodes_with("--drain-period", "5s").nodes_with("--consistency", "one").start().await?;
    let [leaving, staying] = cluster.first();
    leaving.process.terminate()?;
    eventually("it is no longer ready", async || leaving.send("GET", "/readyz", "").await?.expect(503).map(drop))
        .await?;

    let mut last = 0;
    while let Ok(reply) = leaving.send("PUT", "/kv/k", json!({"value": last + 1}).to_string()).await {
        assert_eq!(reply.expect(200)?.header("connection"), Some("close"));
        last += 1;
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    assert!(leaving.process.exited().await?.success());
    let held = staying.get("k").await?.and_then(|value| value.as_u64());
    assert!(last > 0 && held >= Some(last), "acknowledged {last}, and the peer holds {held:?}");
    assert_eq!(cluster.znode::<Heartbeat>(&path::member(&leaving.id)).await?, None);
    Ok(())
}

#[tokio::test]
async fn a_client_that_connected_just_before_the_port_closed_is_answered() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let mut early = TcpStream::connect(node.address()).await?;
    node.process.terminate()?;
    eventually("the port is closed", async || TcpStream::connect(node.address()).await.err().context("it is open"))
        .await?;

    early.write_all(b"DELETE /kv/k HTTP/1.1\r\n\r\n").await?;
    let mut answer = String::new();
    early.read_to_string(&mut answer).await?;
    assert!(answer.starts_with("HTTP/1.1 200"), "{answer:?}");
    Ok(())
}

#[tokio::test]
async fn a_listing_paged_through_writes_and_a_failover_has_each_untouched_key_once_and_in_order() -> Result<()> {
    let cluster = Cluster::of(5).standbys(1).start().await?;
    let [first, victim, _, _, _, standby] = cluster.first();
    let data = Dataset::new(600, 1);
    data.put(&first.at(Consistency::All)).await?;

    let (mut listed, mut after, mut pages) = (Vec::new(), None, 0);
    loop {
        let endpoints = cluster.active_endpoints().await?;
        let page = endpoints[pages % endpoints.len()].page(data.prefix, after.as_deref(), 20).await?;
        listed.extend(page.keys);
        let Some(next) = page.next else { break };
        (after, pages) = (Some(next), pages + 1);
        // Keys come and go between the untouched ones, both ahead of the listing and behind it.
        first.put(&format!("{}+", data.key(pages * 97 % data.keys)), 1).await?;
        first.delete(&format!("{}+", data.key(pages / 2 * 97 % data.keys))).await?;
        match pages {
            5 => victim.process.kill(),
            15 => drop(cluster.layout_where("the failover begins", |it| !it.handovers.is_empty()).await?),
            20 => standby.becomes(Role::Active).await?,
            _ => {}
        }
    }
    assert!(pages > 20 && listed.is_sorted_by(|left, right| left < right), "{listed:?}");
    listed.retain(|key| !key.ends_with('+'));
    assert_eq!(listed, Vec::from_iter((0..data.keys).map(|index| data.key(index))));
    Ok(())
}

//! `Client::watch`, the mirror, and a lock's wait.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use anyhow::{Result, bail, ensure};
use serde_json::{Value, json};
use tokio::time::timeout;
use understudy_client::{Client, Event, Mirror};
use understudy_e2e::{Cluster, Node, eventually, throughout, wait::PATIENCE};

use super::Expected;

async fn comes_to(mirror: &mut Mirror, expected: &Expected) -> Result<()> {
    let values = |mirror: &Mirror| -> Result<BTreeMap<_, Value>> {
        mirror.items().into_iter().map(|(key, item)| Ok((key, item.json()?))).collect()
    };
    while values(mirror)? != expected.0 {
        timeout(PATIENCE, mirror.changed()).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_mirror_stays_exact_while_each_member_in_turn_is_killed_or_stopped() -> Result<()> {
    let cluster = Cluster::of(3).standbys(1).start().await?;
    let (nodes, mut expected) = (cluster.first::<4>(), Expected::default());
    expected.write(&nodes[0], 0..50, Some(json!("first"))).await?;
    let client = Client::builder().endpoint(nodes[0].address()).timeout(PATIENCE).build()?;
    let mut mirror = client.mirror("w/").await?;
    assert!(mirror.is_current() && mirror.items().len() == 50);
    for (round, node) in nodes.iter().enumerate() {
        match round % 2 {
            0 => node.process.kill(),
            _ => node.process.stop().await?,
        }
        let layout = cluster
            .layout_where("it is replaced", |it| it.is_settled() && it.current.slot_of(&node.id).is_none())
            .await?;
        let active = cluster.node(&layout.current.slots[0].member)?;
        expected.write(&active, round..round + 1, None).await?;
        expected.write(&active, 20..30, Some(json!(round))).await?;
        comes_to(&mut mirror, &expected).await?;
        node.start().await?;
        cluster.settled().await?;
    }
    for node in nodes {
        assert_eq!(node.metric("watch_resets_total").await?, 0.0);
    }
    Ok(())
}

#[tokio::test]
async fn a_mirror_keeps_its_items_through_an_outage_and_follows_a_store_that_is_made_anew() -> Result<()> {
    let (node, mut expected) = (Node::alone(&[]).await?, Expected::default());
    expected.write(&node, 0..3, Some(json!("old"))).await?;
    let mut mirror = Client::new(node.address())?.mirror("w/").await?;
    node.wipe()?;
    eventually("the mirror knows that it is cut off", async || {
        ensure!(!mirror.is_current());
        Ok(())
    })
    .await?;
    comes_to(&mut mirror, &expected).await?;

    node.start_ready().await?;
    let mut expected = Expected::default();
    expected.write(&node, 2..5, Some(json!("new"))).await?;
    comes_to(&mut mirror, &expected).await
}

#[tokio::test]
async fn a_watch_gives_the_item_that_a_get_does_and_goes_on_from_a_saved_cursor() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let client = Client::builder().endpoint(node.address()).timeout(PATIENCE).build()?;
    let mut watch = client.watch_key("k").only_changes();
    assert_eq!(watch.next().await?, Event::Ready);
    // The largest value that there can be.
    client.put_bytes("k", vec![0xff; 16 << 20]).ttl(Duration::from_secs(3600)).await?;
    let Event::Put { item, .. } = watch.next().await? else { bail!("no put") };
    assert!(Some(item) == client.get("k").await?);

    client.delete("k").await?;
    let mut resumed = client.watch_key("k").after(watch.cursor().unwrap_or_default());
    assert!(matches!(resumed.next().await?, Event::Delete { expired: false, .. }));
    assert_eq!(
        client.watch("k").after(watch.cursor().unwrap_or_default()).next().await.map_err(|it| it.code().to_owned()),
        Err("invalid_cursor".into())
    );
    Ok(())
}

#[tokio::test]
async fn a_waiter_for_a_lock_watches_and_does_not_poll() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let client = Client::new(node.address())?;
    let held = client.lock("job").await?;
    let waiter = tokio::spawn(client.lock("job").into_future());
    eventually("the waiter watches", async || {
        ensure!(node.metric("watchers").await? == 1.0);
        Ok(())
    })
    .await?;
    let began = (Instant::now(), node.metric(r#"requests_total{operation="get"}"#).await?);
    throughout(Duration::from_secs(3), "it seldom reads the key", async || {
        let reads = node.metric(r#"requests_total{operation="get"}"#).await? - began.1;
        ensure!(reads <= 2.0 + began.0.elapsed().as_secs_f64() / 5.0, "{reads} reads");
        Ok(())
    })
    .await?;
    let token = held.token();
    held.release().await?;
    assert!(timeout(PATIENCE, waiter).await???.token() > token);
    Ok(())
}

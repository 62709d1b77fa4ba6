//! The client crate.

use std::time::Duration;

use anyhow::{Context, Result};
use futures::future::try_join_all;
use tokio::time::{sleep, timeout};
use understudy_client::{Client, Entry, Operation, Outcome, Value};
use understudy_cluster::Partition;
use understudy_e2e::{Cluster, Node, wait::PATIENCE};

fn client_of(node: &Node) -> Result<Client> {
    Ok(Client::builder().endpoint(node.address()).timeout(PATIENCE).build()?)
}

#[tokio::test]
async fn conditions_increments_and_batches_give_versions() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let client = client_of(&node)?;
    let first = client.put("k", &1).if_absent().await?.version;
    assert!(client.put("k", &2).if_absent().await.unwrap_err().is_condition_failed());
    let count = client.increment("k", 4).await?;
    assert!(count.value == 5 && count.version > first);
    assert!(client.delete("k").if_version(first).await.unwrap_err().is_condition_failed());
    assert_eq!(client.get("k").linearizable().await?.context("it is gone")?.version, count.version);

    let delete = Operation::delete("k").if_version(count.version);
    let outcomes = client.batch([delete.clone(), delete, Operation::increment("k", 2)]).await?;
    assert!(matches!(&outcomes[..], [Ok(Outcome::Written(_)), Err(_), Ok(Outcome::Incremented(it))] if it.value == 2));
    Ok(())
}

#[tokio::test]
async fn no_update_is_lost_and_the_key_keeps_its_expiry() -> Result<()> {
    let cluster = Cluster::of(3).start().await?;
    let clients: Vec<_> = cluster.nodes().iter().map(|node| client_of(node)).collect::<Result<_>>()?;
    clients[0].put("expiring", &[0]).ttl(Duration::from_secs(3600)).linearizable().await?;
    for key in ["new", "expiring"] {
        let append = |(client, number): (_, u8)| {
            Client::update(client, key, move |old: Option<Vec<u8>>| [old.unwrap_or(vec![0]), vec![number]].concat())
        };
        try_join_all(clients.iter().cycle().zip(1..30).map(append)).await?;
        let item = clients[1].get(key).linearizable().await?.context("it is gone")?;
        let mut numbers: Vec<u8> = item.json()?;
        numbers.sort_unstable();
        assert_eq!((numbers, item.expires_at.is_some()), (Vec::from_iter(0..30), key == "expiring"));
    }
    Ok(())
}

#[tokio::test]
async fn a_lock_renews_itself_and_is_lost_when_it_is_taken_away_or_cannot_be_renewed() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let client = client_of(&node)?;
    let lock = client.lock("lock").ttl(Duration::from_secs(8)).await?;
    let expiry = async || anyhow::Ok(client.get("lock").await?.context("it has lapsed")?.expires_at);
    let first_expiry = expiry().await?;
    while expiry().await? == first_expiry {
        sleep(Duration::from_millis(100)).await;
    }
    assert!(lock.is_held() && client.lock("lock").wait(Duration::ZERO).await.unwrap_err().is_condition_failed());

    client.delete("lock").linearizable().await?;
    let next = client.lock("lock").ttl(Duration::from_secs(4)).await?;
    timeout(PATIENCE, lock.lost()).await?;
    assert!(!lock.is_held() && next.token() > lock.token());
    lock.release().await?;
    assert!(client.get("lock").await?.is_some(), "the first holder released the second one's lock");

    client.put("forever", &1).await?;
    assert!(client.lock("forever").await.unwrap_err().to_string().contains("never expires"));
    node.process.freeze()?;
    Ok(timeout(PATIENCE, next.lost()).await?)
}

#[tokio::test]
async fn an_entry_is_listed_with_its_stamp_and_merging_it_again_changes_nothing() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let client = client_of(&node)?;
    let stamp = client.put("k", &3).consistency("all".parse()?).await?.stamp;
    let entry = Entry { key: "k".into(), stamp, value: Some(Value::Json("3".into())), expires_at: None, lineage: None };
    assert_eq!(client.entries("").all().await?, std::slice::from_ref(&entry));
    assert!(entry.is_live(0) && entry.size() == 2);
    assert_eq!(client.merge([entry]).await?.ignored, 1);
    Ok(())
}

#[tokio::test]
async fn a_lock_outlives_the_freezing_of_the_member_that_renews_it() -> Result<()> {
    let cluster = Cluster::of(3).start().await?;
    let proposer = cluster.node(cluster.layout().await?.proposers(Partition::of("lock"))[0])?;
    let endpoints = cluster.nodes().iter().map(|node| node.address());
    let lock = Client::builder()
        .endpoints(endpoints)
        .timeout(PATIENCE)
        .build()?
        .lock("lock")
        .ttl(Duration::from_secs(20))
        .await?;
    proposer.process.freeze()?;
    assert!(timeout(Duration::from_secs(20), lock.lost()).await.is_err() && lock.is_held());
    Ok(())
}

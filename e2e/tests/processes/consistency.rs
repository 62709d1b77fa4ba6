//! What each level promises.

use anyhow::{Result, ensure};
use serde_json::json;
use understudy_cluster::{
    api::{Consistency, code},
    znode::Answer,
};
use understudy_e2e::{Cluster, Dataset, eventually};

use crate::scenarios::{self, each_holds_its_share, tamper};

#[tokio::test]
async fn keys_written_at_all_to_seven_nodes_are_read_at_one_with_two_killed() -> Result<()> {
    scenarios::seven_nodes_lose_two(Dataset::new(500, 10), &[(0, 1), (2, 6)]).await
}

#[tokio::test]
async fn a_quorum_needs_two_replicas_of_three_and_says_so_when_it_has_one() -> Result<()> {
    let cluster = Cluster::of(3).standbys(1).start().await?;
    let [node, killed, frozen] = cluster.first();
    // The standby stays one, and must not be counted.
    cluster.controller.kill();
    killed.process.kill();
    node.put("k", 1).await?;
    assert_eq!(frozen.get("k").await?, Some(json!(1)));
    let error = node.at(Consistency::All).send("GET", "/kv/k", "").await?.error(code::CONSISTENCY_NOT_MET)?;
    assert_eq!(error.required, Some(3));

    frozen.process.freeze()?;
    let (write, read) = tokio::try_join!(node.send("PUT", "/kv/k", r#"{"value":2}"#), node.send("GET", "/kv/k", ""))?;
    for reply in [&write, &read] {
        let error = reply.error(code::CONSISTENCY_NOT_MET)?;
        assert_eq!((error.answered, error.required), (Some(1), Some(2)), "{reply}");
    }
    assert!(write.text().contains("may still"), "{write}");
    node.at(Consistency::One).put("k", 3).await?;
    assert_eq!(node.at(Consistency::One).get("k").await?, Some(json!(3)));
    Ok(())
}

#[tokio::test]
async fn a_quorum_write_through_a_slow_clock_replaces_an_earlier_one_that_its_node_never_saw() -> Result<()> {
    let cluster = Cluster::of(3).relayed().prepare().await?;
    let [first, _, slow] = cluster.first();
    slow.process.set("SIMULATE_SKEW_MS", -3_600_000);
    cluster.start_all().await?;

    cluster.partition(&[&slow])?;
    first.at(Consistency::Quorum).put("k", "earlier").await?;
    // It now stamps an hour back, before its peers can tell it of the earlier write.
    slow.process.freeze()?;
    cluster.heal()?;
    let quorum = slow.at(Consistency::Quorum);
    let write = eventually("the write is acknowledged", async || quorum.put("k", "later").await);
    let wake = async {
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        slow.process.resume()
    };
    tokio::try_join!(write, wake)?;
    for node in cluster.nodes() {
        assert_eq!(node.at(Consistency::Quorum).get("k").await?, Some(json!("later")));
    }
    Ok(())
}

#[tokio::test]
async fn a_quorum_read_and_an_administrator_each_repair_a_stale_replica() -> Result<()> {
    let cluster = Cluster::of(2).nodes_with("--repair-interval", "1h").start().await?;
    let [whole, stale] = cluster.first();
    let data = Dataset::new(3, 10);
    data.put(&whole.at(Consistency::All)).await?;
    tamper(&cluster, &stale, (0..3).map(|index| data.key(index))).await?;
    data.verify_absent(&stale).await?;

    for (reader, index) in [(&whole, 0), (&stale, 1)] {
        let value = Some(json!(data.value(index)));
        assert_eq!(reader.at(Consistency::Quorum).get(&data.key(index)).await?, value);
        stale.comes_to_hold(&data.key(index), value).await?;
    }
    assert_eq!(stale.own_copy().get(&data.key(2)).await?, None);
    whole.post::<serde_json::Value>("/admin/repair", json!({})).await?;
    data.verify(&stale).await
}

#[tokio::test]
async fn quorums_fail_while_two_owners_are_lost_and_work_again_once_that_is_accepted() -> Result<()> {
    let cluster = Cluster::of(3).standbys(2).start().await?;
    let [survivor, second, third] = cluster.first();
    let data = Dataset::new(100, 10);
    data.put(&survivor.at(Consistency::All)).await?;
    second.wipe()?;
    third.wipe()?;
    cluster.layout_where("both failovers have begun", |layout| layout.handovers.len() == 2).await?;

    survivor.at(Consistency::Quorum).send("GET", "/kv/k", "").await?.error(code::CONSISTENCY_NOT_MET)?;
    data.verify(&survivor).await?;
    let refused = survivor.send("POST", "/admin/accept-loss", json!({"members": [second.id]}).to_string()).await?;
    assert!(refused.error(code::REFUSED)?.message.contains("node-2"), "{refused}");

    survivor.post::<Answer>("/admin/accept-loss", json!({"members": [second.id, third.id]})).await?;
    let layout = cluster.settled().await?;
    ensure!(layout.members.len() == 3, "{layout:?}");
    each_holds_its_share(&cluster, data).await?;
    data.verify(&survivor.at(Consistency::All)).await
}

//! Looking at a cluster, and administering it.

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use understudy_cluster::{Partition, Role};
use understudy_e2e::{Cluster, Node, eventually};

use super::{Kvctl, exit};

/// One field of each member in a report.
fn column(report: &Value, pointer: &str) -> Value {
    let members = report["members"].as_array().into_iter().flatten();
    members.map(|member| member.pointer(pointer).cloned().unwrap_or_default()).collect()
}

#[tokio::test]
async fn an_administrator_sees_the_cluster_and_hands_a_slot_over() -> Result<()> {
    let cluster = Cluster::of(2).standbys(1).controller_with("--replication-factor", 1).start().await?;
    let [first, _, standby] = cluster.first();
    // A standby serves no data, so this also shows that any endpoint will do.
    let kvctl = Kvctl::at(&standby);
    kvctl.text("put k v").await?;

    let status = kvctl.json("status").await?;
    assert_eq!(column(&status, "/id"), json!(["node-0", "node-1", "standby-0"]));
    assert_eq!(column(&status, "/role"), json!(["active", "active", "standby"]));
    assert_eq!(column(&status, "/share"), json!([0.5, 0.5, 1.0]));
    eventually("the standby has the key, and no lag", async || {
        let text = kvctl.text("status").await?;
        let row: Vec<_> = text.lines().last().unwrap_or_default().split_whitespace().collect();
        ensure!(row.starts_with(&["standby-0", "standby", "ready", "100.0%", "1"]) && row[7] == "0", "{text}");
        Ok(())
    })
    .await?;

    let leader = eventually("there is a leader", async || kvctl.json("leader").await).await?;
    assert_eq!(leader["address"], cluster.node(leader["leader"].as_str().context("no leader")?)?.address());

    let (layout, located) = (cluster.layout().await?, kvctl.json("locate k").await?);
    let owner = layout.current.owners(Partition::of("k")).next().context("no owner")?;
    assert_eq!(column(&located, "/id"), json!([owner, "standby-0"]));
    assert_eq!(column(&located, "/holds"), json!(["replica", "standby"]));

    let snapshots = column(&kvctl.json("snapshot").await?, "/result/entries");
    assert_eq!(snapshots.as_array().into_iter().flatten().filter_map(Value::as_u64).sum::<u64>(), 2, "{snapshots}");
    assert_eq!(column(&kvctl.json("repair").await?, "/result/repairedEntries"), json!([0, 0, 0]));

    kvctl.fails("switchover standby-0", exit::OTHER, "not an active member").await?;
    Kvctl::at(&first).text("switchover node-0 --to standby-0").await?;
    let layout = cluster.layout().await?;
    assert!(layout.is_settled(), "{layout:?}");
    assert_eq!([layout.role_of(&first.id), layout.role_of(&standby.id)], [Role::Standby, Role::Active]);
    assert_eq!(kvctl.text("get k").await?, "v");
    Ok(())
}

#[tokio::test]
async fn a_lost_member_shows_in_every_report_until_its_loss_is_accepted() -> Result<()> {
    let cluster = Cluster::of(2).start().await?;
    let [survivor, lost] = cluster.first();
    let kvctl = Kvctl::at(&survivor);
    kvctl.fails("accept-loss node-1 --yes", exit::OTHER, "node-1 is alive").await?;
    lost.process.kill();

    kvctl.text("put k v --consistency one").await?;
    let refused = kvctl.run("put q v").await?;
    assert!([Some(exit::OUTCOME_UNKNOWN), Some(exit::UNAVAILABLE)].contains(&refused.code), "{refused}");
    kvctl.with("KVCTL_TIMEOUT", 3).fails("export", exit::UNAVAILABLE, "").await?;
    assert!(kvctl.text("export --consistency one").await?.starts_with("{\"key\":\"k\",\"value\":\"v\"}\n"));
    kvctl.fails("snapshot", exit::OTHER, "failed on node-1").await?;
    eventually("status shows it down and behind", async || {
        let status = kvctl.json("status").await?;
        ensure!(column(&status, "/alive") == json!([true, false]), "{status}");
        ensure!(status["members"][1]["lag"].as_u64() > Some(0), "{status}");
        Ok(())
    })
    .await?;

    kvctl.fails("accept-loss node-1", exit::USAGE, "--yes").await?;
    assert!(cluster.layout().await?.is_settled());
    eventually("the loss is accepted", async || kvctl.text("accept-loss node-1 --yes").await).await?;
    eventually("quorum reads work again", async || kvctl.text("get k --consistency quorum").await).await?;
    Ok(())
}

#[tokio::test]
async fn status_counts_only_the_live_keys_and_says_so() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let kvctl = Kvctl::at(&node);
    kvctl.fed("key,value,ttl\na,1,1\nb,1,1\nc,1,\nd,1,3600\n").text("import").await?;
    eventually("the expired keys are not counted", async || {
        let (text, json) = (kvctl.text("status").await?, kvctl.json("status").await?);
        let keys = text.lines().last().and_then(|row| row.split_whitespace().nth(4));
        ensure!(keys == Some("2") && text.contains("KEYS counts the live keys in each member's share"), "{text}");
        ensure!(column(&json, "/status/liveKeys") == json!([2]) && json["dangers"] == json!([]), "{json}");
        Ok(())
    })
    .await
}

#[tokio::test]
async fn status_says_when_nothing_can_fail_over_and_when_the_quorum_is_lost() -> Result<()> {
    let cluster = Cluster::of(2).private_zookeeper().start().await?;
    let [survivor, lost] = cluster.first();
    let kvctl = Kvctl::at(&survivor);
    let shows = async |kind: &str| {
        eventually(&format!("status shows {kind}"), async || {
            let (json, text) = (kvctl.json("status").await?, kvctl.text("status").await?);
            let danger = json["dangers"].as_array().into_iter().flatten().find(|danger| danger["kind"] == kind);
            let message = danger.and_then(|danger| danger["message"].as_str()).with_context(|| json.to_string())?;
            ensure!(text.contains(&format!("DANGER: {message}\n")), "{text}");
            Ok(())
        })
        .await
    };
    cluster.controller.kill();
    shows("no_controller").await?;
    cluster.zookeeper.kill();
    shows("zookeeper_unreachable").await?;
    lost.process.kill();
    shows("quorum_lost").await
}

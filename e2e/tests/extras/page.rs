//! The status page in headless Chromium. `e2e/web-tools/page.js` drives the browser, and prints what it wants done to the
//! cluster. Screenshots are saved in `target/debug/screenshots`.

use std::{process::Stdio, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    process::Command,
    time::timeout,
};
use understudy_cluster::api::Consistency;
use understudy_e2e::{Cluster, Dataset, Workload, kubernetes::in_checkout, process::command, scratch::build_folder};

use crate::start_with_tokens;

const STEP_PATIENCE: Duration = Duration::from_secs(600);

#[tokio::test]
async fn the_page_follows_a_failover_and_a_rescale_and_browses_keys() -> Result<()> {
    let builder = Cluster::of(3).standbys(1).private_zookeeper().nodes_with("--machine", "laptop");
    let mut cluster = start_with_tokens(builder).await?;
    let [node] = cluster.first();
    Dataset::new(2000, 500).put(&node.at(Consistency::All)).await?;
    let _load =
        Workload { pause: Duration::from_millis(60), ..Workload::at(Consistency::One) }.start(cluster.endpoints());

    let mut script = Command::from(command("node".as_ref())?);
    script.arg(in_checkout("e2e/web-tools/page.js")).arg(format!("http://{}", node.address()));
    script.arg(build_folder()?.join("screenshots"));
    let mut script = script.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true).spawn()?;
    let (mut answers, orders) = script.stdin.take().zip(script.stdout.take()).context("the script has no pipes")?;
    let mut orders = BufReader::new(orders).lines();
    while let Some(order) = timeout(STEP_PATIENCE, orders.next_line()).await?? {
        carry_out(&mut cluster, &order).await.with_context(|| order.clone())?;
        answers.write_all(b"done\n").await?;
    }
    ensure!(script.wait().await?.success(), "page.js failed, and says why above");
    cluster.settled().await?;
    let active = cluster.active_endpoints().await?;
    assert_eq!(active[0].at(Consistency::Quorum).get("typed").await?, Some(json!("by keyboard")));
    Ok(())
}

async fn carry_out(cluster: &mut Cluster, order: &str) -> Result<()> {
    match order.split_once(' ') {
        Some(("kill", "controller")) => {
            cluster.controller.kill();
            Ok(())
        }
        Some(("kill", "zookeeper")) => {
            cluster.zookeeper.kill();
            Ok(())
        }
        Some(("start", "controller")) => cluster.controller.spawn(),
        Some(("start", "zookeeper")) => cluster.zookeeper.start().await,
        Some(("await-settled", "cluster")) => cluster.settled().await.map(drop),
        Some(("launch", id)) => cluster.node(id)?.start().await,
        Some(("kill", id)) => cluster.node(id).map(|node| node.process.kill()),
        Some(("start", id)) => cluster.node(id)?.start_ready().await,
        Some(("join-slowly", id)) => {
            let node = cluster.add(id).await?;
            node.process.set("--transfer-rate", "64KiB");
            node.start().await
        }
        Some(("await-replacement", id)) => {
            let id = id.parse()?;
            cluster
                .layout_where("it is replaced", |it| it.is_settled() && it.current.slot_of(&id).is_none())
                .await
                .map(drop)
        }
        Some(("switchover", id)) => {
            cluster.settled().await?;
            cluster.node(id)?.post::<Value>("/admin/switchover", json!({"member": id})).await.map(drop)
        }
        Some(("rescale", replicas)) => cluster.rescale(replicas.parse()?).await,
        _ => bail!("there is no such order"),
    }
}

//! Volumes that the data fills: on one member, on a standby, and on all. These need user namespaces.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};
use understudy_cluster::{
    Role,
    api::{BatchReply, Consistency, code},
    layout::Reason,
};
use understudy_e2e::{
    Cluster, Dataset, Endpoint, Events, Node, cluster::HEARTBEAT_TIMEOUT, eventually, scratch::Scratch, throughout,
};

use crate::scenarios::report;

const MIB: u64 = 1 << 20;
const LARGE: usize = 1_000_000;

/// Stores the keys of `data` in order until one is refused for lack of room, and returns those that were stored.
async fn fill(node: &Endpoint, data: Dataset) -> Result<Dataset> {
    let batch = (LARGE / data.value_bytes).min(1000);
    for first in (0..data.keys).step_by(batch) {
        let put = |index| json!({"op": "PUT", "key": data.key(index), "value": data.value(index)});
        let answer: Value = node.post("/batch", (first..first + batch).map(put).collect()).await?;
        let results = answer["results"].as_array().context("no results")?;
        if results.iter().any(|result| result["status"] == 507) {
            return Ok(Dataset { keys: first, ..data });
        }
        ensure!(results.iter().all(|result| result["status"] == 200), "{:.300}", answer.to_string());
    }
    bail!("{} bytes did not fill the volume", data.bytes())
}

async fn comes_to_be_full(node: &Node, is_full: bool) -> Result<()> {
    eventually(&format!("{} is full: {is_full}", node.id), async || {
        ensure!(node.status().await?.disk_full == is_full);
        Ok(())
    })
    .await
}

async fn keeps_its_layout(cluster: &Cluster) -> Result<()> {
    let before = cluster.layout().await?;
    ensure!(before.is_settled(), "{before:?}");
    throughout(HEARTBEAT_TIMEOUT, "the layout stays as it is", async || {
        ensure!(cluster.layout().await? == before);
        Ok(())
    })
    .await
}

#[tokio::test]
async fn a_full_member_passes_requests_on_and_is_replaced_by_a_standby_with_room() -> Result<()> {
    let cluster = Cluster::of(3).standbys(1).prepare().await?;
    let ([small, b, c, standby], data) = (cluster.first(), Dataset::new(30, LARGE));
    small.set_volume_size(32 * MIB).await?;
    cluster.start_all().await?;
    cluster.controller.freeze()?;
    data.put(&b).await?;
    comes_to_be_full(&small, true).await?;
    eventually("it answers from its peers", async || data.verify(&small).await).await?;
    small.put("through-the-full-one", data.value(0)).await?;
    small.post::<Value>("/kv/counter", json!({"increment": 1})).await?;
    assert_eq!(small.at(Consistency::One).list(data.prefix, 100).await?.len(), data.keys);
    assert_eq!(Events::ready(&small, "prefix=data/&values=false").await?.mirror.len(), data.keys);

    cluster.controller.resume()?;
    let layout = cluster.layout_where("it is replaced", |it| it.is_settled() && !it.handovers.is_empty()).await?;
    assert_eq!((&layout.handovers[0].to, layout.handovers[0].reason), (&standby.id, Reason::DiskFull));

    // The only standby is now the full one, and promoting it would begin a change that cannot end.
    c.process.kill();
    cluster.controller.logged(&["node-0 is full or has failed to catch up"]).await?;
    b.put("with-one-full-and-one-dead", data.value(1)).await?;
    keeps_its_layout(&cluster).await?;

    small.set_volume_size(256 * MIB).await?;
    small.becomes(Role::Active).await?;
    data.verify(&small).await
}

#[tokio::test]
async fn a_change_to_a_standby_that_turns_out_too_small_is_abandoned() -> Result<()> {
    let cluster = Cluster::of(3).standbys(1).controller_with("--prefetch", "false").prepare().await?;
    let ([a, b, _, spare], data) = (cluster.first(), Dataset::new(30, LARGE));
    spare.set_volume_size(32 * MIB).await?;
    cluster.start_all().await?;
    data.put(&b).await?;
    a.process.kill();
    cluster.controller.logged(&["standby-0 has no room; going back"]).await?;
    b.put("meanwhile", 1).await?;

    // The old member returns to a cluster that is at rest, and can be asked for a switchover again.
    a.start_ready().await?;
    comes_to_be_full(&spare, false).await?;
    cluster.layout_where("no change is under way", |it| it.is_settled() && it.role_of(&a.id) == Role::Active).await?;
    keeps_its_layout(&cluster).await?;
    let switch_over = || b.send("POST", "/admin/switchover", json!({"member": a.id, "to": spare.id}).to_string());
    spare.set_volume_size(256 * MIB).await?;
    eventually("a switchover is granted", async || switch_over().await?.expect(200).map(drop)).await?;
    spare.becomes(Role::Active).await?;
    data.verify(&spare).await
}

#[tokio::test]
async fn when_all_are_full_nothing_flaps_and_deletes_lead_back_even_after_a_restart() -> Result<()> {
    let cluster = Cluster::of(3).standbys(1).on_volumes_of(64 * MIB).start().await?;
    let [a, b, c] = cluster.first();
    let data = fill(&a, Dataset::new(64, LARGE)).await?;
    report(format!("volumes of 64 MiB took {} values of 1 MB", data.keys));
    ensure!(data.keys >= 24);
    for node in cluster.nodes() {
        comes_to_be_full(node, true).await?;
    }
    keeps_its_layout(&cluster).await?;
    let dangers = b.cluster().await?.dangers;
    ensure!(dangers.iter().any(|it| it.kind == "disk_full" && it.message.contains("Delete keys")), "{dangers:?}");

    cluster.nodes().iter().for_each(|node| node.process.kill());
    for node in cluster.nodes() {
        node.start().await?;
    }
    for node in [&a, &b, &c] {
        eventually("it is ready", async || node.ready().await).await?;
        comes_to_be_full(node, true).await?;
        data.verify(node).await?;
        node.send("PUT", "/kv/k", r#"{"value": 1}"#).await?.error(code::DISK_FULL)?;
        node.send("POST", "/kv/k", r#"{"increment": 1}"#).await?.error(code::DISK_FULL)?;
    }
    assert_eq!(c.get(&data.key(0)).await?, Some(data.value(0).into()));
    assert_eq!(Events::ready(&b, "values=false").await?.mirror.len(), b.list("", 100).await?.len());

    // Again and again, so that the room must really come back.
    let some = Dataset { keys: data.keys * 2 / 5, ..data };
    for _ in 0..4 {
        some.delete(&b).await?;
        some.put(&c).await?;
    }
    some.delete(&b).await?;
    assert!(cluster.settled().await?.handovers.is_empty());
    Ok(())
}

async fn delete_tiny_keys_from_full_volumes(nodes: &[&Node]) -> Result<()> {
    let data = fill(nodes[0], Dataset::new(2_000_000, 16)).await?;
    report(format!("{} tiny keys filled {} volumes", data.keys, nodes.len()));
    // A delete waits for earlier tombstones to be purged, and on a slow machine it is then told to try again.
    let mut retries = 0;
    for first in (0..data.keys).step_by(1000) {
        let deletes =
            Value::from_iter((first..first + 1000).map(|index| json!({"op": "DELETE", "key": data.key(index)})));
        eventually("a batch of deletes is taken", async || {
            let BatchReply { results } = nodes[0].post("/batch", deletes.clone()).await?;
            let failed = results.iter().find_map(|result| result.error.as_ref());
            assert!(failed.is_none_or(|error| error.status() == 503), "{failed:?}");
            retries += usize::from(failed.is_some());
            failed.map_or(Ok(()), |error| bail!("{error:?}"))
        })
        .await?;
    }
    report(format!("deleting them took {retries} retries"));
    ensure!(nodes[0].list(data.prefix, 1000).await?.iter().all(|key| *key >= data.key(data.keys)));
    Dataset { prefix: "large/", ..Dataset::new(20, LARGE / 10) }.put(nodes[0]).await?;
    for node in nodes {
        comes_to_be_full(node, false).await?;
    }
    Ok(())
}

#[tokio::test]
async fn tiny_keys_that_fill_a_single_node_can_all_be_deleted() -> Result<()> {
    let node = Node::new(&Scratch::for_test()?, "solo")?;
    node.set_volume_size(tiny_volume_bytes()).await?;
    node.start_ready().await?;
    delete_tiny_keys_from_full_volumes(&[&node]).await
}

#[tokio::test]
async fn tiny_keys_that_fill_a_cluster_can_all_be_deleted() -> Result<()> {
    let cluster = Cluster::of(3).on_volumes_of(tiny_volume_bytes()).start().await?;
    let [a, b, c] = cluster.first();
    delete_tiny_keys_from_full_volumes(&[&a, &b, &c]).await
}

/// Development builds would take minutes to fill more.
fn tiny_volume_bytes() -> u64 {
    if std::env::var_os("E2E_PROGRAMS").is_some() { 64 * MIB } else { 12 * MIB }
}

#[tokio::test]
async fn expired_values_make_room_long_before_the_grace_period_ends() -> Result<()> {
    let cluster = Cluster::of(2).on_volumes_of(32 * MIB).start().await?;
    let ([node], data) = (cluster.first(), Dataset::new(64, LARGE));
    for index in 0..data.keys {
        let path = format!("/kv/{}?raw&ttl=1", data.key(index));
        let put = async || node.send("PUT", &path, data.value(index)).await?.expect(200).map(drop);
        understudy_e2e::wait::within(Duration::from_secs(60), "there is room", put).await?;
    }
    Ok(())
}

//! What a node keeps on disk, and what it makes of that after a crash or damage.

use std::{fs, os::unix::fs::PermissionsExt, path::PathBuf, process::Command, time::Duration};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use understudy_cluster::api::{Consistency, MergeReply};
use understudy_e2e::{
    Dataset, Node, Workload, eventually,
    node::inspect,
    scratch::{Scratch, files_in},
};

use crate::scenarios;

/// The files in the data directory itself whose names begin with `prefix`.
pub fn files(node: &Node, prefix: &str) -> Vec<PathBuf> {
    let is_wanted =
        |file: &PathBuf| file.strip_prefix(&node.data_dir).is_ok_and(|name| name.to_string_lossy().starts_with(prefix));
    files_in(&node.data_dir).into_iter().filter(is_wanted).collect()
}

pub fn flip_middle_byte(file: &PathBuf) -> Result<()> {
    let mut bytes = fs::read(file)?;
    let middle = bytes.len() / 2;
    bytes[middle] ^= 0x10;
    Ok(fs::write(file, bytes)?)
}

/// Starts a node that must refuse to run, and returns what it said.
pub async fn refusal(node: &Node) -> Result<String> {
    let earlier = node.process.log().len();
    node.process.spawn()?;
    ensure!(!node.process.exited().await?.success(), "it exited as if all were well");
    Ok(node.process.log()[earlier..].into())
}

async fn snapshot(node: &Node) -> Result<PathBuf> {
    node.post::<Value>("/admin/snapshot", json!({})).await?;
    files(node, "snapshot-").pop().context("there is no snapshot")
}

#[tokio::test]
async fn kills_under_load_lose_no_acknowledged_write() -> Result<()> {
    let node = Node::alone(&[("--snapshot-size", "16KiB")]).await?;
    let workload = Workload { pause: Duration::from_millis(1), ..Workload::at(Consistency::Quorum) };
    let load = workload.start(vec![node.clone()]);
    for _ in 0..3 {
        load.advance(300).await?;
        node.start_ready().await?;
    }
    load.stop().await.verify(std::slice::from_ref(&node)).await
}

#[tokio::test]
async fn a_kill_during_a_snapshot_loses_nothing() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let data = Dataset::new(3000, 1000);
    data.put(&node).await?;
    snapshot(&node).await?;
    let unfinished = || files(&node, "snapshot-").into_iter().find(|file| file.extension().is_some());
    let load = Workload::at(Consistency::Quorum).start(vec![node.clone()]);

    // A snapshot may be done before the kill lands, and then that round proved nothing.
    eventually("a kill leaves half a snapshot", async || {
        load.advance(20).await?;
        let begun = async {
            while unfinished().is_none() {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        };
        tokio::select! {
            () = begun => node.process.kill(),
            _ = snapshot(&node) => {}
        }
        let left = unfinished();
        // The snapshot and the log alone must be enough.
        node.process.kill();
        fs::remove_dir_all(node.data_dir.join("state"))?;
        node.start_ready().await?;
        left.context("the snapshot was whole")
    })
    .await?;

    assert_eq!(unfinished(), None);
    data.verify(&node).await?;
    load.stop().await.verify(std::slice::from_ref(&node)).await
}

#[tokio::test]
async fn snapshots_are_taken_by_size_and_by_interval_and_the_log_before_them_goes() -> Result<()> {
    let node = Node::alone(&[("--snapshot-size", "64KiB")]).await?;
    let has_snapshots = async |count| {
        eventually(&format!("{count} snapshots were taken"), async || {
            ensure!(node.metric("snapshots_total").await? >= count);
            Ok(())
        })
        .await
    };
    for generation in 0..100 {
        Dataset { generation, ..Dataset::new(10, 1000) }.put(&node).await?;
    }
    has_snapshots(1.0).await?;
    eventually("a megabyte of log has become less than the snapshot size and a segment", async || {
        let bytes: u64 = files(&node, "log-").iter().filter_map(|file| file.metadata().ok()).map(|it| it.len()).sum();
        ensure!(bytes < 128 << 10 && files(&node, "snapshot-").len() == 1, "{bytes} bytes in {:?}", files(&node, ""));
        Ok(())
    })
    .await?;

    node.process.unset("--snapshot-size").set("--snapshot-interval", "1s");
    node.start_ready().await?;
    node.put("small", 1).await?;
    has_snapshots(1.0).await
}

#[tokio::test]
async fn a_data_directory_serves_one_process_of_one_node_of_one_cluster() -> Result<()> {
    let node = Node::alone(&[]).await?;
    node.put("k", 1).await?;
    let intruder = Node::new(&node.scratch, "intruder")?;
    intruder.process.set("--data-dir", node.data_dir.display()).set("--id", "solo");
    assert!(refusal(&intruder).await?.contains("in use by another process"));

    node.process.stop().await?;
    intruder.process.set("--id", "intruder");
    assert!(refusal(&intruder).await?.contains("belongs to the node solo"));
    intruder.process.set("--id", "solo").set("--cluster", "other").set("--zookeeper", &node.peer_port);
    assert!(refusal(&intruder).await?.contains("not to the cluster other"));

    node.start_ready().await?;
    assert_eq!(node.get("k").await?, Some(json!(1)));
    Ok(())
}

#[tokio::test]
async fn inspect_prints_logs_and_snapshots_in_the_form_that_sync_takes() -> Result<()> {
    let node = Node::alone(&[]).await?;
    node.put("json", json!({"a": [1]})).await?;
    node.send("PUT", "/kv/raw?raw&ttl=3600", vec![0, 255]).await?.expect(200)?;
    node.delete("gone").await?;
    let logged = inspect(&files(&node, "log-")[0]).await?;
    let summary: Vec<_> = logged.iter().map(|entry| json!([entry["seq"], entry["op"], entry["key"]])).collect();
    assert_eq!(json!(summary), json!([[1, "PUT", "json"], [2, "PUT", "raw"], [3, "DELETE", "gone"]]));
    assert_eq!(inspect(&snapshot(&node).await?).await?.len(), 3);
    node.put("after", 1).await?;

    let copy = Node::started(&node.scratch, "copy").await?;
    let merged: MergeReply = copy.peer().post("/sync", json!(inspect(&node.data_dir).await?)).await?;
    assert_eq!(merged.applied, 4);
    assert_eq!(copy.fetch::<Value>("/admin/entries").await?, node.fetch::<Value>("/admin/entries").await?);
    Ok(())
}

#[tokio::test]
async fn a_flipped_byte_in_the_log_stops_the_node_with_the_file_the_offset_and_what_to_do() -> Result<()> {
    let node = Node::alone(&[]).await?;
    for value in 0..20 {
        node.put("k", value).await?;
    }
    node.process.kill();
    let log = &files(&node, "log-")[0];
    flip_middle_byte(log)?;
    let damaged = fs::read(log)?;

    let said = refusal(&node).await?;
    let expected = format!("{} is damaged at offset ", log.display());
    assert!(said.contains(&expected) && said.contains("restore a backup"), "{said}");
    assert!(format!("{:#}", inspect(log).await.err().context("inspect saw no damage")?).contains(&expected));
    assert!(fs::read(log)? == damaged, "the log was changed");
    Ok(())
}

#[tokio::test]
async fn a_damaged_state_is_rebuilt_and_a_damaged_snapshot_is_never_loaded() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let (before, after) = (Dataset::new(200, 100), Dataset { prefix: "after/", ..Dataset::new(200, 100) });
    before.put(&node).await?;
    let first_segment = files(&node, "log-").remove(0);
    let snapshot = snapshot(&node).await?;
    eventually("the log alone can no longer rebuild the state", async || {
        ensure!(!first_segment.exists());
        Ok(())
    })
    .await?;
    after.put(&node).await?;
    node.process.stop().await?;
    for file in files(&node, "state/").iter().filter(|file| file.metadata().is_ok_and(|it| it.len() > 0)) {
        flip_middle_byte(file)?;
    }
    node.start_ready().await?;
    before.verify(&node).await?;
    after.verify(&node).await?;

    node.process.kill();
    fs::remove_dir_all(node.data_dir.join("state"))?;
    flip_middle_byte(&snapshot)?;
    assert!(refusal(&node).await?.contains(&format!("{} is damaged", snapshot.display())));
    Ok(())
}

pub(super) fn unpack_fixture(node: &Node, name: &str, left_out: &str) -> Result<()> {
    fs::create_dir(&node.data_dir)?;
    let fixture = format!("{}/fixtures/{name}", env!("CARGO_MANIFEST_DIR"));
    ensure!(Command::new("tar").args([left_out, "-xzf", &fixture]).current_dir(&node.data_dir).status()?.success());
    Ok(())
}

#[tokio::test]
async fn a_data_directory_in_the_first_format_opens_whole_with_its_state_and_without() -> Result<()> {
    let node = Node::new(&Scratch::for_test()?, "solo")?;
    for left_out in ["--exclude=nothing", "--exclude=./state"] {
        unpack_fixture(&node, "data-v1.tar.gz", left_out)?;
        node.start_ready().await?;
        assert_eq!(node.get("user/7").await?, Some(json!({"name": "Ada"})));
        assert_eq!(node.send("GET", "/kv/bytes?raw", "").await?.body, [0, 255][..]);
        assert_eq!(node.fetch::<Value>("/kv/expiring").await?["expiresAt"], 4_951_306_015_527u64);
        assert_eq!((node.get("deleted").await?, node.status().await?.keys), (None, 5));
        assert!(!node.process.log().contains("state_rebuilt"), "the state was not taken as it is");
        node.wipe()?;
    }
    Ok(())
}

#[tokio::test]
async fn a_data_directory_with_a_snapshot_in_compressed_parts_opens_whole_and_can_be_inspected() -> Result<()> {
    let node = Node::new(&Scratch::for_test()?, "solo")?;
    for left_out in ["--exclude=nothing", "--exclude=./state"] {
        unpack_fixture(&node, "data-v3.tar.gz", left_out)?;
        assert!(files(&node, "snapshot-").len() > 1);
        assert_eq!(inspect(&node.data_dir).await?.len(), 22);
        node.start_ready().await?;
        for index in 10..30 {
            assert_eq!(node.get(&format!("key{index}")).await?, Some(json!(format!("{index}").repeat(100))));
        }
        // The first is in the snapshot, and the second in the log after it.
        assert_eq!((node.get("counter").await?, node.get("later").await?), (Some(json!(42)), Some(json!(true))));
        assert_eq!(node.process.log().contains("state_rebuilt"), left_out.ends_with("state"));
        node.wipe()?;
    }
    Ok(())
}

#[tokio::test]
async fn copies_that_differ_behind_the_logs_back_converge_by_digests() -> Result<()> {
    scenarios::repair_of_ten_keys(Dataset::new(3000, 1000), 0.1).await
}

#[tokio::test]
async fn a_lack_of_open_files_stops_nothing_and_is_never_taken_for_damage() -> Result<()> {
    let node = Node::alone(&[("--snapshot-size", "256KiB")]).await?;
    let data = Dataset::new(300, 1000);
    data.put(&node).await?;
    let limit_files = |limit: &str| {
        let pid = node.process.pid().context("the node has stopped")?;
        ensure!(
            Command::new("prlimit").args([format!("--pid={pid}"), format!("--nofile={limit}:")]).status()?.success()
        );
        Ok(())
    };
    // The node can accept no other while it has no files.
    let mut connection = TcpStream::connect(node.address()).await?;
    let mut ask = async |line: &str| {
        connection.write_all(format!("{line} HTTP/1.1\r\n\r\n").as_bytes()).await?;
        let mut answer = Vec::with_capacity(4096);
        while !answer.ends_with(b"}") {
            ensure!(connection.read_buf(&mut answer).await? > 0, "the node hung up");
        }
        Ok(String::from_utf8(answer)?)
    };
    for _ in 0..2 {
        assert!(ask("DELETE /kv/before").await?.starts_with("HTTP/1.1 200"));
        limit_files("3")?;
        let refused = ask("POST /admin/snapshot").await?;
        assert!(refused.contains("Too many open files"), "{refused}");
        let read = ask(&format!("GET /kv/{}", data.key(7))).await?;
        assert!(read.contains(&data.value(7)), "{read}");
        limit_files("1024")?;
        snapshot(&node).await?;
    }

    node.process.stop().await?;
    let mut refusals = String::new();
    for limit in 10.. {
        node.process.wrap(&["prlimit", &format!("--nofile={limit}")]);
        let earlier = node.process.log().len();
        node.process.spawn()?;
        let has_started = eventually("the node starts or exits", async || {
            let has_started = node.process.log()[earlier..].contains(r#""event":"started""#);
            ensure!(has_started || !node.process.is_running());
            Ok(has_started)
        });
        if has_started.await? {
            break;
        }
        refusals += &node.process.log()[earlier..];
        ensure!(limit < 100, "{refusals}");
    }
    assert!(refusals.contains("cannot use the state: Too many open files"), "{refusals}");
    assert!(!node.process.log().contains("state_rebuilt"), "{refusals}");
    node.process.wrap(&[]);
    node.start_ready().await?;
    data.verify(&node).await
}

#[tokio::test]
async fn a_volume_that_belongs_to_someone_else_is_named_with_the_remedy() -> Result<()> {
    let node = Node::new(&Scratch::for_test()?, "solo")?;
    fs::create_dir(&node.data_dir)?;
    fs::set_permissions(&node.data_dir, fs::Permissions::from_mode(0o555))?;
    node.process.set("--data-dir", node.data_dir.join("store").display());
    // Root would otherwise write there all the same.
    if rustix::process::geteuid().is_root() {
        node.process.wrap(&["setpriv", "--bounding-set=-dac_override"]);
    }
    let said = refusal(&node).await?;
    let cause = format!("{} belongs to", node.data_dir.display());
    assert!([&cause, "mode 555", "chown", "fsGroup"].iter().all(|words| said.contains(words)), "{said}");
    Ok(())
}

//! `kvctl backup` and `kvctl restore`, with a directory.

use std::{fs, path::Path, time::Duration};

use anyhow::{Context, Result};
use serde_json::{Value as Json, json};
use understudy_client::{Client, Consistency, Entry, Value};
use understudy_e2e::{Cluster, Dataset, Node, kubernetes::run};

use super::{
    Kvctl, client_of, exit, noise,
    tap::{Tap, Then},
};

/// Stores one of each kind of entry, and enough bytes for two parts.
pub async fn fill(client: &Client) -> Result<()> {
    client.put_bytes("big", noise(1, 3 << 20)).await?;
    client.put_value("pretty", Value::Json("{\n  \"exact\": 1.10\n}".into())).await?;
    client.put("expiring", &()).ttl(Duration::from_secs(3600)).await?;
    client.put_bytes("empty", "").await?;
    client.delete("deleted").await?;
    Ok(())
}

pub async fn entries_of(node: &Node) -> Result<Vec<Entry>> {
    Ok(client_of(node.address())?.entries("").consistency(Consistency::Quorum).all().await?)
}

pub async fn backed_up(kvctl: &Kvctl, arguments: &str) -> Result<String> {
    Ok(kvctl.json(&format!("backup {arguments}")).await?["name"].as_str().context("no name")?.into())
}

fn names_in(folder: &Path) -> Result<Vec<String>> {
    let mut names: Vec<String> =
        fs::read_dir(folder)?.flatten().map(|entry| entry.file_name().to_string_lossy().into()).collect();
    names.sort();
    Ok(names)
}

#[tokio::test]
async fn a_backup_restores_into_a_cluster_of_another_size_with_every_stamp() -> Result<()> {
    let cluster = Cluster::of(4).start().await?;
    let ([target], source) = (cluster.first(), Node::new(&cluster.scratch, "source")?);
    source.start_ready().await?;
    fill(&client_of(source.address())?).await?;
    Dataset::new(1200, 20).put(&source).await?;
    let original = entries_of(&source).await?;

    let name = backed_up(&Kvctl::at(&source), "backups --result-file result.json").await?;
    let kvctl = Kvctl::at(&target);
    let result: Json = serde_json::from_slice(&fs::read(kvctl.path("result.json"))?)?;
    assert_eq!([&result["name"], &result["entries"]], [&json!(name), &json!(1205)]);
    assert_eq!(kvctl.json("restore backups").await?["applied"], 1205);
    assert_eq!(entries_of(&target).await?, original);

    kvctl.text("put pretty newer --consistency all").await?;
    kvctl.text(&format!("restore backups/{name}")).await?;
    assert_eq!(kvctl.text("get pretty --consistency all").await?, "newer");

    let smaller = Node::started(&cluster.scratch, "smaller").await?;
    backed_up(&kvctl, "backups").await?;
    Kvctl::at(&smaller).text("restore backups").await?;
    assert_eq!(entries_of(&smaller).await?, entries_of(&target).await?);
    assert_eq!(Kvctl::at(&smaller).json("restore backups").await?["applied"], 0);
    Ok(())
}

#[tokio::test]
async fn a_damaged_or_partial_backup_is_refused_before_anything_is_written() -> Result<()> {
    let source = Node::alone(&[]).await?;
    let target = Node::started(&source.scratch, "target").await?;
    let kvctl = Kvctl::at(&target);
    let older = backed_up(&Kvctl::at(&source), "backups").await?;
    fill(&client_of(source.address())?).await?;
    let backup = format!("backups/{}", backed_up(&Kvctl::at(&source), "backups").await?);

    for file in ["part-000001", "manifest.json"] {
        let path = kvctl.path(&backup).join(file);
        let intact = fs::read(&path)?;
        let mut flipped = intact.clone();
        flipped[intact.len() / 2] ^= 1;
        for damaged in [&flipped[..], &intact[..intact.len() / 2], &[]] {
            fs::write(&path, damaged)?;
            kvctl.fails("restore backups", exit::BAD_DATA, file).await?;
        }
        fs::remove_file(&path)?;
        kvctl.fails(&format!("restore {backup} --result-file result.json"), exit::BAD_DATA, file).await?;
        assert!(fs::read_to_string(kvctl.path("result.json"))?.contains("nothing was restored"));
        fs::write(&path, intact)?;
    }
    assert_eq!(kvctl.json("restore backups --dry-run").await?["entries"], 5);
    assert_eq!(entries_of(&target).await?, []);

    fs::remove_file(kvctl.path(&backup).join("manifest.json"))?;
    assert_eq!(kvctl.json("restore backups").await?["name"], older);
    kvctl.fails("restore elsewhere", exit::NOT_FOUND, "no backup in elsewhere").await?;
    Ok(())
}

#[tokio::test]
async fn retention_removes_only_this_clusters_surplus_and_only_after_a_success() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let other = Node::started(&node.scratch, "other").await?;
    let (kvctl, folder) = (Kvctl::at(&node), node.scratch.path("backups"));
    for litter in ["20200101T000000.000Z-dead/part-000000", "photos/part-000000"].map(|name| folder.join(name)) {
        fs::create_dir_all(litter.parent().context("no parent")?)?;
        fs::write(litter, "")?;
    }
    let foreign = backed_up(&Kvctl::at(&other), "backups").await?;
    backed_up(&kvctl, "backups").await?;
    let (second, third) = (backed_up(&kvctl, "backups").await?, backed_up(&kvctl, "backups --keep 2").await?);
    let expected = [foreign, second, third, "photos".into()];
    assert_eq!(names_in(&folder)?, expected);

    let tap = Tap::new(&node, "GET /admin/entries", 0, Then::Close).await?;
    node.process.set("--advertise", tap.address);
    node.start_ready().await?;
    let failing = kvctl.via(tap.address).with("KVCTL_TIMEOUT", 2);
    failing.fails("backup backups --keep 1", exit::UNAVAILABLE, "").await?;
    assert_eq!(names_in(&folder)?, expected);
    Ok(())
}

#[tokio::test]
async fn a_backup_in_the_first_format_can_still_be_restored() -> Result<()> {
    // The backup's tombstone is as old as the fixture, and would otherwise be purged at once.
    let node = Node::alone(&[("--tombstone-grace", "9years")]).await?;
    let kvctl = Kvctl::at(&node);
    // A copy, since a restore leaves a receipt in the backup.
    run("cp", &["-R", "e2e/fixtures/backup-v1", &kvctl.path("old").to_string_lossy()], "").await?;
    assert_eq!(kvctl.json("restore old").await?["applied"], 6);

    assert_eq!(kvctl.text("get user/7").await?, "{\"name\": \"Ada\"}");
    assert_eq!(kvctl.bytes("get bytes").await?, [0, 255]);
    assert!(kvctl.json("get expiring").await?["expiresAt"].is_u64());
    let file = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
    assert_eq!(kvctl.text(&format!("file get {file}")).await?, "abc");
    assert!(entries_of(&node).await?.iter().any(|entry| entry.key == "deleted" && entry.value.is_none()));
    Ok(())
}

#[tokio::test]
async fn a_compressed_backup_is_smaller_and_restores_as_does_the_first_one_of_its_format() -> Result<()> {
    let source = Node::alone(&[]).await?;
    let client = client_of(source.address())?;
    fill(&client).await?;
    client.put_bytes("repetitive", "a".repeat(3 << 20)).await?;
    let kvctl = Kvctl::at(&source);
    let (plain, compressed) = (kvctl.json("backup plain").await?, kvctl.json("backup compressed --compress").await?);
    let bytes = |backup: &Json| backup["bytes"].as_u64().context("no size");
    assert!(2 * bytes(&compressed)? < bytes(&plain)?, "{compressed} {plain}");
    let part = Path::new(compressed["location"].as_str().context("no location")?).join("part-000000");
    assert!(run("zcat", &[&kvctl.path("").join(part).to_string_lossy()], "").await?.starts_with(r#"{"op":"PUT""#));

    let target = Node::started(&source.scratch, "target").await?;
    let kvctl = kvctl.via(target.address());
    kvctl.text("restore compressed").await?;
    assert!(entries_of(&target).await? == entries_of(&source).await?);

    run("cp", &["-R", "e2e/fixtures/backup-v3", &kvctl.path("old").to_string_lossy()], "").await?;
    assert_eq!(kvctl.json("restore old").await?["applied"], 22);
    assert_eq!(kvctl.text("get counter").await?, "42");
    Ok(())
}

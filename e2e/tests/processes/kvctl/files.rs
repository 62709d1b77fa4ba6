//! `kvctl file`.

use std::fs;

use anyhow::{Context, Result};
use serde_json::json;
use understudy_e2e::Node;

use super::{Kvctl, client_of, exit, noise};

const CHUNK: usize = 1 << 20;

fn chunk_key(name: &str, index: usize) -> String {
    format!("_files/chunks/{name}/{index:010}")
}

async fn put(kvctl: &Kvctl, content: &[u8]) -> Result<String> {
    Ok(kvctl.fed(content).text("file put").await?.trim().into())
}

#[tokio::test]
async fn a_file_is_named_by_its_sha256_and_comes_back_whole() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let kvctl = Kvctl::at(&node);
    assert_eq!(put(&kvctl, b"abc").await?, "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad");

    for size in [0, CHUNK, 10 * CHUNK + 1] {
        let content = noise(1, size);
        let name = put(&kvctl, &content).await?;
        assert!(kvctl.bytes(&format!("file get {name}")).await? == content, "{size} bytes to standard output");
        kvctl.text(&format!("file get {name} copy")).await?;
        assert!(fs::read(kvctl.path("copy"))? == content, "{size} bytes to a file");
        let listed = kvctl.json("file list").await?;
        assert!(listed["files"].as_array().context("no files")?.contains(&json!({ "sha256": name, "size": size })));
    }
    kvctl.fails(&format!("file get {} copy", "0".repeat(64)), exit::NOT_FOUND, "no file is stored").await?;
    kvctl.fails("file get copy", exit::USAGE, "64 hexadecimal digits").await?;
    Ok(())
}

#[tokio::test]
async fn only_what_is_missing_is_sent_or_fetched() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let (kvctl, content) = (Kvctl::at(&node), noise(2, 4 * CHUNK + 9));
    fs::write(kvctl.path("original"), &content)?;
    let first = kvctl.json("file put original").await?;
    let name = first["sha256"].as_str().context("no name")?;
    assert_eq!([&first["sentChunks"], &kvctl.json("file put original").await?["sentChunks"]], [5, 0]);

    // A fetch stops at the hole, and a put that finds no manifest fills only the hole.
    node.delete(&chunk_key(name, 3)).await?;
    let get = format!("file get {name} copy");
    kvctl.fails(&get, exit::BAD_DATA, "chunk 3 is missing").await?;
    assert!(!kvctl.path("copy").exists());
    node.delete(&format!("_files/index/{name}")).await?;
    assert_eq!(kvctl.json("file put original").await?["sentChunks"], 1);
    assert_eq!(kvctl.json(&get).await?["fetchedChunks"], 2);
    assert!(fs::read(kvctl.path("copy"))? == content);

    let partial = kvctl.path(&format!("copy.{}.partial", &name[..12]));
    fs::write(&partial, noise(3, CHUNK + 5))?;
    kvctl.text(&get).await?;
    assert!(fs::read(kvctl.path("copy"))? == content && !partial.exists(), "a wrong partial file must not be trusted");
    Ok(())
}

#[tokio::test]
async fn damage_is_found_before_it_is_passed_on_and_can_be_mended() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let (kvctl, client, content) = (Kvctl::at(&node), client_of(node.address())?, noise(4, 2 * CHUNK));
    let (name, other) = (put(&kvctl, &content).await?, put(&kvctl, &noise(5, 2 * CHUNK)).await?);
    let get = format!("file get {name}");

    let mut flipped = client.get(chunk_key(&name, 1)).await?.context("no chunk")?.bytes().to_vec();
    flipped[77] ^= 1;
    client.put_bytes(chunk_key(&name, 1), flipped).await?;
    let run = kvctl.fails(&get, exit::BAD_DATA, "chunk 1 fails its checksum").await?;
    assert!(run.stdout == content[..CHUNK]);

    // Another file's chunk passes its own checksum, and only the hash of the whole can tell.
    client.put_value(chunk_key(&name, 1), client.get(chunk_key(&other, 1)).await?.context("no chunk")?.value).await?;
    fs::write(kvctl.path("copy"), "precious")?;
    kvctl.fails(&format!("{get} copy"), exit::BAD_DATA, "hashes to").await?;
    assert_eq!(fs::read_to_string(kvctl.path("copy"))?, "precious");

    kvctl.fed(&content).text("file put --force").await?;
    kvctl.text(&format!("{get} copy")).await?;
    assert!(fs::read(kvctl.path("copy"))? == content);
    Ok(())
}

#[tokio::test]
async fn deleting_a_file_harms_no_other_and_leaves_no_file_with_holes() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let (kvctl, common) = (Kvctl::at(&node), noise(6, 2 * CHUNK));
    for round in 0..4 {
        let (doomed, alike) = ([&common[..], b"doomed"].concat(), [&common[..], &[round]].concat());
        let name = put(&kvctl, &doomed).await?;
        let delete = format!("file delete {name}");
        let (_, _, other) = tokio::try_join!(kvctl.text(&delete), put(&kvctl, &doomed), put(&kvctl, &alike))?;
        assert!(kvctl.bytes(&format!("file get {other}")).await? == alike);

        // Either the put or the delete of the same file may win.
        let raced = kvctl.run(&format!("file get {name}")).await?;
        assert!(raced.code == Some(exit::NOT_FOUND) || raced.stdout == doomed, "{}", raced.stderr);
        kvctl.text(&delete).await?;
        kvctl.text(&format!("file delete {other}")).await?;
        assert_eq!(kvctl.text("list").await?, "");
    }
    Ok(())
}

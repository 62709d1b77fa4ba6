//! What `kvctl restore` chooses, what it brings back, and what it says when it does not.

use std::{
    fs,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use anyhow::{Context, Result};
use serde_json::json;
use understudy_e2e::{Dataset, Node, scratch::files_in};

use super::{
    Kvctl,
    backup::backed_up,
    client_of, exit, noise,
    proxy::{Decision, Proxy},
};

#[tokio::test]
async fn an_empty_successor_is_a_rival_until_it_has_been_restored() -> Result<()> {
    let lost = Node::alone(&[]).await?;
    let (successor, third) =
        (Node::started(&lost.scratch, "successor").await?, Node::started(&lost.scratch, "third").await?);
    let (kvctl, id) = (Kvctl::at(&successor), client_of(lost.address())?.layout().await?.layout.cluster_id);
    lost.put("k", "precious").await?;
    let good = backed_up(&Kvctl::at(&lost), "backups").await?;
    let empty = backed_up(&kvctl, "backups").await?;

    let run = kvctl.fails("restore backups", exit::USAGE, "--cluster ID").await?;
    for line in [format!("cluster {id}: backups/{good} (1 entry)"), format!("backups/{empty} (0 entries)")] {
        assert!(run.stderr.contains(&line), "{run}");
    }
    kvctl.fails("restore backups --cluster 1", exit::NOT_FOUND, &id.to_string()).await?;
    assert_eq!(kvctl.json(&format!("restore backups --cluster {id}")).await?["applied"], 1);
    // Its only backup is still the empty one.
    kvctl.fails("restore backups", exit::USAGE, "--cluster ID").await?;

    // Nothing of the lost cluster's is left in it, so only the receipt can tell.
    successor.put("k", "newer").await?;
    backed_up(&kvctl, "backups").await?;
    Kvctl::at(&third).text("restore backups").await?;
    assert_eq!(third.get("k").await?, Some(json!("newer")));

    // The second loss.
    let fourth = Node::started(&lost.scratch, "fourth").await?;
    fourth.put("probe", 1).await?;
    backed_up(&Kvctl::at(&fourth), "backups").await?;
    kvctl.fails("restore backups --dry-run", exit::USAGE, "--cluster ID").await.map(drop)
}

#[tokio::test]
async fn a_cluster_that_was_restored_without_a_receipt_is_known_by_its_entries() -> Result<()> {
    let lost = Node::alone(&[]).await?;
    let successor = Node::started(&lost.scratch, "successor").await?;
    let kvctl = Kvctl::at(&successor);
    for key in ["a", "c", "z"] {
        lost.put(key, 1).await?;
    }
    backed_up(&Kvctl::at(&lost), "backups").await?;
    kvctl.text("restore backups").await?;
    let receipt =
        files_in(&kvctl.path("backups")).into_iter().find(|file| file.to_string_lossy().contains("/restored-"));
    fs::remove_file(receipt.context("there is no receipt")?)?;
    for key in ["a", "b", "c"] {
        successor.put(key, 2).await?;
    }
    let newest = backed_up(&kvctl, "backups").await?;
    assert_eq!(kvctl.json("restore backups --dry-run").await?["name"], newest);

    let partial = Node::started(&lost.scratch, "partial").await?;
    Kvctl::at(&partial).text("restore backups --prefix a").await?;
    backed_up(&Kvctl::at(&partial), "backups").await?;
    kvctl.fails("restore backups --dry-run", exit::USAGE, "--cluster ID").await.map(drop)
}

#[tokio::test]
async fn an_older_backup_that_cannot_be_read_does_not_keep_the_newest_from_being_restored() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let kvctl = Kvctl::at(&node);
    node.put("k", 1).await?;
    let manifest = kvctl.path(&format!("backups/{}/manifest.json", backed_up(&kvctl, "backups").await?));
    let newest = backed_up(&kvctl, "backups").await?;
    fs::remove_file(&manifest)?;
    std::os::unix::fs::symlink(&manifest, &manifest)?;
    let run = kvctl.run("restore backups").await?;
    assert!(
        run.code == Some(0)
            && String::from_utf8_lossy(&run.stdout).contains(&newest)
            && run.stderr.contains("cannot be read"),
        "{run}"
    );
    Ok(())
}

#[tokio::test]
async fn after_a_delete_a_restore_says_why_it_wrote_nothing_and_overwrite_brings_a_prefix_back() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let kvctl = Kvctl::at(&node);
    for arguments in ["put user/1 Ada --ttl 1h", "put user/2 Grace --raw", "delete user/3", "put other old"] {
        kvctl.text(arguments).await?;
    }
    let expiry = kvctl.json("get user/1").await?["expiresAt"].take();
    backed_up(&kvctl, "backups").await?;
    for arguments in ["delete --prefix user/ --yes", "put user/3 since", "put other new"] {
        kvctl.text(arguments).await?;
    }

    let run = kvctl.run("restore backups").await?;
    assert!(
        run.code == Some(0) && run.stderr.contains("a later write or delete") && run.stderr.contains("--overwrite"),
        "{run}"
    );
    kvctl.text("restore backups --overwrite --prefix user/ --dry-run").await?;
    assert_eq!(node.get("user/1").await?, None);

    let restored = kvctl.json("restore backups --overwrite --prefix user/").await?;
    assert_eq!([&restored["selected"], &restored["applied"]], [3, 2]);
    for (key, value) in [("user/1", "Ada"), ("user/2", "Grace"), ("user/3", "since"), ("other", "new")] {
        assert_eq!(kvctl.text(&format!("get {key}")).await?, value);
    }
    assert_eq!(kvctl.json("get user/1").await?["expiresAt"], expiry);

    kvctl.text("delete other").await?;
    backed_up(&kvctl, "backups").await?;
    let run = kvctl.run("restore backups --overwrite --prefix other").await?;
    assert!(run.stderr.contains("1 key as deleted") && run.stderr.contains("name an older"), "{run}");
    Ok(())
}

#[tokio::test]
async fn a_file_that_is_put_between_two_pages_of_a_backup_or_an_export_is_whole() -> Result<()> {
    let content = noise(1, (2 << 20) + 1);
    for (save, load) in [("backup backups", "restore backups"), ("export all.jsonl", "import all.jsonl")] {
        let source = Node::alone(&[]).await?;
        let (target, direct) = (Node::started(&source.scratch, "target").await?, Kvctl::at(&source));
        // These end the first page between the chunks and the manifests.
        Dataset { prefix: "_files/d/", ..Dataset::new(1500, 1) }.put(&source).await?;
        let (putter, has_put) = (direct.fed(&content), Arc::new(AtomicBool::new(false)));
        let put_before_the_second_page = move |path: String| -> Decision {
            let (putter, is_due) = (putter.clone(), path.contains("after=") && !has_put.swap(true, SeqCst));
            Box::pin(async move {
                if is_due {
                    putter.text("file put").await.map_err(|_| 400u16)?;
                }
                Ok(path)
            })
        };
        let proxy = Proxy::to(&source, put_before_the_second_page).await?;
        direct.via(proxy.address).with("KVCTL_ENDPOINT_ONLY", true).text(save).await?;

        let kvctl = Kvctl::at(&target);
        kvctl.text(load).await?;
        let name = kvctl.json("file list").await?["files"][0]["sha256"].take();
        assert!(kvctl.bytes(&format!("file get {}", name.as_str().context("no file")?)).await? == content, "{save}");
    }
    Ok(())
}

#[tokio::test]
async fn a_restore_names_a_file_whose_chunks_the_backup_lacks() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let kvctl = Kvctl::at(&node);
    kvctl.fed("whole").text("file put").await?;
    let name = kvctl.fed(noise(2, (1 << 20) + 1)).text("file put").await?.trim().to_owned();
    node.delete(&format!("_files/chunks/{name}/0000000000")).await?;
    backed_up(&kvctl, "backups").await?;
    assert_eq!(kvctl.json("restore backups --dry-run").await?["incompleteFiles"], json!([name]));
    assert!(kvctl.run("restore backups").await?.stderr.contains(&format!("lacks chunks of the file {name}")));
    Ok(())
}

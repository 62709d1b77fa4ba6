//! A member returns with a volume that has lost data.

use std::{fs, path::Path};

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use understudy_cluster::api::Consistency;
use understudy_e2e::{Cluster, Dataset, Node, eventually};

use crate::{
    storage::{files, flip_middle_byte, refusal},
    tombstones::{eager, purged_down_to},
};

fn copy_folder(from: &Path, to: &Path) -> Result<()> {
    fs::create_dir(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        if from.is_dir() { copy_folder(&from, &to)? } else { fs::copy(from, to).map(drop)? }
    }
    Ok(())
}

/// Starts `node` and reads from its first moment until it has caught up. It may refuse, but never answer wrongly.
async fn refills_without_a_wrong_answer(cluster: &Cluster, node: &Node, live: Dataset, deleted: Dataset) -> Result<()> {
    node.process.spawn()?;
    let mut wrong = Vec::new();
    eventually("it has caught up", async || {
        for index in 0..10 {
            for (key, right) in [(live.key(index), Some(json!(live.value(index)))), (deleted.key(index), None)] {
                for endpoint in [&node.own_copy(), node] {
                    let found = endpoint.get(&key).await.ok();
                    wrong.extend(found.filter(|found| *found != right).map(|found| (key.clone(), found)));
                }
            }
        }
        let status = node.status().await?;
        ensure!(status.caught_up, "{status:?}");
        Ok(())
    })
    .await?;
    assert_eq!(wrong, []);

    node.post::<Value>("/admin/repair", json!({})).await?;
    assert_eq!(node.status().await?.keys, live.keys as u64);
    node.put("new", 1).await?;
    for node in cluster.nodes() {
        node.comes_to_hold("new", Some(json!(1))).await?;
        live.verify(node).await?;
        deleted.verify_absent(node).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_member_with_an_older_copy_of_its_volume_hides_no_key_and_revives_none() -> Result<()> {
    let cluster = eager(3).start().await?;
    let [first, second, restored] = cluster.first();
    let (live, deleted) = (Dataset::new(300, 1000), Dataset { prefix: "deleted/", ..Dataset::new(50, 10) });
    deleted.put(&restored.at(Consistency::All)).await?;
    restored.process.kill();
    let backup = cluster.scratch.path("backup");
    copy_folder(&restored.data_dir, &backup)?;
    restored.start_ready().await?;

    deleted.delete(&first).await?;
    live.put(&restored.at(Consistency::All)).await?;
    purged_down_to(&[&first, &second, &restored], 300).await?;
    restored.wipe()?;
    fs::rename(backup, &restored.data_dir)?;
    refills_without_a_wrong_answer(&cluster, &restored, live, deleted).await
}

#[tokio::test]
async fn a_member_whose_damaged_volume_is_emptied_as_it_advises_hides_no_key() -> Result<()> {
    let cluster = Cluster::of(3).start().await?;
    let [_, _, damaged] = cluster.first();
    let (live, deleted) = (Dataset::new(300, 1000), Dataset { prefix: "deleted/", ..Dataset::new(50, 10) });
    let everywhere = damaged.at(Consistency::All);
    live.put(&everywhere).await?;
    deleted.put(&everywhere).await?;
    deleted.delete(&everywhere).await?;
    damaged.process.kill();
    flip_middle_byte(&files(&damaged, "log-")[0])?;
    assert!(refusal(&damaged).await?.contains("move the data directory aside"));

    damaged.wipe()?;
    refills_without_a_wrong_answer(&cluster, &damaged, live, deleted).await
}

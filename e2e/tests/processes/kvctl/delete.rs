//! `kvctl delete --prefix`.

use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use tokio::{io::AsyncWriteExt, process::Command};
use understudy_e2e::{
    Dataset, Node,
    process::{command, program},
};

use super::{Kvctl, exit};

#[tokio::test]
async fn a_prefix_is_deleted_only_when_that_is_confirmed_and_nothing_beside_it() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let (kvctl, data) = (Kvctl::at(&node), Dataset::new(1200, 1));
    data.put(&node).await?;
    node.put("data", "beside the prefix").await?;

    let shown = kvctl.text("delete --prefix data/ --dry-run").await?;
    assert!(
        shown.starts_with("data/00000000\n") && shown.ends_with("Would delete 1200 keys with the prefix \"data/\"\n"),
        "{shown}"
    );
    kvctl.fed("y\n").fails("delete --prefix data/", exit::USAGE, "add --yes").await?;
    kvctl.fails("delete --prefix= --yes", exit::USAGE, "--prefix").await?;
    kvctl.fails("delete data --dry-run", exit::USAGE, "--dry-run").await?;
    assert_eq!(node.status().await?.keys, 1201);

    let deleted = kvctl.json("delete --prefix data/ --yes").await?;
    assert_eq!(deleted, json!({"prefix": "data/", "keys": 1200, "deleted": 1200}));
    assert_eq!(node.list("", 10).await?, ["data"]);
    Ok(())
}

#[tokio::test]
async fn on_a_terminal_it_asks_and_shows_its_progress() -> Result<()> {
    let node = Node::alone(&[]).await?;
    Dataset::new(3, 1).put(&node).await?;
    let line = format!("'{}' --endpoint {} delete --prefix data/", program("kvctl")?.display(), node.address());
    for (answer, said, left) in [("\n", "nothing was deleted", 3), ("y\n", "Deleting", 0)] {
        let mut script = Command::from(command("script".as_ref())?);
        script.args(["--quiet", "--command", &line, "/dev/null"]).env("TERM", "xterm").env_remove("NO_COLOR");
        let mut script = script.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let mut keyboard = script.stdin.take().context("no standard input")?;
        keyboard.write_all(answer.as_bytes()).await?;
        let screen = String::from_utf8(script.wait_with_output().await?.stdout)?;
        ensure!(screen.contains("Delete 3 keys with the prefix") && screen.contains(said), "{screen}");
        assert_eq!(node.status().await?.keys, left);
    }
    Ok(())
}

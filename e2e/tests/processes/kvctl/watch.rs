//! `watch`.

use std::fs;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use understudy_e2e::{
    Node, eventually,
    process::{Process, program},
};

use super::{Kvctl, exit};

fn watch(node: &Node, name: &str, arguments: &[&str]) -> Result<Process> {
    let process = Process::new(program("kvctl")?, ["watch"].iter().chain(arguments), node.scratch.log(name));
    process.set("KVCTL_ENDPOINT", node.address()).spawn()?;
    Ok(process)
}

async fn prints(process: &Process, words: &str) -> Result<String> {
    eventually(&format!("kvctl prints {words:?}"), async || {
        let printed = process.log();
        ensure!(printed.contains(words), "{printed}");
        Ok(printed)
    })
    .await
}

#[tokio::test]
async fn it_prints_a_line_for_each_event_and_outlasts_a_restart() -> Result<()> {
    let node = Node::alone(&[]).await?;
    node.put("a/1", json!({"n": 1})).await?;
    let (text, json) = (watch(&node, "text", &["a/"])?, watch(&node, "json", &["a/", "--output", "json"])?);
    assert_eq!(prints(&text, "ready").await?, "put\ta/1\t{\"n\":1}\nready\n");
    prints(&json, "ready").await?;
    node.put("a/two\nlines", "\u{9b}\t").await?;
    prints(&text, "put\t\"a/two\\nlines\"\t\"\\u009b\\t\"\n").await?;

    node.start_ready().await?;
    node.delete("a/1").await?;
    prints(&text, "delete\ta/1\n").await?;
    let lines = prints(&json, r#""expired":false"#)
        .await?
        .lines()
        .map(serde_json::from_str)
        .collect::<Result<Vec<Value>, _>>()?;
    assert_eq!((&lines[0]["event"], &lines[0]["value"]), (&json!("put"), &json!({"n": 1})));

    let id = lines[1]["id"].as_str().context("no id")?;
    prints(&watch(&node, "resumed", &["a/", "--after", id])?, "delete\ta/1\n").await?;
    Kvctl::at(&node).fails(&format!("watch b/ --after {id}"), exit::BAD_DATA, "another prefix").await.map(drop)
}

#[tokio::test]
async fn it_runs_a_command_for_each_change_and_goes_on_when_that_fails() -> Result<()> {
    let node = Node::alone(&[]).await?;
    node.put("$(k)", "first").await?;
    let script = r#"echo "$UNDERSTUDY_EVENT $UNDERSTUDY_KEY ${#UNDERSTUDY_VERSION} $(cat)" >>"$0"; exit 3"#;
    let notes = node.scratch.path("notes");
    let process = watch(&node, "command", &["--key", "$(k)", "--", "sh", "-c", script, &notes.to_string_lossy()])?;
    prints(&process, "for put $(k), the command ended in exit status: 3").await?;
    node.delete("$(k)").await?;
    prints(&process, "for delete").await?;
    assert_eq!(fs::read_to_string(notes)?, "put $(k) 30 first\ndelete $(k) 0 \n");

    node.put("k", 1).await?;
    Kvctl::at(&node).fails("watch -- ./missing", exit::USAGE, "cannot run ./missing").await.map(drop)
}

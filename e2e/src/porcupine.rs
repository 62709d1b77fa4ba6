//! Gives a history to Porcupine, a checker of linearizability that this project did not write.

use std::{fs, process::Stdio};

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use tokio::process::Command;
use understudy_cluster::api::Condition;

use crate::{
    history::register::{Action, Answer, Operation},
    process::{command, install},
    scratch::Scratch,
};

const REJECTED: i32 = 3;

/// The keys whose histories are not linearizable. Without `with_versions`, only the values are judged.
///
/// The history stays beside the logs, in the form that `e2e/porcupine` reads.
pub async fn rejected_keys(history: &[Operation], with_versions: bool, scratch: &Scratch) -> Result<Vec<String>> {
    let path = scratch.logs().join("linearizable-history.json");
    fs::write(&path, Value::from_iter(history.iter().map(|it| describe(it, with_versions))).to_string())?;
    let mut checker = Command::from(command(&install("porcupine/install", &[]).await?)?);
    let checker = checker.stdin(fs::File::open(&path)?).stdout(Stdio::piped()).stderr(Stdio::piped());
    let output = checker.spawn()?.wait_with_output().await?;
    ensure!(matches!(output.status.code(), Some(0 | REJECTED)), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?.lines().map(String::from).collect())
}

fn describe(Operation { key, condition, action, began, ended, answer }: &Operation, with_versions: bool) -> Value {
    let (action, argument) = match *action {
        Action::Get => ("get", 0),
        Action::Put { value, .. } => ("put", value),
        Action::Delete => ("delete", 0),
        Action::Increment => ("increment", 1),
    };
    let condition = condition.map(|condition| match condition {
        Condition::Version(version) => version.to_string(),
        Condition::Present => "present".into(),
        Condition::Absent => "absent".into(),
    });
    let (answer, version, value) = match *answer {
        Answer::Unknown => ("unknown", None, None),
        Answer::Written { version, sum } => ("written", Some(version), sum),
        Answer::Saw { version, value } => ("saw", Some(version), value),
        Answer::SawNothing => ("nothing", None, None),
    };
    json!({
        "key": key, "action": action, "argument": argument, "condition": condition,
        "answer": answer, "version": version.filter(|_| with_versions), "value": value,
        "began": began.as_micros() as u64, "ended": ended.as_micros() as u64,
    })
}

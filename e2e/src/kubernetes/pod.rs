//! A pod as it was when it was read.

use std::{env, fs};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal};
use serde_json::Value;

use super::{items, run, text};
use crate::process::send_signal;

#[derive(Clone)]
pub struct Pod {
    pub name: String,
    pub uid: String,
    pub address: String,
    pub node: String,
    pub restarts: u64,
    pub terminating: bool,
    /// And not terminating.
    pub ready: bool,
    pub json: Value,
}

impl From<Value> for Pod {
    fn from(json: Value) -> Self {
        let (metadata, status) = (&json["metadata"], &json["status"]);
        let terminating = !metadata["deletionTimestamp"].is_null();
        let ready = items(&status["conditions"]).iter().any(|it| it["type"] == "Ready" && it["status"] == "True");
        Self {
            name: text(&metadata["name"]).into(),
            uid: text(&metadata["uid"]).into(),
            address: text(&status["podIP"]).into(),
            node: text(&json["spec"]["nodeName"]).into(),
            restarts: status["containerStatuses"][0]["restartCount"].as_u64().unwrap_or_default(),
            terminating,
            ready: ready && !terminating,
            json,
        }
    }
}

impl Pod {
    pub fn label(&self, name: &str) -> &str {
        text(&self.json["metadata"]["labels"][name])
    }

    pub fn annotation(&self, name: &str) -> &str {
        text(&self.json["metadata"]["annotations"][name])
    }

    pub fn container(&self) -> &Value {
        &self.json["spec"]["containers"][0]
    }

    /// The process of its container, which only the sandbox runs on this machine.
    pub fn pid(&self) -> Result<Pid> {
        ensure!(env::var_os("UNDERSTUDY_SANDBOX").is_some(), "this needs the sandbox cluster");
        let id = text(&self.json["status"]["containerStatuses"][0]["containerID"]);
        let (_, id) = id.split_once("://").with_context(|| format!("{} has no container", self.name))?;
        let pids = fs::read_dir("/proc")?.flatten().filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        let mut inside = pids.filter(|pid: &i32| {
            fs::read_to_string(format!("/proc/{pid}/cgroup")).is_ok_and(|groups| groups.contains(id))
        });
        inside.next().and_then(Pid::from_raw).with_context(|| format!("{} has no process", self.name))
    }

    /// Runs `ip` in its network namespace.
    pub async fn ip(&self, command: &str) -> Result<()> {
        let line = format!("--target {} --net ip {command}", self.pid()?);
        run("nsenter", &Vec::from_iter(line.split(' ')), "").await.map(drop)
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        send_signal(self.pid()?, signal)
    }
}

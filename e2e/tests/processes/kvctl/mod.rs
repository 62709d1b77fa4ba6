//! `kvctl` and the client library, against real nodes.

mod backup;
mod bench;
mod cluster;
mod credentials;
mod delete;
mod expiry;
mod files;
mod import;
mod keys;
mod linearizable;
mod proxy;
mod restore;
mod routing;
mod s3;
mod security;
mod supervision;
mod tap;
mod watch;

use std::{fmt, path::PathBuf, process::Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tokio::{io::AsyncWriteExt, process::Command, time::timeout};
use understudy_client::Client;
use understudy_e2e::{
    Node,
    process::{command, program},
    wait::PATIENCE,
};

/// The exit codes that the manual promises.
mod exit {
    pub const OTHER: i32 = 1;
    pub const USAGE: i32 = 2;
    pub const NOT_FOUND: i32 = 3;
    pub const UNAVAILABLE: i32 = 4;
    pub const OUTCOME_UNKNOWN: i32 = 5;
    pub const DENIED: i32 = 6;
    pub const BAD_DATA: i32 = 7;
    pub const CONDITION_FAILED: i32 = 8;
    pub const LOCK_LOST: i32 = 9;
}

/// Runs `kvctl` in a node's scratch folder, with no variables but the ones given here.
#[derive(Clone)]
struct Kvctl {
    folder: PathBuf,
    variables: Vec<(String, String)>,
    input: Vec<u8>,
}

struct Run {
    arguments: String,
    code: Option<i32>,
    stdout: Vec<u8>,
    stderr: String,
}

impl Kvctl {
    fn at(node: &Node) -> Self {
        let kvctl = Self { folder: node.scratch.path(""), variables: Vec::new(), input: Vec::new() };
        kvctl.via(node.address()).with("KVCTL_TIMEOUT", PATIENCE.as_secs())
    }

    fn via(&self, endpoint: impl ToString) -> Self {
        self.with("KVCTL_ENDPOINT", endpoint)
    }

    fn with(&self, name: &str, value: impl ToString) -> Self {
        let mut kvctl = self.clone();
        kvctl.variables.push((name.into(), value.to_string()));
        kvctl
    }

    fn fed(&self, input: impl AsRef<[u8]>) -> Self {
        Self { input: input.as_ref().into(), ..self.clone() }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    /// `arguments` are separated by single spaces.
    async fn run(&self, arguments: &str) -> Result<Run> {
        let mut command = Command::from(command(&program("kvctl")?)?);
        command.args(arguments.split(' ')).current_dir(&self.folder).env_clear().envs(self.variables.clone());
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true).spawn()?;
        let mut stdin = child.stdin.take().context("no standard input")?;
        // It may rightly end without reading it all.
        let feeding = async move { stdin.write_all(&self.input).await.ok() };
        let (_, output) = tokio::join!(feeding, timeout(PATIENCE, child.wait_with_output()));
        let output = output.with_context(|| format!("kvctl {arguments} did not end"))??;
        let stderr = String::from_utf8_lossy(&output.stderr).into();
        Ok(Run { arguments: arguments.into(), code: output.status.code(), stdout: output.stdout, stderr })
    }

    async fn bytes(&self, arguments: &str) -> Result<Vec<u8>> {
        let run = self.run(arguments).await?;
        ensure!(run.code == Some(0), "{run}");
        Ok(run.stdout)
    }

    async fn text(&self, arguments: &str) -> Result<String> {
        Ok(String::from_utf8(self.bytes(arguments).await?)?)
    }

    async fn json(&self, arguments: &str) -> Result<Value> {
        let text = self.text(&format!("{arguments} --output json")).await?;
        serde_json::from_str(&text).with_context(|| format!("kvctl {arguments} printed {text}"))
    }

    /// A run that must end with `code`, and say `words`.
    async fn fails(&self, arguments: &str, code: i32, words: &str) -> Result<Run> {
        let run = self.run(arguments).await?;
        ensure!(run.code == Some(code) && run.stderr.contains(words), "expected {code} and {words:?}, but {run}");
        Ok(run)
    }
}

impl fmt::Display for Run {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { arguments, code, stdout, stderr } = self;
        let stdout = String::from_utf8_lossy(&stdout[..stdout.len().min(1000)]);
        write!(formatter, "kvctl {arguments} ended with {code:?}\nstdout: {stdout}\nstderr: {stderr}")
    }
}

fn client_of(endpoint: impl ToString) -> Result<Client> {
    Ok(Client::builder().endpoint(endpoint.to_string()).timeout(PATIENCE).build()?)
}

/// Seeded, and neither compressible nor UTF-8.
fn noise(seed: u64, bytes: usize) -> Vec<u8> {
    let mut data = vec![0; bytes];
    fastrand::Rng::with_seed(seed).fill(&mut data);
    data
}

//! Runs `kubectl`.

use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tokio::process::Command;

#[derive(clap::Args)]
pub struct Kubectl {
    /// The KvCluster's namespace [default: the context's]
    #[arg(short, long, env = "KVCTL_NAMESPACE")]
    namespace: Option<String>,
    /// The kubeconfig context [default: the current one]
    #[arg(long, env = "KVCTL_CONTEXT")]
    context: Option<String>,
    /// The kubeconfig file [default: kubectl's, which KUBECONFIG sets]
    #[arg(long, value_name = "FILE")]
    kubeconfig: Option<String>,
}

impl Kubectl {
    pub fn flags(&self) -> Vec<String> {
        let flags = [("namespace", &self.namespace), ("context", &self.context), ("kubeconfig", &self.kubeconfig)];
        flags.into_iter().filter_map(|(name, value)| Some(format!("--{name}={}", value.as_ref()?))).collect()
    }

    /// It gets no input, which is `kvctl`'s to read.
    pub fn command(&self) -> Command {
        let mut command = Command::new("kubectl");
        command.args(self.flags()).stdin(Stdio::null()).stdout(Stdio::piped()).kill_on_drop(true);
        command
    }

    /// kubectl's own complaints go straight to the user, and so does a prompt to log in.
    pub async fn get(&self, what: &[&str]) -> Result<Value> {
        let child = self.command().args(["get", "--output=json"]).args(what).spawn().context("cannot run kubectl")?;
        let output = child.wait_with_output().await?;
        ensure!(output.status.success(), "`kubectl get {}` failed", what.join(" "));
        serde_json::from_slice(&output.stdout).context("kubectl did not print JSON")
    }
}

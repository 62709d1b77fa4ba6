//! Understudy on a Kubernetes cluster: the sandbox, or the one whose context `UNDERSTUDY_CONTEXT` names.
//!
//! What a user would do goes through `kubectl` and `helm`. Polling goes through one `kubectl proxy`, which is cheaper.

mod fault;
mod install;
mod pod;
mod prometheus;
mod soak;
mod store;
mod tunnel;

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Stdio,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
pub use fault::Fault;
pub use install::{IMAGE, Operator, ZOOKEEPER_IMAGE};
pub use pod::Pod;
pub use prometheus::Prometheus;
use serde_json::Value;
pub use soak::{Outcome, Soak};
pub use store::Store;
use tokio::{io::AsyncWriteExt, process::Command, sync::OnceCell, time::timeout};
use tunnel::Tunnel;

use crate::{
    Endpoint,
    http::escape,
    port::Port,
    process::{Process, command},
    scratch::Scratch,
};

/// Long enough for images to be pulled and volumes to be provisioned.
pub const PATIENCE: Duration = Duration::from_secs(240);

pub struct Kube {
    pub scratch: Arc<Scratch>,
    /// The API server, with the user's rights.
    pub api: Endpoint,
    context: Option<String>,
    tunnel: OnceCell<Tunnel>,
    _proxy: Process,
}

pub fn in_checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// With an IPv6 address in brackets.
pub fn host_and_port(host: &str, port: u16) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

/// The elements of a JSON array, or none.
pub fn items(array: &Value) -> &[Value] {
    array.as_array().map_or(&[], Vec::as_slice)
}

/// A JSON string, or the empty one.
pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// Runs a program in the checkout to its end, and returns what it printed. A failure carries its complaint.
pub async fn run(program: &str, arguments: &[&str], input: &str) -> Result<String> {
    let described = format!("{program} {}", arguments.join(" "));
    let mut command = Command::from(command(program.as_ref())?);
    command.args(arguments).current_dir(in_checkout("")).kill_on_drop(true);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().with_context(|| format!("starting {program}"))?;
    child.stdin.take().context("it has no input")?.write_all(input.as_bytes()).await?;
    let output = timeout(2 * PATIENCE, child.wait_with_output()).await.with_context(|| described.clone())??;
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    ensure!(output.status.success(), "`{described}` ended in {}:\n{stdout}{stderr}", output.status);
    Ok(stdout)
}

/// Runs `e2e/sandbox/sandbox`, if that is the cluster in use.
pub async fn sandbox(arguments: &[&str]) -> Result<String> {
    run(&env::var("UNDERSTUDY_SANDBOX").context("this needs the sandbox cluster")?, arguments, "").await
}

impl Kube {
    /// Never falls back on the current context, which may be a cluster that matters.
    pub async fn connect(scratch: Arc<Scratch>) -> Result<Arc<Self>> {
        let context = env::var("UNDERSTUDY_CONTEXT").ok().filter(|name| !name.is_empty());
        ensure!(
            context.is_some() || env::var_os("UNDERSTUDY_SANDBOX").is_some(),
            "run this under `e2e/sandbox/sandbox exec`, or name a kubectl context in UNDERSTUDY_CONTEXT"
        );
        let port = Port::reserve()?;
        let api = Endpoint::new(&port);
        let proxy = Process::new("kubectl".into(), ["proxy"], scratch.log("kubectl-proxy"));
        proxy.set("--port", port.address().port());
        if let Some(context) = &context {
            proxy.set("--context", context);
        }
        proxy.spawn_until(async || api.fetch::<Value>("/version").await.map(drop)).await?;
        Ok(Arc::new(Self { scratch, api, context, tunnel: OnceCell::new(), _proxy: proxy }))
    }

    /// `line` is split at its spaces.
    pub async fn kubectl(&self, line: &str) -> Result<String> {
        self.tool("kubectl", "--context", line, "").await
    }

    pub async fn kubectl_with(&self, line: &str, input: &str) -> Result<String> {
        self.tool("kubectl", "--context", line, input).await
    }

    pub async fn helm(&self, line: &str) -> Result<String> {
        self.tool("helm", "--kube-context", line, "").await
    }

    async fn tool(&self, program: &str, context_flag: &str, line: &str, input: &str) -> Result<String> {
        let context = self.context.iter().flat_map(|name| [context_flag, name]);
        run(program, &context.chain(line.split_whitespace()).collect::<Vec<_>>(), input).await
    }

    pub async fn apply(&self, namespace: &str, object: &Value) -> Result<()> {
        self.kubectl_with(&format!("apply --namespace {namespace} --filename -"), &object.to_string()).await.map(drop)
    }

    /// `object` is `plural/name`. An empty namespace is for objects that have none.
    pub async fn get(&self, namespace: &str, object: &str) -> Result<Value> {
        self.api.fetch(&path(namespace, object)).await
    }

    pub async fn exists(&self, namespace: &str, object: &str) -> Result<bool> {
        let reply = self.api.send("GET", &path(namespace, object), "").await?;
        if reply.status == 404 { Ok(false) } else { reply.expect(200).map(|_| true) }
    }

    pub async fn list(&self, namespace: &str, plural: &str, selector: &str) -> Result<Vec<Value>> {
        let list = self.get(namespace, &format!("{plural}?labelSelector={}", escape(selector))).await?;
        Ok(items(&list["items"]).to_vec())
    }

    pub async fn pods(&self, namespace: &str, selector: &str) -> Result<Vec<Pod>> {
        Ok(self.list(namespace, "pods", selector).await?.into_iter().map(Pod::from).collect())
    }

    /// A merge patch.
    pub async fn patch(&self, namespace: &str, object: &str, change: Value) -> Result<Value> {
        let api = self.api.with_header("content-type", "application/merge-patch+json");
        api.send("PATCH", &path(namespace, object), change.to_string()).await?.ok()
    }

    /// Does not wait for the object to go.
    pub async fn delete(&self, namespace: &str, object: &str) -> Result<()> {
        let reply = self.api.send("DELETE", &path(namespace, object), "").await?;
        ensure!(matches!(reply.status, 200 | 202 | 404), "{reply}");
        Ok(())
    }

    /// Puts what the namespaces hold, and their pods' logs, beside this run's own logs.
    pub async fn save_state(&self, namespaces: &[&str]) -> Result<()> {
        for namespace in namespaces {
            let described = self.kubectl(&format!("describe kvclusters,pods,jobs --namespace {namespace}")).await?;
            fs::write(self.scratch.log(namespace), described)?;
            for pod in self.pods(namespace, "").await? {
                let log =
                    self.api.send("GET", &format!("/api/v1/namespaces/{namespace}/pods/{}/log", pod.name), "").await?;
                fs::write(self.scratch.log(&format!("{namespace}.{}", pod.name)), log.body)?;
            }
        }
        Ok(())
    }

    /// Whether each connection to a pod or a Service costs a `kubectl exec`.
    pub fn is_tunnelled(&self) -> bool {
        self.context.is_some()
    }

    /// An address that leads from here to `host:port` on the cluster's network. The sandbox is entered instead.
    pub async fn reach(&self, host: &str, port: u16) -> Result<String> {
        match &self.context {
            None => Ok(host_and_port(host, port)),
            Some(context) => self.tunnel.get_or_try_init(|| Tunnel::open(self, context)).await?.to(host, port).await,
        }
    }
}

fn path(namespace: &str, object: &str) -> String {
    let group = match object.split(['/', '?']).next().unwrap_or_default() {
        "kvclusters" => "apis/understudy.dev/v1alpha1",
        "statefulsets" | "deployments" => "apis/apps/v1",
        "cronjobs" | "jobs" => "apis/batch/v1",
        "customresourcedefinitions" => "apis/apiextensions.k8s.io/v1",
        "leases" => "apis/coordination.k8s.io/v1",
        "networkpolicies" => "apis/networking.k8s.io/v1",
        "poddisruptionbudgets" => "apis/policy/v1",
        "storageclasses" => "apis/storage.k8s.io/v1",
        _ => "api/v1",
    };
    if namespace.is_empty() {
        format!("/{group}/{object}")
    } else {
        format!("/{group}/namespaces/{namespace}/{object}")
    }
}

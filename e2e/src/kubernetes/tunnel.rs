//! A way onto the network of a cluster that runs elsewhere.
//!
//! `kubectl port-forward` stays with one pod of a Service, and ends all its connections when one of them is reset. So
//! each connection gets a `kubectl exec` of its own in a relay pod, which connects onward as any client there would.

use std::{collections::HashMap, net::SocketAddr, process::Stdio};

use anyhow::{Context, Result};
use serde_json::json;
use tokio::{
    io::copy,
    net::{TcpListener, TcpStream},
    process::Command,
    sync::Mutex,
    task::JoinSet,
};

use super::{Kube, Operator, install::ZOOKEEPER_IMAGE};
use crate::process::command;

/// Copies both ways between its standard streams and the host `$0` at port `$1`, and exits when either side closes.
/// BusyBox's usual `nc` would keep running after the server has closed, and its `cat` can block the output pipe.
/// It must stay one line: between lines, bash forgets the jobs that have ended, and `wait -n` would miss them.
const RELAY: &str =
    r#"exec 3<>"/dev/tcp/$0/$1" || exit; dd bs=65536 <&0 >&3 & dd bs=65536 <&3 & wait -n; kill $(jobs -p); wait"#;

pub struct Tunnel {
    context: String,
    /// The local address for each target, and the tasks that serve them.
    entrances: Mutex<(HashMap<String, SocketAddr>, JoinSet<()>)>,
}

impl Tunnel {
    pub async fn open(kube: &Kube, context: &str) -> Result<Self> {
        let namespace = Operator::NAMESPACE;
        // Network policies admit these labels to ZooKeeper.
        let labels = json!({"app.kubernetes.io/name": "understudy", "app.kubernetes.io/component": "operator"});
        // The cluster needs this image anyway, and it has bash.
        let container = json!({"name": "relay", "image": ZOOKEEPER_IMAGE, "command": ["sleep", "86400"]});
        let mut pod = Operator::plain_pod(container);
        (pod["apiVersion"], pod["kind"]) = ("v1".into(), "Pod".into());
        pod["metadata"] = json!({"name": "relay", "labels": labels});
        pod["spec"]["terminationGracePeriodSeconds"] = 0.into();
        kube.apply(namespace, &pod).await?;
        kube.kubectl(&format!("wait --namespace {namespace} pod/relay --for=condition=Ready --timeout=4m")).await?;
        Ok(Self { context: context.into(), entrances: Mutex::default() })
    }

    pub async fn to(&self, host: &str, port: u16) -> Result<String> {
        let target = format!("{host}:{port}");
        let (addresses, tasks) = &mut *self.entrances.lock().await;
        if !addresses.contains_key(&target) {
            let listener = TcpListener::bind("127.0.0.1:0").await?;
            addresses.insert(target.clone(), listener.local_addr()?);
            let exec =
                ["exec", "--stdin", "--context", &self.context, "--namespace", Operator::NAMESPACE, "relay", "--"];
            let relay = exec.into_iter().chain(["bash", "-c", RELAY, host]);
            let arguments = relay.map(String::from).chain([port.to_string()]).collect();
            tasks.spawn(serve(listener, arguments));
        }
        Ok(addresses[&target].to_string())
    }
}

async fn serve(listener: TcpListener, arguments: Vec<String>) {
    while let Ok((near, _)) = listener.accept().await {
        tokio::spawn(carry(near, arguments.clone()));
    }
}

async fn carry(mut near: TcpStream, arguments: Vec<String>) -> Result<()> {
    let mut kubectl = Command::from(command("kubectl".as_ref())?);
    kubectl.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut far = kubectl.kill_on_drop(true).spawn()?;
    let (mut to_far, mut from_far) = far.stdin.take().zip(far.stdout.take()).context("kubectl has no pipes")?;
    let (mut from_near, mut to_near) = near.split();
    // Closing its input ends the relay in the pod.
    let outward = async move { copy(&mut from_near, &mut to_far).await };
    tokio::select! {
        ended = copy(&mut from_far, &mut to_near) => ended?,
        Err(error) = outward => return Err(error.into()),
    };
    Ok(())
}

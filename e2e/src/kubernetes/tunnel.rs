//! A way onto the network of a cluster that runs elsewhere.
//!
//! `kubectl port-forward` to a Service picks one pod and stays with it. So the forward ends at a relay pod, which
//! connects onward as any client in the cluster would.

use std::{collections::HashMap, net::SocketAddr};

use anyhow::Result;
use serde_json::json;
use tokio::{
    io::{AsyncWriteExt, copy_bidirectional},
    net::{TcpListener, TcpStream},
    sync::Mutex,
    task::JoinSet,
};

use super::{Kube, Operator};
use crate::{port::Port, process::Process};

const RELAY_PORT: u16 = 9000;

pub struct Tunnel {
    port: Port,
    /// The local address for each target, and the tasks that serve them.
    entrances: Mutex<(HashMap<String, SocketAddr>, JoinSet<()>)>,
    _forward: Process,
}

impl Tunnel {
    pub async fn open(kube: &Kube, context: &str) -> Result<Self> {
        let namespace = Operator::NAMESPACE;
        let listen = format!("exec nc -ll -p {RELAY_PORT} -e sh -c 'read -r host port && exec nc $host $port'");
        // Network policies admit these labels to ZooKeeper.
        let labels = json!({"app.kubernetes.io/name": "understudy", "app.kubernetes.io/component": "operator"});
        let mut pod =
            Operator::plain_pod(json!({"name": "relay", "image": "busybox:1", "command": ["sh", "-c", listen]}));
        (pod["apiVersion"], pod["kind"]) = ("v1".into(), "Pod".into());
        pod["metadata"] = json!({"name": "relay", "labels": labels});
        kube.apply(namespace, &pod).await?;
        kube.kubectl(&format!("wait --namespace {namespace} pod/relay --for=condition=Ready --timeout=4m")).await?;

        let port = Port::reserve()?;
        let ports = format!("{}:{RELAY_PORT}", port.address().port());
        let arguments = ["port-forward", "--context", context, "--namespace", namespace, "pod/relay", &ports];
        let forward = Process::new("kubectl".into(), arguments, kube.scratch.log("kubectl-port-forward"));
        forward.spawn_until(async || Ok(TcpStream::connect(port.address()).await.map(drop)?)).await?;
        Ok(Self { port, entrances: Mutex::default(), _forward: forward })
    }

    pub async fn to(&self, host: &str, port: u16) -> Result<String> {
        let target = format!("{host} {port}\n");
        let (addresses, tasks) = &mut *self.entrances.lock().await;
        if !addresses.contains_key(&target) {
            let listener = TcpListener::bind("127.0.0.1:0").await?;
            addresses.insert(target.clone(), listener.local_addr()?);
            tasks.spawn(serve(listener, self.port.address(), target.clone()));
        }
        Ok(addresses[&target].to_string())
    }
}

async fn serve(listener: TcpListener, relay: SocketAddr, target: String) {
    while let Ok((mut near, _)) = listener.accept().await {
        let target = target.clone();
        tokio::spawn(async move {
            let mut far = TcpStream::connect(relay).await?;
            far.set_nodelay(true)?;
            far.write_all(target.as_bytes()).await?;
            copy_bidirectional(&mut near, &mut far).await
        });
    }
}

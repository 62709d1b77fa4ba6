//! A `kubectl port-forward` to one member, which ends when this is dropped.

use std::{net::SocketAddr, process::Stdio, time::Duration};

use anyhow::{Context, Result, bail};
use tokio::{
    io::{self, AsyncBufReadExt, AsyncReadExt, BufReader},
    process::Child,
    time::timeout,
};

use crate::cluster::Cluster;

const CLIENT_PORT: u16 = 8080;
const OPEN_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_COMPLAINT_BYTES: u64 = 4096;

pub struct Forward {
    pub pod: String,
    pub port: u16,
    pub url: String,
    child: Child,
}

impl Forward {
    /// Without a `port`, a free one is taken.
    pub async fn open(cluster: &Cluster<'_>, port: Option<u16>) -> Result<Self> {
        let pod = cluster.best_pod().await?;
        let ports = format!("{}:{CLIENT_PORT}", port.map(|port| port.to_string()).unwrap_or_default());
        let mut command = cluster.kubectl.command();
        command.args(["port-forward", "--address=127.0.0.1", &format!("pods/{pod}"), &ports]).stderr(Stdio::piped());
        let mut child = command.spawn().context("cannot run kubectl")?;
        let (stdout, mut stderr) = child.stdout.take().zip(child.stderr.take()).context("kubectl has no output")?;

        let (mut stdout, mut line) = (BufReader::new(stdout), String::new());
        timeout(OPEN_TIMEOUT, stdout.read_line(&mut line)).await.context("kubectl port-forward did not start")??;
        // "Forwarding from 127.0.0.1:40123 -> 8080"
        let Some(address) = line.split(' ').find_map(|word| word.parse::<SocketAddr>().ok()) else {
            child.kill().await.ok();
            stderr.take(MAX_COMPLAINT_BYTES).read_to_string(&mut line).await.ok();
            bail!("cannot forward a port to {pod}: {}", line.trim());
        };
        // It prints for each connection, and would stall on a full pipe.
        tokio::spawn(async move { io::copy(&mut stdout, &mut io::sink()).await });
        tokio::spawn(async move { io::copy(&mut stderr, &mut io::sink()).await });
        Ok(Self { pod, port: address.port(), url: format!("{}://{address}", cluster.scheme()), child })
    }

    pub async fn ended(&mut self) {
        self.child.wait().await.ok();
    }
}

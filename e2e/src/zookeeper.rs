//! Real ZooKeeper servers.

use std::{
    fmt::Display,
    fs,
    ops::Deref,
    sync::{Arc, Weak},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    sync::Mutex,
    time::timeout,
};
use understudy_cluster::zookeeper::{Config, Ensemble, Session};

use crate::{
    eventually,
    port::Port,
    process::{Process, install},
    scratch::Scratch,
};

const JVM: [&str; 4] = ["-Xmx128m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData"];

/// The short tick lets sessions expire on time. Only processes are killed here, so nothing needs to be synced.
const SETTINGS: &str = "tickTime=200
initLimit=100
syncLimit=25
maxSessionTimeout=120000
maxClientCnxns=0
forceSync=no
preAllocSize=1024
admin.enableServer=false
";

/// One server or an ensemble. It dereferences to its first server.
pub struct ZooKeeper {
    servers: Vec<Server>,
    _quorum_ports: Vec<[Port; 2]>,
}

pub struct Server {
    process: Process,
    port: Port,
    name: String,
    scratch: Arc<Scratch>,
}

impl ZooKeeper {
    /// One server for all the tests that run at the same time, none of which may stop it.
    pub async fn shared() -> Result<Arc<Self>> {
        static SHARED: Mutex<Weak<ZooKeeper>> = Mutex::const_new(Weak::new());
        let mut shared = SHARED.lock().await;
        if let Some(running) = shared.upgrade() {
            return Ok(running);
        }
        let started = Self::at(Scratch::named("shared-zookeeper")?, vec![Port::reserve()?]).await?;
        *shared = Arc::downgrade(&started);
        Ok(started)
    }

    /// A server on each port. Installs ZooKeeper first if it is missing.
    pub async fn at(scratch: Arc<Scratch>, ports: Vec<Port>) -> Result<Arc<Self>> {
        let class_path = format!("{}/lib/*", install("zookeeper/install", &[]).await?.display());
        let voters = if ports.len() > 1 { ports.len() } else { 0 };
        let quorum_ports = (0..voters).map(|_| Ok([Port::reserve()?, Port::reserve()?])).collect::<Result<Vec<_>>>()?;
        let voter = |([quorum, election], id): (&[Port; 2], u8)| {
            format!("server.{id}={quorum}:{}\n", election.address().port())
        };
        let voters: String = quorum_ports.iter().zip(1..).map(voter).collect();
        let mut servers = Vec::new();
        for (port, id) in ports.into_iter().zip(1..) {
            let name = if id == 1 { "zookeeper".into() } else { format!("zookeeper-{id}") };
            let (config, data) = (scratch.path(&format!("{name}.cfg")), scratch.path(&name));
            fs::create_dir_all(&data)?;
            fs::write(data.join("myid"), id.to_string())?;
            let (host, number, data) = (port.address().ip(), port.address().port(), data.display());
            fs::write(
                &config,
                format!("{SETTINGS}{voters}clientPortAddress={host}\nclientPort={number}\ndataDir={data}\n"),
            )?;
            let main =
                ["-cp", &class_path, "org.apache.zookeeper.server.quorum.QuorumPeerMain", &config.to_string_lossy()];
            let process = Process::new("java".into(), JVM.iter().chain(&main), scratch.log(&name));
            servers.push(Server { process, port, name, scratch: scratch.clone() });
        }
        try_join_all(servers.iter().map(Server::start)).await?;
        Ok(Arc::new(Self { servers, _quorum_ports: quorum_ports }))
    }

    /// As `--zookeeper` takes them.
    pub fn hosts(&self) -> String {
        Vec::from_iter(self.servers.iter().map(|server| server.port.to_string())).join(",")
    }

    pub async fn leader(&self) -> Result<&Server> {
        eventually("the ensemble has a leader", async || {
            for server in &self.servers {
                if mode(&server.port).await.is_ok_and(|mode| mode == "leader") {
                    return Ok(server);
                }
            }
            anyhow::bail!("no server leads")
        })
        .await
    }

    /// A session whose paths are relative to `root`.
    pub async fn session(&self, root: &str) -> Result<Session> {
        let session_timeout = Duration::from_secs(30);
        let config = Config { hosts: self.hosts(), root: root.into(), secret: None, session_timeout };
        eventually("ZooKeeper gives a session", async || Ok(config.connect().await?)).await
    }
}

impl Server {
    pub async fn start(&self) -> Result<()> {
        self.spawn_until(async || mode(&self.port).await.map(drop)).await
    }

    /// Kills it and deletes its data.
    pub fn wipe(&self) -> Result<()> {
        self.kill();
        Ok(fs::remove_dir_all(self.scratch.path(&self.name).join("version-2"))?)
    }

    pub fn port(&self) -> &Port {
        &self.port
    }
}

/// `standalone`, `leader` or `follower`. Fails unless the server is serving.
pub async fn mode(address: impl Display) -> Result<String> {
    let mut answer = String::new();
    let ask = async {
        let mut stream = TcpStream::connect(address.to_string()).await?;
        stream.write_all(b"srvr").await?;
        stream.read_to_string(&mut answer).await
    };
    ensure!(timeout(Duration::from_secs(5), ask).await?? > 0, "ZooKeeper said nothing");
    let mode = answer.lines().find_map(|line| line.strip_prefix("Mode: "));
    Ok(mode.with_context(|| format!("ZooKeeper answered {answer:?}"))?.into())
}

impl Deref for ZooKeeper {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.servers[0]
    }
}

impl Deref for Server {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

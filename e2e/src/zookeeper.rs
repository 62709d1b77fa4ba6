//! A real ZooKeeper server.

use std::{
    fs,
    ops::Deref,
    path::Path,
    process::Stdio,
    sync::{Arc, Weak},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    process::Command,
    sync::Mutex,
    time::timeout,
};
use understudy_cluster::zookeeper::{Config, Session};

use crate::{eventually, port::Port, process::Process, scratch::Scratch};

const JVM: [&str; 4] = ["-Xmx128m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData"];

/// The short tick lets sessions expire on time. Only processes are killed here, so nothing needs to be synced.
const SETTINGS: &str = "tickTime=200
maxSessionTimeout=120000
maxClientCnxns=0
forceSync=no
preAllocSize=1024
admin.enableServer=false
";

pub struct ZooKeeper {
    process: Process,
    port: Port,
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
        let started = Self::private(Scratch::named("shared-zookeeper")?).await?;
        *shared = Arc::downgrade(&started);
        Ok(started)
    }

    /// Installs ZooKeeper first if it is missing.
    pub async fn private(scratch: Arc<Scratch>) -> Result<Arc<Self>> {
        Self::at(scratch, Port::reserve()?).await
    }

    pub async fn at(scratch: Arc<Scratch>, port: Port) -> Result<Arc<Self>> {
        let (config, data) = (scratch.path("zoo.cfg"), scratch.path("zookeeper"));
        let (host, number, data) = (port.address().ip(), port.address().port(), data.display());
        fs::write(&config, format!("{SETTINGS}clientPortAddress={host}\nclientPort={number}\ndataDir={data}\n"))?;
        let (class_path, config) = (format!("{}/lib/*", install().await?), config.to_string_lossy());
        let main = ["-cp", &class_path, "org.apache.zookeeper.server.ZooKeeperServerMain", &config];
        let process = Process::new("java".into(), JVM.iter().chain(&main), scratch.log("zookeeper"));
        let server = Self { process, port, scratch };
        server.start().await?;
        Ok(Arc::new(server))
    }

    pub async fn start(&self) -> Result<()> {
        self.spawn_until(async || timeout(Duration::from_secs(1), self.is_serving()).await?).await
    }

    async fn is_serving(&self) -> Result<()> {
        let mut stream = TcpStream::connect(self.port.address()).await?;
        stream.write_all(b"srvr").await?;
        let mut answer = String::new();
        stream.read_to_string(&mut answer).await?;
        ensure!(answer.contains("Mode:"), "ZooKeeper answered {answer:?}");
        Ok(())
    }

    /// Kills it and deletes its data.
    pub fn wipe(&self) -> Result<()> {
        self.kill();
        Ok(fs::remove_dir_all(self.scratch.path("zookeeper"))?)
    }

    pub fn port(&self) -> &Port {
        &self.port
    }

    /// A session whose paths are relative to `root`.
    pub async fn session(&self, root: &str) -> Result<Session> {
        let session_timeout = Duration::from_secs(30);
        let config = Config { hosts: self.port.to_string(), root: root.into(), secret: None, session_timeout };
        eventually("ZooKeeper gives a session", async || Ok(Session::connect(&config).await?)).await
    }
}

impl Deref for ZooKeeper {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

async fn install() -> Result<String> {
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("zookeeper/install");
    let child = Command::new(&script).stdout(Stdio::piped()).spawn();
    let output = child.with_context(|| format!("running {}", script.display()))?.wait_with_output().await?;
    ensure!(output.status.success(), "{} ended in {}", script.display(), output.status);
    Ok(String::from_utf8(output.stdout)?.trim().into())
}

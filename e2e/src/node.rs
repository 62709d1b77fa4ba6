//! One `kv-node` process with its ports and its data directory.

use std::{
    fs,
    ops::Deref,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
};

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use serde_json::Value;
use understudy_cluster::{MemberId, Role};

use crate::{
    Endpoint, eventually,
    namespace::Host,
    port::Port,
    process::{Process, program, run},
    scratch::{Scratch, files_in},
    volume::{Ballast, Volume},
};

/// Dereferences to its client port.
pub struct Node {
    pub id: MemberId,
    pub process: Arc<Process>,
    pub data_dir: PathBuf,
    pub peer_port: Port,
    endpoint: Endpoint,
    _client_port: Port,
    volume: OnceLock<Volume>,
    ballast: Mutex<Option<Ballast>>,
    pub scratch: Arc<Scratch>,
}

impl Node {
    /// Does not start it.
    pub fn new(scratch: &Arc<Scratch>, id: &str) -> Result<Self> {
        Self::at(scratch, id, Port::reserve()?, Port::reserve()?)
    }

    /// Does not start it.
    pub fn on(host: &Host, scratch: &Arc<Scratch>, id: &str) -> Result<Self> {
        let node = Self::at(scratch, id, Port::on_new_host(host.address, 8080), Port::on_new_host(host.address, 8081))?;
        node.process.set("--insecure", "").wrap(&host.wrapper());
        Ok(node)
    }

    fn at(scratch: &Arc<Scratch>, id: &str, client_port: Port, peer_port: Port) -> Result<Self> {
        let data_dir = scratch.path(id);
        let process = Process::new(program("kv-node")?, [""; 0], scratch.log(id));
        process.set("--id", id).set("--data-dir", data_dir.display());
        process.set("--listen", &client_port).set("--peer-listen", &peer_port);
        Ok(Self {
            id: id.parse()?,
            process: Arc::new(process),
            data_dir,
            peer_port,
            endpoint: Endpoint::new(&client_port),
            _client_port: client_port,
            volume: OnceLock::new(),
            ballast: Mutex::default(),
            scratch: scratch.clone(),
        })
    }

    /// Requests to it carry this token, if there is one.
    pub(crate) fn presenting(self, token: Option<&str>) -> Self {
        Self { endpoint: token.map_or(self.endpoint.clone(), |token| self.endpoint.with_token(token)), ..self }
    }

    /// A ready single-node store, without ZooKeeper, for the running test.
    pub async fn alone(settings: &[(&str, &str)]) -> Result<Self> {
        let node = Self::new(&Scratch::for_test()?, "solo")?;
        node.process.set("--drain-period", "0s");
        for (name, value) in settings {
            node.process.set(name, value);
        }
        node.start_ready().await?;
        Ok(node)
    }

    /// A ready single-node store, for a test that has its scratch folder already.
    pub async fn started(scratch: &Arc<Scratch>, id: &str) -> Result<Self> {
        let node = Self::new(scratch, id)?;
        node.start_ready().await?;
        Ok(node)
    }

    /// Starts it, after killing a run that is still there, and waits until it listens.
    pub async fn start(&self) -> Result<()> {
        self.process.spawn_until(async || self.send("GET", "/healthz", "").await.map(drop)).await
    }

    pub async fn start_ready(&self) -> Result<()> {
        self.process.spawn_until(async || self.ready().await).await
    }

    /// Waits until it has caught up in `role`.
    pub async fn becomes(&self, role: Role) -> Result<()> {
        eventually(&format!("{} is {} and has caught up", self.id, role.as_str()), async || {
            let status = self.status().await?;
            ensure!(status.mode == role && status.caught_up, "{status:?}");
            Ok(())
        })
        .await
    }

    /// Waits until a read at `one` of `key` gives `expected`.
    pub async fn comes_to_hold(&self, key: &str, expected: Option<Value>) -> Result<()> {
        eventually(&format!("{} reads {key} as {expected:?}", self.id), async || {
            let found = self.own_copy().get(key).await?;
            ensure!(found == expected, "it reads {found:?}");
            Ok(())
        })
        .await
    }

    /// Its peer port, reached directly.
    pub fn peer(&self) -> Endpoint {
        Endpoint::new(&self.peer_port)
    }

    /// Until `resume_disk`, none of its syncs returns. It needs a cluster `with_faulty_disks`.
    pub fn hang_disk(&self) -> Result<()> {
        Ok(fs::write(self.hang_marker(), "")?)
    }

    pub fn resume_disk(&self) -> Result<()> {
        Ok(fs::remove_file(self.hang_marker())?)
    }

    /// Before its first start, puts its data directory on a volume of its own. Later, resizes that.
    pub async fn set_volume_size(&self, bytes: u64) -> Result<()> {
        match self.volume.get() {
            Some(volume) => volume.resize(bytes),
            None => {
                let volume = Volume::at(&self.data_dir, bytes, &self.scratch).await?;
                self.volume.set(volume).ok().context("it has a volume")
            }
        }
    }

    /// Until `free_disk`, takes all but `free_bytes` of the space on its volume.
    pub fn fill_disk(&self, free_bytes: u64) -> Result<()> {
        *self.ballast.lock() = Some(Ballast::leaving(free_bytes, &self.data_dir)?);
        Ok(())
    }

    pub fn free_disk(&self) {
        *self.ballast.lock() = None;
    }

    pub(crate) fn hang_marker(&self) -> PathBuf {
        self.scratch.path(&format!("{}.hangs", self.id))
    }

    /// Kills it and deletes its data directory.
    pub fn wipe(&self) -> Result<()> {
        self.process.kill();
        Ok(fs::remove_dir_all(&self.data_dir)?)
    }

    /// The blocks that its data directory takes, in bytes.
    pub fn disk_bytes(&self) -> u64 {
        self.disk_bytes_by_file().iter().map(|(_, bytes)| bytes).sum()
    }

    /// The paths are relative to its data directory.
    pub fn disk_bytes_by_file(&self) -> Vec<(String, u64)> {
        let measure = |file: &PathBuf| {
            Some((file.strip_prefix(&self.data_dir).ok()?.display().to_string(), file.metadata().ok()?.blocks() * 512))
        };
        files_in(&self.data_dir).iter().filter_map(measure).collect()
    }
}

impl Deref for Node {
    type Target = Endpoint;

    fn deref(&self) -> &Endpoint {
        &self.endpoint
    }
}

/// The entries that `kv-node inspect` prints.
pub async fn inspect(path: &Path) -> Result<Vec<Value>> {
    let output = run("kv-node", [Path::new("inspect"), path]).await?;
    ensure!(output.status.success(), "inspect failed: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout)?.lines().map(|line| Ok(serde_json::from_str(line)?)).collect()
}

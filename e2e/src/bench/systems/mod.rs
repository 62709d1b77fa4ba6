//! The servers that are measured, and the clients for them.

mod atomic;
mod constant;
mod etcd;
mod grpc;
mod observed;
mod redis;
mod resp;
mod routed;
mod understudy;
mod watchers;

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
pub use atomic::{Atomic, CompareAndSet, Increments, Persistent};
pub use constant::{Constant, serve_constant};
pub use etcd::Etcd;
pub use observed::Observed;
pub use redis::{Redis, RedisWay};
pub use routed::Routed;
use tokio::time::sleep;
pub use understudy::{Traffic, Understudy};
use understudy_e2e::{process::Process, wait::PATIENCE};
use understudy_load::{self as load, Data, Session};
pub use watchers::{Sse, Watcher};

pub const TIMEOUT: Duration = Duration::from_secs(30);
const FILLING_CONNECTIONS: usize = 4;
const POLL_EVERY: Duration = Duration::from_millis(5);

/// Variables for a server's environment.
pub type Variables = Vec<(&'static str, String)>;

pub trait System {
    type Session: Session;
    /// What a client can choose: a consistency level, or where to connect.
    type Way: Copy;
    const FILLING: Self::Way;

    async fn sessions(&self, way: Self::Way, count: usize) -> Result<Vec<Self::Session>>;

    async fn wait_for_replicas(&self) -> Result<()>;

    /// Fails if a server has died.
    fn pids(&self) -> Result<Vec<u32>>;

    async fn fill(&self, data: &Data) -> Result<()> {
        load::fill(self.sessions(Self::FILLING, FILLING_CONNECTIONS).await?, data, TIMEOUT).await?;
        self.wait_for_replicas().await
    }
}

/// Makes each sync of a server take `delay` longer. It works through the C library, which Go programs do not use.
pub async fn slow_sync(delay: Duration) -> Result<Variables> {
    let shim = install("slow-sync.so").await?.display().to_string();
    Ok(vec![("LD_PRELOAD", shim), ("SLOW_SYNC_MICROS", delay.as_micros().to_string())])
}

async fn install(tool: &str) -> Result<PathBuf> {
    understudy_e2e::process::install("bench-tools/install", &[tool]).await
}

fn pids<'a>(processes: impl IntoIterator<Item = &'a Process>) -> Result<Vec<u32>> {
    processes.into_iter().map(|process| process.pid().context("a server has died")).collect()
}

/// For a wait that is being timed, and so must end soon after its condition holds.
async fn poll(what: &str, mut holds: impl AsyncFnMut() -> Result<bool>) -> Result<()> {
    let began = Instant::now();
    while !holds().await? {
        ensure!(began.elapsed() < PATIENCE, "waited {PATIENCE:?} until {what}");
        sleep(POLL_EVERY.max(began.elapsed() / 50)).await;
    }
    Ok(())
}

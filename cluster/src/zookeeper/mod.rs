//! A ZooKeeper session rooted at one cluster's znodes.
//!
//! A watch is only a hint to read sooner. Its events can be lost, so whoever watches must also read periodically.

mod client;
mod config;

use std::{ops::Deref, sync::Arc, time::Duration};

use async_trait::async_trait;
use backon::{BackoffBuilder, ExponentialBuilder};
pub use config::{Config, InvalidFlag};
use futures::stream::BoxStream;
use serde::{Serialize, de::DeserializeOwned};
pub use zookeeper_client::{CreateMode, Error as ClientError, SessionState, Stat};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("ZooKeeper: {0}")]
    ZooKeeper(#[from] ClientError),
    #[error("the znode {path} does not hold what Understudy wrote: {source}")]
    Malformed { path: String, source: serde_json::Error },
    #[error("{0:?} is not a ZooKeeper path")]
    BadRoot(String),
    #[error(
        "ZooKeeper's ACLs do not allow creating {0}; create it and open it to Understudy, or, if it lies in a \
         cluster's own root, give the secret that the cluster was made with"
    )]
    CreateDenied(String),
}

impl Error {
    /// Whether the session may still be used: another writer got there first, or the client is reconnecting.
    pub fn is_passing(&self) -> bool {
        use ClientError::{BadVersion, ConnectionLoss, Custom, NoNode, NodeExists};
        // The client says `ConnectionLoss` only if the server closed the connection, and `Custom` if it fell silent.
        matches!(self, Self::ZooKeeper(BadVersion | ConnectionLoss | Custom(_) | NoNode | NodeExists))
    }
}

/// Opens sessions. [`Config`] does so with real servers, and the simulation with its own.
#[async_trait]
pub trait Ensemble: Send + Sync {
    /// Makes the cluster's folders if they are missing.
    async fn connect(&self) -> Result<Session, Error>;
    fn session_timeout(&self) -> Duration;
    /// For logs.
    fn hosts(&self) -> &str;
    /// For logs.
    fn root(&self) -> &str;
}

/// One session. It reconnects by itself until it expires, and dropping it closes it.
#[async_trait]
pub trait Connection: Send + Sync {
    fn id(&self) -> i64;
    /// The present state and then each later one. It does not keep the session open.
    fn states(&self) -> BoxStream<'static, SessionState>;
    async fn stat(&self, path: &str) -> Result<Option<Stat>, Error>;
    async fn get(&self, path: &str) -> Result<Option<(Vec<u8>, Stat)>, Error>;
    async fn children(&self, folder: &str) -> Result<Vec<String>, Error>;
    /// Applies all of the writes or none.
    async fn commit(&self, writes: Vec<Write>) -> Result<(), Error>;
    /// After a reconnection the stream tells only of the session, so the watch must then be set again:
    /// zookeeper-client 0.11 does not send persistent watches to the new server.
    async fn watch(&self, path: &str, depth: Depth) -> Result<BoxStream<'static, Notice>, Error>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Depth {
    /// The znode's data, and the list of its children.
    Znode,
    Subtree,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    Changed(String),
    Session(SessionState),
}

/// With a `version`, the write fails if the znode has another.
#[derive(Clone, Debug)]
pub enum Write {
    Create { path: String, data: Vec<u8>, mode: CreateMode },
    Set { path: String, data: Vec<u8>, version: Option<i32> },
    Delete { path: String, version: Option<i32> },
}

impl Write {
    pub fn create(path: &str, value: &impl Serialize, mode: CreateMode) -> Self {
        Self::Create { path: path.into(), data: to_json(value), mode }
    }

    pub fn set(path: &str, value: &impl Serialize, version: Option<i32>) -> Self {
        Self::Set { path: path.into(), data: to_json(value), version }
    }

    /// Replaces the persistent znode that has `version`, or creates it if there was none.
    pub fn replace(path: &str, value: &impl Serialize, version: Option<i32>) -> Self {
        match version {
            None => Self::create(path, value, CreateMode::Persistent),
            version => Self::set(path, value, version),
        }
    }

    pub fn delete(path: &str, version: Option<i32>) -> Self {
        Self::Delete { path: path.into(), version }
    }
}

/// An expired session is final: connect again for a new one.
#[derive(Clone)]
pub struct Session(pub Arc<dyn Connection>);

impl Deref for Session {
    type Target = dyn Connection;

    fn deref(&self) -> &Self::Target {
        self.0.as_ref()
    }
}

impl Session {
    pub async fn read<T: DeserializeOwned>(&self, path: &str) -> Result<Option<(T, Stat)>, Error> {
        let Some((data, stat)) = self.get(path).await? else { return Ok(None) };
        let value = serde_json::from_slice(&data).map_err(|source| Error::Malformed { path: path.into(), source })?;
        Ok(Some((value, stat)))
    }

    /// Every child of `folder` by name, in order. One that cannot be parsed is skipped, so that it blocks no other.
    pub async fn read_children<T: DeserializeOwned>(&self, folder: &str) -> Result<Vec<(String, T, Stat)>, Error> {
        let mut names = self.children(folder).await?;
        names.sort();
        let reads = names.iter().map(|name| async move { self.read(&format!("{folder}/{name}")).await });
        let results = futures::future::join_all(reads).await;
        let mut children = Vec::new();
        for (name, result) in names.into_iter().zip(results) {
            match result {
                Ok(Some((value, stat))) => children.push((name, value, stat)),
                Ok(None) => {}
                Err(error @ Error::Malformed { .. }) => tracing::debug!(%error, "skipped a znode"),
                Err(error) => return Err(error),
            }
        }
        Ok(children)
    }
}

/// The pauses between attempts to get a session.
pub fn reconnect_delays() -> impl Iterator<Item = Duration> + Send {
    ExponentialBuilder::new()
        .with_min_delay(Duration::from_millis(100))
        .with_max_delay(Duration::from_secs(1))
        .without_max_times()
        .build()
}

fn to_json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("znode types have only text keys, so they always serialize")
}

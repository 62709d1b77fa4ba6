//! A ZooKeeper session rooted at one cluster's znodes.

use std::{fs, path::Path, time::Duration};

use backon::{BackoffBuilder, ExponentialBuilder};
use serde::{Serialize, de::DeserializeOwned};
use zookeeper_client::{Acls, Client, CreateMode, CreateOptions, MultiWriteError, Stat};

use crate::znode::path;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("ZooKeeper: {0}")]
    ZooKeeper(#[from] zookeeper_client::Error),
    #[error("the znode {path} does not hold what Understudy wrote: {source}")]
    Malformed { path: String, source: serde_json::Error },
    #[error("{0:?} is not a ZooKeeper path")]
    BadRoot(String),
}

impl From<MultiWriteError> for Error {
    fn from(error: MultiWriteError) -> Self {
        Self::ZooKeeper(error.into())
    }
}

impl Error {
    /// Whether the session may still be used: another writer got there first, or the client is reconnecting.
    pub fn is_passing(&self) -> bool {
        use zookeeper_client::Error::{BadVersion, ConnectionLoss, NoNode, NodeExists};
        matches!(self, Self::ZooKeeper(BadVersion | ConnectionLoss | NoNode | NodeExists))
    }
}

#[derive(Clone, PartialEq, Eq)]
pub struct Config {
    /// `host:port,host:port`.
    pub hosts: String,
    pub root: String,
    /// With a secret, the cluster's znodes are closed to every session that lacks it.
    pub secret: Option<String>,
    pub session_timeout: Duration,
}

impl Config {
    /// Checks what `kv-node` and `kv-operator standalone` were given. The error names the flag.
    pub fn from_flags(
        hosts: &str,
        root: String,
        secret_file: Option<&Path>,
        session_timeout: Duration,
    ) -> Result<Self, String> {
        if hosts.trim().is_empty() {
            return Err("--zookeeper is empty; give it as host:port,host:port".into());
        }
        if !root.starts_with('/') || root.ends_with('/') {
            return Err("--zookeeper-root must be a path such as /understudy/a".into());
        }
        let secret = secret_file.map(|file| match fs::read_to_string(file) {
            Ok(text) if text.trim().is_empty() => Err(format!("--zookeeper-secret-file: {} is empty", file.display())),
            Ok(text) => Ok(text.trim().to_owned()),
            Err(error) => Err(format!("--zookeeper-secret-file: cannot read {}: {error}", file.display())),
        });
        Ok(Self { hosts: hosts.into(), root, secret: secret.transpose()?, session_timeout })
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

/// An expired session is final: connect again for a new one.
#[derive(Clone)]
pub struct Session {
    pub client: Client,
    acls: Acls<'static>,
}

impl Session {
    /// Connects, and makes the cluster's folders if they are missing.
    pub async fn connect(config: &Config) -> Result<Self, Error> {
        let mut connector = Client::connector().with_session_timeout(config.session_timeout).with_fail_eagerly();
        let mut acls = Acls::anyone_all();
        if let Some(secret) = &config.secret {
            connector = connector.with_auth("digest", format!("understudy:{secret}").as_bytes());
            acls = Acls::creator_all();
        }
        let client = connector.connect(&config.hosts).await?;
        // The folders above the root are shared with other clusters, which have other secrets.
        if let Some((parent, _)) = config.root.rsplit_once('/').filter(|(parent, _)| !parent.is_empty()) {
            client.mkdir(parent, &CreateMode::Persistent.with_acls(Acls::anyone_all())).await?;
        }
        for folder in path::FOLDERS {
            client.mkdir(&format!("{}{folder}", config.root), &CreateMode::Persistent.with_acls(acls)).await?;
        }
        let client = client.chroot(config.root.as_str()).map_err(|_| Error::BadRoot(config.root.clone()))?;
        Ok(Self { client, acls })
    }

    pub fn options(&self, mode: CreateMode) -> CreateOptions<'static> {
        mode.with_acls(self.acls)
    }

    pub async fn read<T: DeserializeOwned>(&self, path: &str) -> Result<Option<(T, Stat)>, Error> {
        match self.client.get_data(path).await {
            Ok((data, stat)) => serde_json::from_slice(&data)
                .map(|value| Some((value, stat)))
                .map_err(|source| Error::Malformed { path: path.into(), source }),
            Err(zookeeper_client::Error::NoNode) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// Every child of `folder` by name, in order. One that cannot be parsed is skipped, so that it blocks no other.
    pub async fn read_children<T: DeserializeOwned>(&self, folder: &str) -> Result<Vec<(String, T, Stat)>, Error> {
        let mut names = self.client.list_children(folder).await?;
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

pub fn to_json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("znode types have only text keys, so they always serialize")
}

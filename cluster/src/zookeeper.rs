//! A ZooKeeper session rooted at one cluster's znodes.

use std::{
    fs, io,
    path::{Path, PathBuf},
    time::Duration,
};

use backon::{BackoffBuilder, ExponentialBuilder};
use serde::{Serialize, de::DeserializeOwned};
use zookeeper_client::{Acls, Client, CreateMode, CreateOptions, MultiWriteError, Stat};

use crate::znode::path;

const LEAST_HEARTBEAT_TIMEOUT: Duration = Duration::from_millis(200);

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

#[derive(Debug, thiserror::Error)]
pub enum InvalidFlag {
    #[error("--zookeeper is empty; give it as host:port,host:port")]
    Hosts,
    #[error("--zookeeper-root must be a path such as /understudy/a")]
    Root,
    #[error("--zookeeper-secret-file: {0} is empty")]
    EmptySecret(PathBuf),
    #[error("--zookeeper-secret-file: cannot read {0}: {1}")]
    UnreadableSecret(PathBuf, io::Error),
    #[error("--heartbeat-timeout must be at least {LEAST_HEARTBEAT_TIMEOUT:?}")]
    HeartbeatTimeout,
}

impl Config {
    /// Checks what `kv-node` and `kv-operator standalone` were given.
    pub fn from_flags(
        hosts: &str,
        cluster: &str,
        root: Option<&str>,
        secret_file: Option<&Path>,
        heartbeat_timeout: Duration,
    ) -> Result<Self, InvalidFlag> {
        if heartbeat_timeout < LEAST_HEARTBEAT_TIMEOUT {
            return Err(InvalidFlag::HeartbeatTimeout);
        }
        if hosts.trim().is_empty() {
            return Err(InvalidFlag::Hosts);
        }
        let root = root.map_or_else(|| path::standalone_root(cluster), str::to_owned);
        if !root.starts_with('/') || root.ends_with('/') {
            return Err(InvalidFlag::Root);
        }
        let secret = secret_file.map(|file| match fs::read_to_string(file) {
            Ok(text) if text.trim().is_empty() => Err(InvalidFlag::EmptySecret(file.into())),
            Ok(text) => Ok(text.trim().to_owned()),
            Err(error) => Err(InvalidFlag::UnreadableSecret(file.into(), error)),
        });
        Ok(Self { hosts: hosts.into(), root, secret: secret.transpose()?, session_timeout: heartbeat_timeout })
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_flag_is_named() {
        let check = |hosts, root, secret_file: Option<&str>, timeout_ms| {
            Config::from_flags(hosts, "demo", root, secret_file.map(Path::new), Duration::from_millis(timeout_ms))
                .map_or_else(|error| error.to_string(), |config| config.root)
        };
        assert_eq!(check("zk:2181", None, None, 200), "/understudy/demo");
        assert_eq!(check("zk:2181", None, None, 199), "--heartbeat-timeout must be at least 200ms");
        assert!(check(" ", None, None, 200).starts_with("--zookeeper is empty"));
        assert!(check("zk:2181", Some("/a/"), None, 200).starts_with("--zookeeper-root"));
        assert_eq!(check("zk:2181", None, Some("/dev/null"), 200), "--zookeeper-secret-file: /dev/null is empty");
    }
}

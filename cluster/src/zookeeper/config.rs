//! Where a cluster's znodes are, and the checks of the flags that say so.

use std::{
    fs, io,
    path::{Path, PathBuf},
    time::Duration,
};

use crate::znode::path;

const LEAST_HEARTBEAT_TIMEOUT: Duration = Duration::from_millis(200);

#[derive(Clone, PartialEq, Eq)]
pub struct Config {
    /// `host:port,host:port`, and then a chroot such as `/app` if there is one.
    pub hosts: String,
    /// Below the chroot.
    pub root: String,
    /// With a secret, the cluster's znodes are closed to every session that lacks it.
    pub secret: Option<String>,
    pub session_timeout: Duration,
}

#[derive(Debug, thiserror::Error)]
pub enum InvalidFlag {
    #[error("--zookeeper is empty; give it as host:port,host:port")]
    Hosts,
    #[error("--zookeeper: a chroot comes once, after the last host, as in host:2181,host:2181/app")]
    Chroot,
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
        let (servers, chroot) = split_chroot(hosts);
        if servers.trim().is_empty() {
            return Err(InvalidFlag::Hosts);
        }
        if !chroot.is_empty() && (chroot.contains(',') || !is_path(chroot)) {
            return Err(InvalidFlag::Chroot);
        }
        let root = root.map_or_else(|| path::standalone_root(cluster), str::to_owned);
        if !is_path(&root) {
            return Err(InvalidFlag::Root);
        }
        let secret = secret_file.map(|file| match fs::read_to_string(file) {
            Ok(text) if text.trim().is_empty() => Err(InvalidFlag::EmptySecret(file.into())),
            Ok(text) => Ok(text.trim().to_owned()),
            Err(error) => Err(InvalidFlag::UnreadableSecret(file.into(), error)),
        });
        Ok(Self { hosts: hosts.into(), root, secret: secret.transpose()?, session_timeout: heartbeat_timeout })
    }

    /// The servers alone, and the cluster's root as they see it.
    pub(super) fn servers_and_root(&self) -> (&str, String) {
        let (servers, chroot) = split_chroot(&self.hosts);
        (servers, format!("{chroot}{}", self.root))
    }
}

/// The chroot is empty if there is none, or it is `/`.
fn split_chroot(hosts: &str) -> (&str, &str) {
    // The client takes `tcp://` before a host, and those slashes begin no path.
    let in_scheme = |at: usize| hosts[..at].ends_with("tcp:") || hosts[..at].ends_with("tcp:/");
    let start = hosts.match_indices('/').map(|(at, _)| at).find(|at| !in_scheme(*at));
    let (servers, chroot) = hosts.split_at(start.unwrap_or(hosts.len()));
    (servers, if chroot == "/" { "" } else { chroot })
}

fn is_path(text: &str) -> bool {
    text.strip_prefix('/').is_some_and(|rest| rest.split('/').all(|name| !["", ".", ".."].contains(&name)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(hosts: &str, root: Option<&str>, secret_file: Option<&str>, timeout_ms: u64) -> String {
        Config::from_flags(hosts, "demo", root, secret_file.map(Path::new), Duration::from_millis(timeout_ms))
            .map_or_else(|error| error.to_string(), |config| format!("{:?}", config.servers_and_root()))
    }

    #[test]
    fn a_bad_flag_is_named() {
        assert_eq!(check("zk:2181", None, None, 199), "--heartbeat-timeout must be at least 200ms");
        for hosts in [" ", "/app"] {
            assert!(check(hosts, None, None, 200).starts_with("--zookeeper is empty"), "{hosts}");
        }
        for hosts in ["a:2181/app,b:2181/app", "a:2181/app/", "a:2181//app", "a:2181/.."] {
            assert!(check(hosts, None, None, 200).starts_with("--zookeeper: a chroot"), "{hosts}");
        }
        for root in ["/a/", "a", "/", "/a//b"] {
            assert!(check("zk:2181", Some(root), None, 200).starts_with("--zookeeper-root"), "{root}");
        }
        assert_eq!(check("zk:2181", None, Some("/dev/null"), 200), "--zookeeper-secret-file: /dev/null is empty");
    }

    #[test]
    fn the_root_lies_below_the_chroot() {
        assert_eq!(check("zk:2181", None, None, 200), r#"("zk:2181", "/understudy/demo")"#);
        assert_eq!(check("zk:2181/", None, None, 200), r#"("zk:2181", "/understudy/demo")"#);
        assert_eq!(check("a:1,b:2/x/y", None, None, 200), r#"("a:1,b:2", "/x/y/understudy/demo")"#);
        assert_eq!(check("tcp://a:1,tcp://b/x", Some("/r"), None, 200), r#"("tcp://a:1,tcp://b", "/x/r")"#);
    }
}

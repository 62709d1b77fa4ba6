//! The flags that guard a node's ports, and the rule that no port is opened to the network unguarded.

use std::{net::SocketAddr, path::PathBuf};

use anyhow::{Result, ensure};

const HOW: &str = "`kvctl credentials DIR` writes all that is needed, and --credentials DIR uses it";

#[derive(clap::Args)]
#[command(next_help_heading = "Security")]
pub struct Security {
    /// A folder that `kvctl credentials` wrote. It stands for the next four flags
    #[arg(long, env = "UNDERSTUDY_CREDENTIALS", value_name = "DIR")]
    credentials: Option<PathBuf>,
    /// A folder with the files admin, write and read, each with Bearer tokens, one a line. Without it none is needed
    #[arg(long, env = "UNDERSTUDY_TOKEN_DIR", value_name = "DIR")]
    token_dir: Option<PathBuf>,
    /// A folder with tls.crt and tls.key; clients then use HTTPS
    #[arg(long, env = "UNDERSTUDY_TLS_DIR", value_name = "DIR")]
    tls_dir: Option<PathBuf>,
    /// A folder with ca.crt, and tls.crt and tls.key for the name understudy-peer; members then use mutual TLS
    #[arg(long, env = "UNDERSTUDY_PEER_TLS_DIR", value_name = "DIR")]
    peer_tls_dir: Option<PathBuf>,
    /// A file with the secret that closes the znodes to others; give the controller the same
    #[arg(long, env = "UNDERSTUDY_ZOOKEEPER_SECRET_FILE", value_name = "FILE")]
    zookeeper_secret_file: Option<PathBuf>,
    /// Listen beyond loopback even where no credential is asked, so that anyone there can read and write every key
    #[arg(long, env = "UNDERSTUDY_INSECURE")]
    insecure: bool,
}

impl Security {
    pub fn token_dir(&self) -> Option<PathBuf> {
        self.given_or_in_credentials(&self.token_dir, "tokens")
    }

    pub fn tls_dir(&self) -> Option<PathBuf> {
        self.given_or_in_credentials(&self.tls_dir, "client")
    }

    pub fn peer_tls_dir(&self) -> Option<PathBuf> {
        self.given_or_in_credentials(&self.peer_tls_dir, "peer")
    }

    pub fn zookeeper_secret_file(&self) -> Option<PathBuf> {
        self.given_or_in_credentials(&self.zookeeper_secret_file, "zookeeper-secret")
    }

    fn given_or_in_credentials(&self, given: &Option<PathBuf>, name: &str) -> Option<PathBuf> {
        given.clone().or_else(|| Some(self.credentials.as_ref()?.join(name)))
    }

    /// Takes the addresses that the two ports were bound to.
    pub fn check_ports(&self, client: SocketAddr, peer: SocketAddr, is_in_cluster: bool) -> Result<()> {
        let is_exposed = |address: SocketAddr| !self.insecure && !address.ip().to_canonical().is_loopback();
        let has_tokens = self.token_dir().is_some();
        let unguarded = |flag, address| {
            format!(
                "{flag} {address} is beyond loopback, where anyone could read and write every key without a token. {HOW}. \
                 To run without tokens all the same, give --insecure"
            )
        };
        ensure!(has_tokens || !is_exposed(client), unguarded("--listen", client));
        if is_exposed(peer) && self.peer_tls_dir().is_none() {
            ensure!(has_tokens, unguarded("--peer-listen", peer));
            ensure!(
                !is_in_cluster || self.zookeeper_secret_file().is_some(),
                "--peer-listen {peer} is beyond loopback, and anyone who reaches ZooKeeper could join as a member and be \
                 sent the data. Give --peer-tls-dir or --zookeeper-secret-file: {HOW}. To run without, give --insecure"
            );
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Flags {
        #[command(flatten)]
        security: Security,
    }

    #[test]
    fn a_port_beyond_loopback_needs_a_guard_or_the_insecure_flag() {
        let cases = [
            ("", "127.0.0.1", "[::1]", None),
            ("", "0.0.0.0", "127.0.0.1", Some("--listen")),
            ("", "127.0.0.1", "[::]", Some("--peer-listen")),
            ("--peer-tls-dir p", "10.0.0.1", "10.0.0.1", Some("--listen")),
            ("--peer-tls-dir p", "127.0.0.1", "10.0.0.1", None),
            ("--token-dir t", "0.0.0.0", "127.0.0.1", None),
            ("--token-dir t", "0.0.0.0", "0.0.0.0", Some("ZooKeeper")),
            ("--token-dir t --zookeeper-secret-file z", "0.0.0.0", "0.0.0.0", None),
            ("--credentials c", "0.0.0.0", "0.0.0.0", None),
            ("--insecure", "0.0.0.0", "0.0.0.0", None),
        ];
        for (flags, client, peer, refusal) in cases {
            let security = Flags::parse_from(["kv-node"].into_iter().chain(flags.split_whitespace())).security;
            let [client, peer] = [client, peer].map(|host| format!("{host}:1").parse().unwrap());
            let said = security.check_ports(client, peer, true).err().map(|error| error.to_string());
            assert_eq!(said.is_some(), refusal.is_some(), "{flags} {client} {peer}");
            assert!(said.zip(refusal).is_none_or(|(said, cause)| said.contains(cause)), "{flags}");
        }
    }
}

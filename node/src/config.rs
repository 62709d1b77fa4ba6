//! `kv-node`'s flags and variables.

use std::{
    fs,
    net::{IpAddr, SocketAddr},
    num::NonZeroUsize,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use axum::http::uri::Authority;
use bytesize::ByteSize;
use understudy_cluster::{MemberId, api::Consistency, ids::parse_name, znode::Addresses, zookeeper};

use crate::{
    memory::{self, MemoryPlan},
    replication,
    security::Security,
    storage,
};

/// Keeps sums of times far from overflowing.
const LONGEST_DURATION: Duration = Duration::from_secs(10 * 365 * 86_400);
const ZONE_PATIENCE: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Config {
    /// This member's name, which its data directory is tied to
    #[arg(long, env = "UNDERSTUDY_ID", value_name = "ID")]
    pub id: Option<MemberId>,
    /// Where the data is kept; made if it is missing
    #[arg(long, env = "UNDERSTUDY_DATA_DIR", value_name = "DIR")]
    pub data_dir: Option<PathBuf>,
    /// The port for clients
    #[arg(long, env = "UNDERSTUDY_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:8080")]
    pub listen: String,
    /// The port for other members
    #[arg(long, env = "UNDERSTUDY_PEER_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:8081")]
    pub peer_listen: String,
    /// Let 0.0.0.0 in --listen and --peer-listen take IPv6 connections too, where the kernel has IPv6
    #[arg(long, env = "UNDERSTUDY_DUAL_STACK")]
    pub dual_stack: bool,
    /// The memory to fit the cache and the buffers into [default: the cgroup's limit, if it has one]
    #[arg(long, env = "UNDERSTUDY_MEMORY_LIMIT", value_name = "SIZE", value_parser = positive_size)]
    memory_limit: Option<u64>,
    /// The level of a request that names none: one, quorum, all or linearizable
    #[arg(long, env = "UNDERSTUDY_CONSISTENCY", value_name = "LEVEL", default_value = "quorum")]
    pub consistency: Consistency,
    /// error, warn, info, debug or trace
    #[arg(long, env = "UNDERSTUDY_LOG_LEVEL", value_name = "LEVEL", default_value = "info")]
    pub log_level: String,

    /// ZooKeeper's servers, as host:port,host:port[/chroot]. Without them this is a single-node store
    #[arg(long, env = "UNDERSTUDY_ZOOKEEPER", value_name = "HOSTS", help_heading = "Cluster")]
    zookeeper: Option<String>,
    /// The cluster's name, which the data directory is tied to
    #[arg(long, env = "UNDERSTUDY_CLUSTER", value_name = "NAME", value_parser = parse_name, help_heading = "Cluster")]
    pub cluster: Option<String>,
    /// Join as a standby. Only a new member's first role: after that the layout decides
    #[arg(long, env = "UNDERSTUDY_STANDBY", help_heading = "Cluster")]
    pub standby: bool,
    /// Answer reads while a standby
    #[arg(long, env = "UNDERSTUDY_STANDBY_READS", help_heading = "Cluster")]
    pub standby_reads: bool,
    /// How clients reach this node [default: --listen]
    #[arg(long, env = "UNDERSTUDY_ADVERTISE", value_name = "HOST[:PORT]", help_heading = "Cluster")]
    advertise: Option<String>,
    /// How other members reach this node [default: --peer-listen, or the host of --advertise if that is every address]
    #[arg(long, env = "UNDERSTUDY_PEER_ADVERTISE", value_name = "HOST[:PORT]", help_heading = "Cluster")]
    peer_advertise: Option<String>,
    /// A name that outlives --peer-advertise, for members that all restart at new addresses while ZooKeeper is down
    #[arg(long, env = "UNDERSTUDY_PEER_FALLBACK", value_name = "HOST[:PORT]", help_heading = "Cluster")]
    peer_fallback: Option<String>,
    /// The failure domain; a partition's replicas are put in different ones
    #[arg(long, env = "UNDERSTUDY_ZONE", value_name = "NAME", help_heading = "Cluster")]
    zone: Option<String>,
    /// A file with the zone, or `-` for none. The node waits up to 10 seconds for it to be filled
    #[arg(long, env = "UNDERSTUDY_ZONE_FILE", value_name = "FILE", conflicts_with = "zone", help_heading = "Cluster")]
    zone_file: Option<PathBuf>,
    /// The machine that it runs on; replicas are put on different ones too [default: the host name]
    #[arg(long, env = "UNDERSTUDY_MACHINE", value_name = "NAME", help_heading = "Cluster")]
    machine: Option<String>,
    /// A file that says `true` while a load balancer sends clients here; a standby then passes their requests on
    #[arg(long, env = "UNDERSTUDY_IN_SERVICE_FILE", value_name = "FILE", help_heading = "Cluster")]
    pub in_service_file: Option<PathBuf>,
    /// Where the cluster's znodes are [default: /understudy/NAME]
    #[arg(long, env = "UNDERSTUDY_ZOOKEEPER_ROOT", value_name = "PATH", help_heading = "Cluster")]
    zookeeper_root: Option<String>,
    /// How long a member may be silent, or its disk, before it is replaced; give the controller the same
    #[arg(long, env = "UNDERSTUDY_HEARTBEAT_TIMEOUT", value_name = "DURATION", default_value = "4s", value_parser = positive_duration, help_heading = "Cluster")]
    heartbeat_timeout: Duration,
    /// How long a stopping or demoted node passes on what still reaches it
    #[arg(long, env = "UNDERSTUDY_DRAIN_PERIOD", value_name = "DURATION", default_value = "2s", value_parser = duration, help_heading = "Cluster")]
    pub drain_period: Duration,

    /// Sync the log this often instead of with every batch. A power cut then loses that much of the writes at `one`
    #[arg(long, env = "UNDERSTUDY_SYNC_INTERVAL", value_name = "DURATION", default_value = "0s", value_parser = duration, help_heading = "Storage")]
    sync_interval: Duration,
    /// Take a snapshot when the log has grown by this, or by a quarter of the data if that is more [default: 128MiB,
    /// or a sixteenth of the volume if that is less]
    #[arg(long, env = "UNDERSTUDY_SNAPSHOT_SIZE", value_name = "SIZE", value_parser = positive_size, help_heading = "Storage")]
    snapshot_size: Option<u64>,
    /// Take a snapshot at least this often, if anything has changed
    #[arg(long, env = "UNDERSTUDY_SNAPSHOT_INTERVAL", value_name = "DURATION", default_value = "1h", value_parser = positive_duration, help_heading = "Storage")]
    snapshot_interval: Duration,
    /// How much log to keep before the snapshot for a peer that lags
    #[arg(long, env = "UNDERSTUDY_LOG_RETENTION", value_name = "SIZE", default_value = "64MiB", value_parser = size, help_heading = "Storage")]
    log_retention: u64,
    /// Memory for caching the state, as far as --memory-limit has room for it
    #[arg(long, env = "UNDERSTUDY_CACHE_SIZE", value_name = "SIZE", default_value = "64MiB", value_parser = size, help_heading = "Storage")]
    cache_size: u64,
    /// The volume's size, for the warning about a standby that will outgrow it [default: its file system's]
    #[arg(long, env = "UNDERSTUDY_VOLUME_SIZE", value_name = "SIZE", value_parser = positive_size, help_heading = "Storage")]
    pub volume_size: Option<u64>,
    /// How old a tombstone or an expired value must be before it is purged
    #[arg(long, env = "UNDERSTUDY_TOMBSTONE_GRACE", value_name = "DURATION", default_value = "10m", value_parser = duration, help_heading = "Storage")]
    tombstone_grace: Duration,

    /// How long writes are gathered before they are sent to a peer
    #[arg(long, env = "UNDERSTUDY_BATCH_WINDOW", value_name = "DURATION", default_value = "0s", value_parser = duration, help_heading = "Replication")]
    batch_window: Duration,
    /// The most that a node copies from a peer in a second when it catches up
    #[arg(long, env = "UNDERSTUDY_TRANSFER_RATE", value_name = "SIZE", default_value = "64MiB", value_parser = positive_size, help_heading = "Replication")]
    transfer_rate: u64,
    /// How often replicas compare digests
    #[arg(long, env = "UNDERSTUDY_REPAIR_INTERVAL", value_name = "DURATION", default_value = "1m", value_parser = positive_duration, help_heading = "Replication")]
    repair_interval: Duration,
    /// How long a request waits for replicas before it fails
    #[arg(long, env = "UNDERSTUDY_REQUEST_TIMEOUT", value_name = "DURATION", default_value = "5s", value_parser = positive_duration, help_heading = "Replication")]
    pub request_timeout: Duration,

    #[command(flatten)]
    pub security: Security,
    /// The most client connections; beyond it the longest idle one is closed
    #[arg(
        long,
        env = "UNDERSTUDY_MAX_CONNECTIONS",
        value_name = "N",
        default_value = "4096",
        help_heading = "Security"
    )]
    pub max_connections: NonZeroUsize,

    /// Shifts this node's clock, to try what skew does
    #[arg(
        long,
        env = "SIMULATE_SKEW_MS",
        value_name = "MS",
        default_value = "0",
        allow_negative_numbers = true,
        help_heading = "Testing"
    )]
    pub simulate_skew_ms: i64,
}

impl Config {
    pub fn memory(&self) -> Result<MemoryPlan> {
        MemoryPlan::within(self.memory_limit.or_else(memory::cgroup_limit), self.cache_size)
    }

    pub fn storage(&self, memory: &MemoryPlan, file_system_bytes: Option<u64>) -> storage::Settings {
        if memory.cache_bytes < self.cache_size {
            let (limit_bytes, cache_bytes) = (memory.limit_bytes, memory.cache_bytes);
            tracing::info!(
                event = "cache_reduced",
                limit_bytes,
                cache_bytes,
                "the memory limit has no room for all of --cache-size"
            );
        }
        let share_of_volume = self.volume_size.or(file_system_bytes).map_or(u64::MAX, |bytes| bytes / 16);
        storage::Settings {
            sync_interval: self.sync_interval,
            snapshot_bytes: self.snapshot_size.unwrap_or(share_of_volume.clamp(1 << 20, 128 << 20)),
            cache_bytes: memory.cache_bytes - memory.block_cache_bytes(),
            flush_bytes: memory.flush_bytes.min((share_of_volume / 2).max(1 << 20)),
            snapshot_interval: self.snapshot_interval,
            retention_bytes: self.log_retention,
        }
    }

    /// Takes the addresses that the two ports were bound to.
    pub fn replication(
        &self,
        memory: &MemoryPlan,
        client: SocketAddr,
        peer: SocketAddr,
    ) -> Result<replication::Settings> {
        Ok(replication::Settings {
            max_value_bytes: memory.max_value_bytes,
            addresses: self.addresses(client, peer)?,
            batch_window: self.batch_window,
            request_timeout: self.request_timeout,
            stall_timeout: self.heartbeat_timeout,
            transfer_bytes_per_second: self.transfer_rate,
            repair_interval: self.repair_interval,
            tombstone_grace: self.tombstone_grace,
            one_is_default: self.consistency == Consistency::One,
        })
    }

    fn addresses(&self, client: SocketAddr, peer: SocketAddr) -> Result<Addresses> {
        let advertise = |flag: &str, given: Option<&str>, bound: SocketAddr| match given {
            Some(given) => split_host(given)
                .map(|(host, port)| format!("{host}:{}", port.unwrap_or(bound.port())))
                .context(flag.to_owned()),
            None if bound.ip().is_unspecified() && self.cluster.is_some() => {
                bail!("the node listens on every address ({bound}), so {flag} must say at which one others reach it")
            }
            None => Ok(bound.to_string()),
        };
        let client_host =
            self.advertise.as_deref().map(split_host).transpose().context("--advertise")?.map(|(host, _)| host);
        let peer_host = self.peer_advertise.clone().or(client_host.filter(|_| peer.ip().is_unspecified()));
        Ok(Addresses {
            client: advertise("--advertise", self.advertise.as_deref(), client)?,
            peer: advertise("--peer-advertise", peer_host.as_deref(), peer)?,
            peer_fallback: self
                .peer_fallback
                .as_deref()
                .map(|given| advertise("--peer-fallback", Some(given), peer))
                .transpose()?,
        })
    }

    /// `None` for a single-node store.
    pub fn zookeeper(&self) -> Result<Option<zookeeper::Config>> {
        let (hosts, cluster) = match (&self.zookeeper, &self.cluster) {
            (Some(hosts), Some(cluster)) => (hosts, cluster),
            (None, None) if self.standby => {
                bail!("--standby needs a cluster to stand by for: give --zookeeper and --cluster")
            }
            (None, None) => return Ok(None),
            _ => bail!("--zookeeper and --cluster go together; give neither for a single-node store"),
        };
        let (root, secret_file) = (self.zookeeper_root.as_deref(), self.security.zookeeper_secret_file());
        Ok(Some(zookeeper::Config::from_flags(hosts, cluster, root, secret_file.as_deref(), self.heartbeat_timeout)?))
    }

    pub fn machine(&self) -> Option<String> {
        let name = self.machine.clone().or_else(|| fs::read_to_string("/proc/sys/kernel/hostname").ok());
        name.map(|name| name.trim().to_owned()).filter(|name| !name.is_empty())
    }

    pub async fn zone(&self) -> Option<String> {
        let zone = match &self.zone_file {
            Some(file) => tokio::time::timeout(ZONE_PATIENCE, read_when_filled(file)).await.ok(),
            None => self.zone.clone(),
        };
        zone.filter(|zone| !zone.is_empty() && zone != "-")
    }
}

async fn read_when_filled(file: &Path) -> String {
    loop {
        match fs::read_to_string(file).unwrap_or_default().trim() {
            "" => tokio::time::sleep(Duration::from_millis(50)).await,
            text => return text.into(),
        }
    }
}

/// An IPv6 address comes back in brackets, and may be given without them if it has no port.
fn split_host(given: &str) -> Result<(String, Option<u16>)> {
    if let Ok(IpAddr::V6(address)) = given.parse() {
        return Ok((format!("[{address}]"), None));
    }
    let parts = given.parse::<Authority>().ok().map(|authority| (authority.host().to_owned(), authority.port_u16()));
    let is_whole = |(host, port): &(String, Option<u16>)| {
        !host.is_empty() && given == port.map_or(host.clone(), |port| format!("{host}:{port}"))
    };
    parts.filter(is_whole).with_context(|| format!("{given:?} is neither HOST nor HOST:PORT"))
}

fn duration(text: &str) -> Result<Duration> {
    let duration = humantime::parse_duration(text).ok().context("write a duration such as 500ms, 4s or 1h")?;
    ensure!(duration <= LONGEST_DURATION, "it must be at most ten years");
    Ok(duration)
}

fn positive_duration(text: &str) -> Result<Duration> {
    Some(duration(text)?).filter(|duration| !duration.is_zero()).context("it must be more than zero")
}

fn size(text: &str) -> Result<u64> {
    Ok(text.parse::<ByteSize>().ok().context("write a size such as 512KiB, 64MiB or 1GB")?.as_u64())
}

fn positive_size(text: &str) -> Result<u64> {
    Some(size(text)?).filter(|bytes| *bytes > 0).context("it must be more than zero")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_advertised_address_may_lack_its_port_and_nothing_else() {
        let split = |given| split_host(given).ok().map(|(host, port)| format!("{host} {port:?}"));
        assert_eq!(split("node-0").as_deref(), Some("node-0 None"));
        assert_eq!(split("10.0.0.1:81").as_deref(), Some("10.0.0.1 Some(81)"));
        assert_eq!(split("fd00::1").as_deref(), Some("[fd00::1] None"));
        assert_eq!(split("[fd00::1]:81").as_deref(), Some("[fd00::1] Some(81)"));
        for bad in ["", ":81", "a:port", "a:99999", "http://a:81", "user@a"] {
            assert_eq!(split(bad), None, "{bad}");
        }
    }
}

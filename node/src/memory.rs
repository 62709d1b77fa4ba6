//! Divides a limit on the process's memory among the caches and buffers that could otherwise outgrow it.

use std::{env, fs, os::unix::process::CommandExt, path::Path, process::Command};

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use understudy_cluster::api::{MAX_BODY_BYTES, MAX_VALUE_BYTES, MEMORY_PER_VALUE_BYTE, MIN_MEMORY_LIMIT_BYTES};

const MIB: u64 = 1 << 20;
/// The program, its threads, and the small buffers that do not shrink.
const FIXED_BYTES: u64 = 32 * MIB;
/// Buffers and TLS state of a connection that is in use.
const CONNECTION_BYTES: u64 = 32 << 10;
/// Each thread that allocates keeps a heap of its own.
const BYTES_PER_WORKER_THREAD: u64 = 64 * MIB;
const BYTES_PER_BLOCKING_THREAD: u64 = 16 * MIB;
/// mimalloc keeps freed memory for a second. With large values that is 100 MiB, which a smaller limit cannot spare.
const FREE_AT_ONCE_BELOW: u64 = 1024 * MIB;
const PURGE_DELAY_VARIABLE: &str = "MIMALLOC_PURGE_DELAY";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemoryPlan {
    pub limit_bytes: Option<u64>,
    pub cache_bytes: u64,
    /// Writes that start a flush. Twice as many may wait for one, and a scan keeps those that were replaced.
    pub flush_bytes: u64,
    /// For large bodies: once for clients, and twice for peers. Each is copied a few times on its way to the log.
    pub body_bytes: usize,
    pub max_value_bytes: usize,
    /// The largest body of a client's request.
    pub max_body_bytes: usize,
    pub max_connections: usize,
    pub max_worker_threads: usize,
    pub max_blocking_threads: usize,
}

impl MemoryPlan {
    /// `cache_bytes` is what was asked for. It gets up to half of the limit, and less of a small one.
    pub fn within(limit_bytes: Option<u64>, cache_bytes: u64) -> Result<Self> {
        let limit = limit_bytes.unwrap_or(u64::MAX);
        ensure!(
            limit >= MIN_MEMORY_LIMIT_BYTES,
            "a memory limit of {} is too little for a node: raise it to at least {}, in the KvCluster's \
             resources.limits.memory, the container's settings or --memory-limit",
            ByteSize(limit),
            ByteSize(MIN_MEMORY_LIMIT_BYTES),
        );
        let cache_bytes = cache_bytes.min((limit / 8).max(limit.saturating_sub(512 * MIB)).min(limit / 2));
        // What is not handed out here is for the copies, and for memory that the allocator has yet to give back.
        let spare = limit - FIXED_BYTES - cache_bytes;
        let count = |number: u64| usize::try_from(number).unwrap_or(usize::MAX);
        Ok(Self {
            limit_bytes,
            cache_bytes,
            flush_bytes: (spare / 16).min(48 * MIB),
            body_bytes: count((spare / 12).min(128 * MIB)),
            max_value_bytes: (count(limit) / MEMORY_PER_VALUE_BYTE).min(MAX_VALUE_BYTES),
            max_body_bytes: count(limit / 8).min(MAX_BODY_BYTES),
            max_connections: count(spare / 6 / CONNECTION_BYTES),
            max_worker_threads: count(limit / BYTES_PER_WORKER_THREAD),
            max_blocking_threads: count((limit / BYTES_PER_BLOCKING_THREAD).clamp(16, 512)),
        })
    }

    /// Under a small limit, runs this program again in the same process, with an allocator that gives memory back at
    /// once. The allocator reads that setting before `main`, and has no safe interface to change it.
    pub fn configure_allocator(&self) {
        if self.limit_bytes.is_some_and(|limit| limit < FREE_AT_ONCE_BELOW)
            && env::var_os(PURGE_DELAY_VARIABLE).is_none()
            && let Ok(program) = env::current_exe()
        {
            // It returns only if it fails, and the node is then better off running as it is.
            let _ = Command::new(program).args(env::args_os().skip(1)).env(PURGE_DELAY_VARIABLE, "0").exec();
        }
    }

    /// The part of the cache that holds the table's blocks. The rest holds entries.
    pub fn block_cache_bytes(&self) -> u64 {
        self.cache_bytes / 4
    }
}

/// The least limit of this process's cgroup and of those above it.
pub fn cgroup_limit() -> Option<u64> {
    least_limit(&fs::read_to_string("/proc/self/cgroup").ok()?, Path::new("/sys/fs/cgroup"))
}

/// A container may see its own cgroup at the mount's root, while `memberships` has the host's path to it.
fn least_limit(memberships: &str, mount: &Path) -> Option<u64> {
    /// Version 1 writes "no limit" as a number near 2^63.
    const UNLIMITED_FROM: u64 = 1 << 60;
    let files = memberships.lines().filter_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(":/")?;
        let (root, file) = match controllers {
            "" => (mount.to_owned(), "memory.max"),
            "memory" => (mount.join("memory"), "memory.limit_in_bytes"),
            _ => return None,
        };
        Some(Path::new(path).ancestors().map(move |cgroup| root.join(cgroup).join(file)))
    });
    let limits = files.flatten().filter_map(|file| fs::read_to_string(file).ok()?.trim().parse().ok());
    limits.filter(|bytes| *bytes < UNLIMITED_FROM).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_limit_on_the_way_to_the_root_counts_in_either_version() {
        let mount = tempfile::tempdir().unwrap();
        for (file, limit) in [
            ("pod/container/memory.max", "max\n"),
            ("pod/memory.max", "300\n"),
            ("memory/memory.limit_in_bytes", "200\n"),
        ] {
            let file = mount.path().join(file);
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, limit).unwrap();
        }
        let limit = |memberships| least_limit(memberships, mount.path());
        assert_eq!(limit("0::/pod/container\n"), Some(300));
        assert_eq!(limit("5:cpu:/pod\n4:memory:/as/the/host/sees:it\n0::/\n"), Some(200));
        fs::write(mount.path().join("memory/memory.limit_in_bytes"), "9223372036854771712\n").unwrap();
        assert_eq!(limit("4:memory:/\n0::/\n"), None);
    }

    #[test]
    fn a_small_limit_shrinks_the_cache_and_a_large_one_leaves_it_as_asked() {
        let cache = |limit: u64, asked: u64| MemoryPlan::within(Some(limit * MIB), asked * MIB).unwrap().cache_bytes;
        assert_eq!(
            [cache(256, 64), cache(512, 64), cache(2048, 1024), cache(2048, 4096)].map(|it| it / MIB),
            [32, 64, 1024, 1024]
        );
        let unlimited = MemoryPlan::within(None, 64 * MIB).unwrap();
        assert_eq!((unlimited.flush_bytes, unlimited.body_bytes), (48 * MIB, 128 << 20));
    }
}

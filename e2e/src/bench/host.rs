//! What Linux says of the machine and of its processes.

use std::{
    fs,
    io::Write,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use tokio::time::sleep;
use understudy_e2e::procfs::{field, mebibytes};

/// The unit of the times in /proc.
const TICKS_PER_SECOND: f64 = 100.0;
const QUIET_WINDOW: Duration = Duration::from_millis(200);
const QUIET_IDLE_SHARE: f64 = 0.8;
const TIMED_SYNCS: usize = 51;

pub fn describe() -> Result<String> {
    let model = field("/proc/cpuinfo", "model name").unwrap_or_else(|_| std::env::consts::ARCH.into());
    let (cores, memory_gib) = (thread::available_parallelism()?, mebibytes("/proc/meminfo", "MemTotal")? / 1024.0);
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    let version: Vec<_> = kernel.trim().split('.').take(2).collect();
    Ok(format!("{cores} cores of {model}, {memory_gib:.0} GiB of memory, Linux {}", version.join(".")))
}

/// The median time to append a little to a file in the temporary folder, and sync it.
pub fn sync_time() -> Result<Duration> {
    let (mut file, mut times) = (tempfile::tempfile()?, Vec::new());
    for _ in 0..TIMED_SYNCS {
        let began = Instant::now();
        file.write_all(&[1; 512])?;
        file.sync_data()?;
        times.push(began.elapsed());
    }
    times.sort();
    Ok(times[TIMED_SYNCS / 2])
}

/// Of all their threads, in user space and in the kernel.
pub fn cpu_seconds(pids: &[u32]) -> Result<f64> {
    let ticks = |pid: &u32| {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat"))?;
        let after_name = stat.rsplit_once(')').context("a process has no name")?.1;
        after_name.split_whitespace().skip(11).take(2).map(|ticks| Ok(ticks.parse::<f64>()?)).sum::<Result<f64>>()
    };
    Ok(pids.iter().map(ticks).sum::<Result<f64>>()? / TICKS_PER_SECOND)
}

/// Lets one system finish its background work before another is timed. Gives up after `patience`.
pub async fn wait_until_quiet(patience: Duration) -> Result<()> {
    let began = Instant::now();
    while began.elapsed() < patience {
        let before = Ticks::now()?;
        sleep(QUIET_WINDOW).await;
        if before.share_since(|ticks| ticks.idle)? >= QUIET_IDLE_SHARE {
            break;
        }
    }
    Ok(())
}

/// How the machine's processors have spent their time.
pub struct Ticks {
    idle: f64,
    /// By the host of a virtual machine, for its other guests.
    pub stolen: f64,
    all: f64,
}

impl Ticks {
    pub fn now() -> Result<Self> {
        let stat = fs::read_to_string("/proc/stat")?;
        let ticks = stat.split_whitespace().skip(1).take(8).map(str::parse).collect::<Result<Vec<f64>, _>>()?;
        let [_, _, _, idle, _, _, _, stolen] = ticks[..] else { bail!("/proc/stat has too few times") };
        Ok(Self { idle, stolen, all: ticks.iter().sum() })
    }

    pub fn share_since(&self, kind: fn(&Self) -> f64) -> Result<f64> {
        let now = Self::now()?;
        Ok((kind(&now) - kind(self)) / (now.all - self.all))
    }
}

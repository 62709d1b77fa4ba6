//! Hosts in network namespaces of their own, on one bridge. Linux only; it needs `ip`, `unshare` and `nsenter`.
//!
//! The program first moves into a namespace with no route out, so it needs no root and leaves nothing behind.

use std::{
    env, fs,
    net::Ipv4Addr,
    os::unix::process::CommandExt,
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};

use crate::{eventually, process::Process, scratch::Scratch};

const ISOLATED: &str = "E2E_ISOLATED";
/// ZooKeeper has an address apart from the clients', so that a host can lose the one and keep the other.
pub const ZOOKEEPER: Ipv4Addr = Ipv4Addr::new(10, 77, 0, 2);
const FIRST_HOST: u8 = 10;
/// Frames for it reach the bridge and nobody takes them, so the sender hears nothing, as on a dead link.
pub(crate) const NOBODY: &str = "02:00:00:00:00:00";

/// Starts this program again inside a new namespace, unless it is there already, and makes the bridge.
pub fn isolate() -> Result<()> {
    if env::var_os(ISOLATED).is_none() {
        let mut again = Command::new("unshare");
        again.args(["--map-root-user", "--net"]).arg(env::current_exe()?).args(env::args_os().skip(1));
        return Err(again.env(ISOLATED, "1").exec()).context("cannot run unshare");
    }
    let zookeeper = format!("address add {ZOOKEEPER}/24 dev hosts");
    let bridge =
        ["link add hosts address 02:00:00:00:00:01 type bridge", "address add 10.77.0.1/24 dev hosts", &zookeeper];
    ["link set lo up"].iter().chain(&bridge).chain(&["link set hosts up"]).try_for_each(|step| run(&[], step))
}

pub struct Host {
    pub address: Ipv4Addr,
    /// Keeps the namespace while the node that lives in it is dead.
    _holder: Process,
    enter: String,
}

impl Host {
    pub async fn new(scratch: &Scratch, number: u8) -> Result<Self> {
        let holder = Process::new("unshare".into(), ["--net", "sleep", "infinity"], scratch.log("namespaces"));
        holder.spawn()?;
        let pid = holder.pid().context("unshare has exited")?;
        eventually("the host has a namespace of its own", async || {
            ensure!(fs::read_link(format!("/proc/{pid}/ns/net"))? != fs::read_link("/proc/self/ns/net")?);
            Ok(())
        })
        .await?;
        let address = Ipv4Addr::new(10, 77, 0, FIRST_HOST + number);
        let host = Self { address, _holder: holder, enter: format!("--net=/proc/{pid}/ns/net") };
        run(&[], &format!("link add host{number} type veth peer name eth0 netns {pid}"))?;
        run(&[], &format!("link set host{number} master hosts up"))?;
        for step in ["link set lo up", &format!("address add {address}/24 dev eth0"), "link set eth0 up"] {
            run(&host.wrapper(), step)?;
        }
        Ok(host)
    }

    /// The words that run a command on this host.
    pub fn wrapper(&self) -> [&str; 2] {
        ["nsenter", &self.enter]
    }

    /// From now on, all that this host sends to `other` is lost.
    pub fn lose_packets_to(&self, other: Ipv4Addr) -> Result<()> {
        run(&self.wrapper(), &format!("neighbour replace {other} dev eth0 lladdr {NOBODY} nud permanent"))
    }

    pub fn heal(&self) -> Result<()> {
        run(&self.wrapper(), "neighbour flush dev eth0 nud permanent")
    }
}

fn run(wrapper: &[&str], ip_command: &str) -> Result<()> {
    let words: Vec<_> = wrapper.iter().copied().chain(["ip"]).chain(ip_command.split(' ')).collect();
    let output = Command::new(words[0]).args(&words[1..]).stdin(Stdio::null()).output();
    let output = output.with_context(|| format!("cannot run {}", words[0]))?;
    ensure!(output.status.success(), "{}: {}", words.join(" "), String::from_utf8_lossy(&output.stderr));
    Ok(())
}

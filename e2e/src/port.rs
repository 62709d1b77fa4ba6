//! Loopback ports that stay free between the moment they are chosen and the moment a process binds them.

use std::{
    fmt,
    net::{Ipv4Addr, SocketAddr, UdpSocket},
    ops::Range,
};

use anyhow::{Context, Result};
use tokio::net::TcpSocket;

/// Below the range from which the kernel numbers outgoing connections, and below Kubernetes' node ports.
const PORTS: Range<u16> = 12_000..30_000;
const ATTEMPTS: usize = 1000;

/// A TCP port. The UDP port of the same number is its lock, which other test runs see and a crash releases.
pub struct Port {
    address: SocketAddr,
    _lock: Option<UdpSocket>,
}

impl Port {
    pub fn reserve() -> Result<Self> {
        (0..ATTEMPTS).find_map(|_| Self::exactly(fastrand::u16(PORTS)).ok()).context("no loopback port is free")
    }

    fn exactly(number: u16) -> Result<Self> {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, number));
        let lock = UdpSocket::bind(address)?;
        let probe = TcpSocket::new_v4()?;
        probe.set_reuseaddr(true)?;
        probe.bind(address)?;
        Ok(Self { address, _lock: Some(lock) })
    }

    /// On a host in a new network namespace, where every port is free.
    pub fn on_new_host(host: Ipv4Addr, number: u16) -> Self {
        Self { address: (host, number).into(), _lock: None }
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl fmt::Display for Port {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(formatter)
    }
}

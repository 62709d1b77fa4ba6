//! What both servers need as processes: logs, sockets, signals and the time.

use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    time::{SystemTime, UNIX_EPOCH},
};

use socket2::SockRef;
use tokio::{
    net::TcpSocket,
    signal::unix::{SignalKind, signal},
};
use tracing_subscriber::{
    EnvFilter,
    filter::{LevelFilter, ParseError},
};

/// Writes JSON lines to standard error. `filter` is a list of levels and `target=level` directives.
pub fn init_logging(filter: &str) -> Result<(), ParseError> {
    let lines = tracing_subscriber::fmt().json().flatten_event(true).with_span_list(false);
    // A line that cannot be written is dropped. Reporting that on standard error too would panic, and end the process.
    lines.log_internal_errors(false).with_env_filter(log_filter(filter)?).with_writer(io::stderr).init();
    Ok(())
}

fn log_filter(filter: &str) -> Result<EnvFilter, ParseError> {
    // `tracing` would take a misspelt level for a target, and then log nothing else, not even errors.
    for level in filter.split(',').filter(|directive| !directive.contains('=')) {
        level.parse::<LevelFilter>()?;
    }
    // These libraries report routine work, such as each reconnection attempt, at the levels that people watch.
    EnvFilter::try_new(format!("lsm_tree=warn,zookeeper_client=error,hyper_util=warn,{filter}"))
}

/// With `dual_stack`, `0.0.0.0` takes IPv6 connections too, unless the kernel was started without IPv6.
pub fn bind(mut address: SocketAddr, dual_stack: bool) -> io::Result<TcpSocket> {
    let socket = match (dual_stack && address.ip() == Ipv4Addr::UNSPECIFIED).then(TcpSocket::new_v6) {
        Some(Ok(socket)) => {
            SockRef::from(&socket).set_only_v6(false)?;
            address.set_ip(Ipv6Addr::UNSPECIFIED.into());
            socket
        }
        _ if address.is_ipv4() => TcpSocket::new_v4()?,
        _ => TcpSocket::new_v6()?,
    };
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    Ok(socket)
}

/// Takes over SIGTERM and SIGINT at once; the future ends at the first of them.
pub fn stop_signal() -> io::Result<impl Future<Output = ()> + Send> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

pub fn unix_millis() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |elapsed| elapsed.as_millis() as u64)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_misspelt_log_level_is_refused() {
        let is_accepted = |filter| super::log_filter(filter).is_ok();
        assert_eq!(["warn", "INFO", "info,understudy_node=debug"].map(is_accepted), [true; 3]);
        assert_eq!(["warning", "verbose", "info,kube=loud"].map(is_accepted), [false; 3]);
    }
}

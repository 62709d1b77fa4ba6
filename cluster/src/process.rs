//! What both servers need as processes: logs, signals and the time.

use std::{
    io,
    time::{SystemTime, UNIX_EPOCH},
};

use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::{EnvFilter, filter::ParseError};

/// Writes JSON lines to standard error. `filter` is a level, or a list of `tracing` directives.
pub fn init_logging(filter: &str) -> Result<(), ParseError> {
    // These libraries report routine work, such as each reconnection attempt, at the levels that people watch.
    let filter =
        EnvFilter::try_new(format!("fjall=warn,lsm_tree=warn,zookeeper_client=error,hyper_util=warn,{filter}"))?;
    let lines = tracing_subscriber::fmt().json().flatten_event(true).with_span_list(false);
    lines.with_env_filter(filter).with_writer(io::stderr).init();
    Ok(())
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

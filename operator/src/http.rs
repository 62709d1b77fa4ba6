//! The operator's own endpoints: `/metrics`, `/healthz` and `/readyz`.

use std::{io, net::SocketAddr};

use anyhow::Context;
use axum::{
    Router,
    http::{StatusCode, header},
    routing::get,
};
use tokio::{net::TcpListener, sync::watch};
use understudy_cluster::process;

use crate::metrics::Metrics;

const DEFAULT_ADDRESS: &str = "127.0.0.1:8090";
const MAX_BACKLOG: u32 = 128;

/// `Err` says what the operator is waiting for.
pub type Readiness = Result<(), String>;

/// An address that was asked for must be had. The default gives way, so that several controllers can share a machine.
pub async fn bind(address: Option<SocketAddr>, dual_stack: bool) -> anyhow::Result<TcpListener> {
    let listener = match address {
        Some(address) => process::bind(address, dual_stack)
            .and_then(|socket| socket.listen(MAX_BACKLOG))
            .with_context(|| format!("cannot listen on {address}"))?,
        None => match TcpListener::bind(DEFAULT_ADDRESS).await {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => TcpListener::bind("127.0.0.1:0").await,
            bound => bound,
        }
        .context("cannot listen on loopback")?,
    };
    tracing::info!(address = %listener.local_addr()?, "serving metrics and probes");
    Ok(listener)
}

pub async fn serve(listener: TcpListener, metrics: Metrics, ready: watch::Receiver<Readiness>) -> anyhow::Result<()> {
    let readyz = async move || match &*ready.borrow() {
        Ok(()) => (StatusCode::OK, "ok\n".to_owned()),
        Err(cause) => (StatusCode::SERVICE_UNAVAILABLE, format!("{cause}\n")),
    };
    let metrics = async move || match metrics.render() {
        Ok(text) => Ok(([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text)),
        Err(error) => Err((StatusCode::INTERNAL_SERVER_ERROR, error.to_string())),
    };
    let routes = Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readyz))
        .route("/metrics", get(metrics));
    axum::serve(listener, routes).await.context("the metrics server stopped")
}

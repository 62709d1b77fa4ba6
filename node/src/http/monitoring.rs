//! Probes and metrics. They need no token, and so say nothing of keys.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use axum::{
    Json,
    extract::State,
    http::{HeaderMap, header},
    response::{AppendHeaders, IntoResponse, Response},
};
use prometheus::{Gauge, GaugeVec, Opts, Registry, TEXT_FORMAT, TextEncoder};
use understudy_cluster::{
    Role,
    api::{self, ApiError, NodeStatus, code},
};

use super::error::Result;
use crate::{
    metrics::{NAMESPACE, register},
    replication::Peer,
    service::Service,
};

/// Probe whether the process answers
#[utoipa::path(
    get, path = "/healthz", operation_id = "health",
    responses((status = 200, description = "It does", body = String)),
)]
pub async fn health(State(service): State<Arc<Service>>) -> impl IntoResponse {
    let cluster_id = service.coordinator.replica.view().map(|view| view.layout.cluster_id.to_string());
    (AppendHeaders(cluster_id.map(|id| (api::header::CLUSTER_ID, id))), "ok\n")
}

/// Probe whether the member has caught up, in either role
#[utoipa::path(
    get, path = "/readyz", operation_id = "ready",
    responses(
        (status = 200, description = "It has", body = String),
        (status = 503, description = "Why it is not ready", body = ApiError),
    ),
)]
pub async fn ready(State(service): State<Arc<Service>>) -> Result<&'static str> {
    Ok(service.readiness().map(|()| "ok\n")?)
}

/// Read this member's metrics
#[utoipa::path(
    get, path = "/metrics", operation_id = "metrics",
    responses((status = 200, description = "Prometheus text, or a status if `Accept` asks for JSON", content(
        (String = "text/plain"),
        (NodeStatus = "application/json"),
    ))),
)]
pub async fn metrics(State(service): State<Arc<Service>>, headers: HeaderMap) -> Result<Response> {
    if headers.get(header::ACCEPT).is_some_and(|accept| accept.as_bytes().starts_with(b"application/json")) {
        return Ok(Json(service.coordinator.status_with_live_keys().await).into_response());
    }
    let mut families = service.coordinator.replica.metrics.registry.gather();
    families.extend(gauges(&service).gather());
    let text = TextEncoder::new()
        .encode_to_string(&families)
        .map_err(|error| ApiError::new(code::STORAGE_FAILED, error.to_string()))?;
    Ok(([(header::CONTENT_TYPE, TEXT_FORMAT)], text).into_response())
}

/// Made afresh for each scrape, so that a peer's series go when the peer does.
fn gauges(service: &Service) -> Registry {
    let (replica, status) = (&service.coordinator.replica, service.coordinator.status());
    let (view, space) = (replica.view(), replica.store.disk().space().unwrap_or_default());
    let layout = view.as_ref().map(|view| &view.layout);
    let is_leader = view.as_ref().and_then(|view| service.membership.leader(view)).as_ref() == Some(replica.id());

    let registry = Registry::new();
    let options = |name: &str, help: &str| Opts::new(name, help).namespace(NAMESPACE);
    let fill =
        options("disk_fill_ratio", "How much of the space that the data may take is used. At 1 values are refused.");
    register(&registry, Gauge::with_opts(fill)).set(replica.store.fill_ratio());
    let gauge = |name, help, value: u64| register(&registry, Gauge::with_opts(options(name, help))).set(value as f64);
    gauge("active", "Whether this node holds a slot.", (status.mode == Role::Active).into());
    gauge("ready", "Whether /readyz passes.", service.readiness().is_ok().into());
    gauge("caught_up", "Whether this node holds all that it should.", status.caught_up.into());
    gauge("disk_stalled", "Whether a write to the disk has stopped making progress.", status.disk_stalled.into());
    gauge("disk_full", "Whether this node refuses values for lack of space.", status.disk_full.into());
    gauge("leader", "Whether discovery names this node.", is_leader.into());
    gauge("uptime_seconds", "Time since the start.", status.uptime);
    gauge("last_applied_seq", "The last record of this node's log.", status.last_applied_seq);
    gauge("layout_version", "The version of this node's layout.", layout.map_or(0, |layout| layout.version.version));
    gauge(
        "layout_settled",
        "Whether no layout change is under way.",
        layout.is_some_and(|layout| layout.is_settled()).into(),
    );
    gauge("partitions", "Partitions held.", status.partitions as u64);
    gauge("keys", "Values stored, counting expired ones until their bytes are freed.", status.keys);
    gauge("tombstones", "Deletes that have yet to be purged.", status.tombstones);
    let promises = replica.store.summary().ballots.promises().len();
    gauge("linearizable_promises", "Keys with a round that is under way, or was abandoned.", promises as u64);
    gauge(
        "linearizable_enabled",
        "Whether linearizable requests are on.",
        layout.is_some_and(|layout| layout.features.contains(understudy_cluster::capability::LINEARIZABLE)).into(),
    );
    gauge("watchers", "Open watches.", service.coordinator.watches.watchers() as u64);
    gauge(
        "stable_time_seconds",
        "The Unix time up to which every replica has every write, and from which watchers resume.",
        replica.state.stable.now().millis / 1000,
    );
    gauge("data_bytes", "Size of the keys and values stored.", status.data_bytes);
    gauge("log_bytes", "Size of the log.", replica.store.log_bytes());
    gauge("disk_used_bytes", "Size of the log, the snapshot and the state.", replica.store.disk_bytes());
    gauge("disk_available_bytes", "Free space on the volume's file system.", space.available_bytes);
    gauge("disk_capacity_bytes", "Size of the volume's file system.", space.capacity_bytes);
    gauge(
        "transfer_remaining_bytes",
        "An estimate of what the running transfer has left to copy.",
        status.incoming_bytes,
    );
    if let Some(bytes) = service.settings.memory.limit_bytes {
        gauge("memory_limit_bytes", "The limit that the cache and the buffers were fitted into.", bytes);
    }
    if let Some(is_connected) = service.membership.is_connected() {
        gauge("zookeeper_connected", "Whether this node has a ZooKeeper session.", is_connected.into());
    }

    let for_each_peer = |name, help, measure: fn(&Peer) -> Option<f64>| {
        let gauges = register(&registry, GaugeVec::new(options(name, help), &["peer"]));
        for peer in view.iter().flat_map(|view| view.all_peers()) {
            measure(peer).into_iter().for_each(|value| gauges.with_label_values(&[peer.id.as_str()]).set(value));
        }
    };
    for_each_peer("peer_up", "Whether the last request to a peer got through.", |peer| {
        Some(peer.is_reachable().into())
    });
    for_each_peer("replication_lag_entries", "This node's writes that a peer is not known to hold.", |peer| {
        Some(peer.lag() as f64)
    });
    for_each_peer("purge_blocked", "Whether tombstones that are due cannot be purged because of a peer.", |peer| {
        Some(peer.blocks_purge.load(Relaxed).into())
    });
    for_each_peer("clock_skew_seconds", "A peer's clock minus this node's.", |peer| {
        Some(peer.skew_ms()? as f64 / 1000.0)
    });
    registry
}

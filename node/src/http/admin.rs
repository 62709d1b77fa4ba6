//! What only an administrator may ask.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Request, State},
    http::Uri,
};
use understudy_cluster::{
    Entry,
    api::{
        AcceptLossBody, ApiError, JsonEntry, MergeReply, PerMember, PlainLevel, RepairInfo, SnapshotInfo,
        SwitchoverBody,
    },
    znode::{Action, Answer},
};

use super::{
    body, conditions,
    error::Result,
    guard,
    openapi::{Entries, Level},
    params::Params,
};
use crate::{
    coordinator::Write,
    service::{Service, Work},
};

const MAX_ORDER_BYTES: usize = 1 << 20;
const ENTRIES_SHAPE: &str =
    r#"[{"op": "PUT" | "DELETE", "key": ..., "value": ..., "timestamp": ..., "nodeId": ...}, ...]"#;

/// Have every member take a snapshot
#[utoipa::path(
    post, path = "/admin/snapshot", operation_id = "snapshot",
    responses((status = 200, description = "A result or an error for each member", body = PerMember<SnapshotInfo>)),
)]
pub async fn snapshot(State(service): State<Arc<Service>>, uri: Uri) -> Result<Json<PerMember<SnapshotInfo>>> {
    Params::of(&uri, &[])?;
    Ok(Json(service.coordinator.snapshot_all().await?))
}

/// Have every member compare its data with the other replicas, and mend what differs
#[utoipa::path(
    post, path = "/admin/repair", operation_id = "repair",
    responses((status = 200, description = "A result or an error for each member", body = PerMember<RepairInfo>)),
)]
pub async fn repair(State(service): State<Arc<Service>>, uri: Uri) -> Result<Json<PerMember<RepairInfo>>> {
    Params::of(&uri, &[])?;
    Ok(Json(service.coordinator.repair_all().await?))
}

/// Hand an active member's slot to a standby
#[utoipa::path(
    post, path = "/admin/switchover", operation_id = "switchover",
    request_body = SwitchoverBody,
    responses(
        (status = 200, description = "The handover has begun", body = Answer),
        (status = 409, description = "The controller refused", body = ApiError),
    ),
)]
pub async fn switchover(State(service): State<Arc<Service>>, request: Request) -> Result<Json<Answer>> {
    Params::of(request.uri(), &[])?;
    let body = body::receive(&service.budget, request, MAX_ORDER_BYTES).await?;
    let SwitchoverBody { member, to } = body.json(r#"{"member": ID} or {"member": ID, "to": ID}"#)?;
    Ok(Json(service.membership.request(Action::Switchover { member, to }).await?))
}

/// Give up members that will never return, and the writes that only they held
#[utoipa::path(
    post, path = "/admin/accept-loss", operation_id = "acceptLoss",
    request_body = AcceptLossBody,
    responses(
        (status = 200, description = "The recovery has begun", body = Answer),
        (status = 409, description = "The controller refused", body = ApiError),
    ),
)]
pub async fn accept_loss(State(service): State<Arc<Service>>, request: Request) -> Result<Json<Answer>> {
    Params::of(request.uri(), &[])?;
    let AcceptLossBody { members } =
        body::receive(&service.budget, request, MAX_ORDER_BYTES).await?.json(r#"{"members": [ID, ...]}"#)?;
    Ok(Json(service.membership.request(Action::AcceptLoss { members }).await?))
}

/// Store entries under the stamps that they have
///
/// One bad entry refuses all, and sending any again is harmless.
#[utoipa::path(
    post, path = "/admin/entries", operation_id = "putEntries",
    params(Level),
    request_body = Entries,
    responses((status = 200, description = "How many were new", body = MergeReply)),
)]
pub async fn put_entries(State(service): State<Arc<Service>>, request: Request) -> Result<Json<MergeReply>> {
    let level = Params::of(request.uri(), &["consistency"])?.consistency(service.settings.consistency)?.plain();
    conditions::refuse_any(request.headers())?;
    service.admit(Work::Merge, guard::asks_for_relay(request.headers()))?;
    merge(&service, request, level).await
}

/// Also the JSON form of `POST /sync`.
pub async fn merge(service: &Service, request: Request, level: PlainLevel) -> Result<Json<MergeReply>> {
    let body = body::receive(&service.budget, request, service.settings.memory.max_body_bytes).await?;
    let check = |(index, json): (usize, JsonEntry)| {
        Entry::try_from(json)
            .map_err(|error| ApiError { message: format!("entry {index}: {}", error.message), ..error })
    };
    let entries: Vec<_> =
        body.list(ENTRIES_SHAPE)?.into_iter().enumerate().map(check).collect::<std::result::Result<_, _>>()?;
    if entries.iter().any(|entry| entry.lineage.is_some()) {
        service.coordinator.linearizable.check_enabled()?;
    }
    service.coordinator.replica.metrics.note_received(entries.iter());
    let mut reply = MergeReply::default();
    for written in service.coordinator.write_all(entries.into_iter().map(Write::from).collect(), level).await {
        *if written?.applied { &mut reply.applied } else { &mut reply.ignored } += 1;
    }
    Ok(Json(reply))
}

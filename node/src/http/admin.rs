//! What only an administrator may ask.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Request, State},
};
use understudy_cluster::{
    Entry,
    api::{
        AcceptLossBody, ApiError, Consistency, JsonEntry, MAX_BODY_BYTES, MergeReply, PerMember, RepairInfo,
        SnapshotInfo, SwitchoverBody,
    },
    znode::{Action, Answer},
};

use super::{Api, error::Result, params::Params};
use crate::routing::Write;

const MAX_ORDER_BYTES: usize = 1 << 20;
const ENTRIES_SHAPE: &str =
    r#"[{"op": "PUT" | "DELETE", "key": ..., "value": ..., "timestamp": ..., "nodeId": ...}, ...]"#;

pub async fn snapshot(State(api): State<Arc<Api>>) -> Result<Json<PerMember<SnapshotInfo>>> {
    Ok(Json(api.coordinator.snapshot_all().await?))
}

pub async fn repair(State(api): State<Arc<Api>>) -> Result<Json<PerMember<RepairInfo>>> {
    Ok(Json(api.coordinator.repair_all().await?))
}

pub async fn switchover(State(api): State<Arc<Api>>, request: Request) -> Result<Json<Answer>> {
    let body = api.budget.receive(request, MAX_ORDER_BYTES).await?;
    let SwitchoverBody { member, to } = body.json(r#"{"member": ID} or {"member": ID, "to": ID}"#)?;
    Ok(Json(api.membership.request(Action::Switchover { member, to }).await?))
}

pub async fn accept_loss(State(api): State<Arc<Api>>, request: Request) -> Result<Json<Answer>> {
    let AcceptLossBody { members } =
        api.budget.receive(request, MAX_ORDER_BYTES).await?.json(r#"{"members": [ID, ...]}"#)?;
    Ok(Json(api.membership.request(Action::AcceptLoss { members }).await?))
}

pub async fn put_entries(State(api): State<Arc<Api>>, request: Request) -> Result<Json<MergeReply>> {
    let level = Params::of(request.uri(), &["consistency"])?.consistency(api.settings.consistency)?;
    api.admit(false)?;
    merge(&api, request, level).await
}

/// Stores entries under the stamps that they have. One bad entry refuses all, and sending any again is harmless.
pub async fn merge(api: &Api, request: Request, level: Consistency) -> Result<Json<MergeReply>> {
    let body = api.budget.receive(request, MAX_BODY_BYTES).await?;
    let check = |(index, json): (usize, JsonEntry)| {
        Entry::try_from(json)
            .map_err(|error| ApiError { message: format!("entry {index}: {}", error.message), ..error })
    };
    let entries: Vec<_> =
        body.list(ENTRIES_SHAPE)?.into_iter().enumerate().map(check).collect::<std::result::Result<_, _>>()?;
    api.coordinator.replica.note_received(entries.iter());
    let mut reply = MergeReply::default();
    for written in api.coordinator.write(entries.into_iter().map(Write::from).collect(), level).await {
        *if written?.applied { &mut reply.applied } else { &mut reply.ignored } += 1;
    }
    Ok(Json(reply))
}

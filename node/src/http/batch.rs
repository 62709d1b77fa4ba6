//! `POST /batch`: many operations in one request, with a result each. It is no transaction.

use std::sync::Arc;

use axum::{
    Extension,
    extract::{Request, State},
    response::{IntoResponse, Response},
};
use understudy_cluster::api::{BatchOperation, BatchReply, MAX_BODY_BYTES, Op};

use super::{
    body, conditions,
    error::Result,
    guard,
    openapi::{Level, Operations},
    params::Params,
};
use crate::service::{Access, Service, Work};

const SHAPE: &str = concat!(
    r#"{"operations": [{"op": "PUT" | "GET" | "DELETE" | "INCREMENT" | "PATCH", "key": ..., "value": ...}, ...]}, "#,
    "and an operation may have encoding, ttl, expiresAt, keepTtl, increment, ifMatch and ifNoneMatch",
);

/// Run many operations
///
/// It is no transaction: each operation succeeds or fails alone, and those of one key run in order. A batch that
/// writes needs the `write` token.
#[utoipa::path(
    post, path = "/batch", operation_id = "batch",
    params(Level),
    request_body = Operations,
    responses((status = 200, description = "A result for each operation", body = BatchReply)),
)]
pub async fn post(
    State(service): State<Arc<Service>>,
    Extension(granted): Extension<Access>,
    request: Request,
) -> Result<Response> {
    let level = Params::of(request.uri(), &["consistency"])?.consistency(service.settings.consistency)?;
    conditions::refuse_any(request.headers())?;
    let asks_for_relay = guard::asks_for_relay(request.headers());
    let body = body::receive(&service.budget, request, MAX_BODY_BYTES).await?;
    let operations = body.list(SHAPE)?;
    let only_reads = operations.iter().all(|operation: &BatchOperation| operation.op == Op::Get);
    granted.check(if only_reads { Access::Read } else { Access::Write })?;
    service.admit(if only_reads { Work::Read } else { Work::Write }, asks_for_relay)?;
    if !only_reads {
        // `overloaded` says that nothing was applied, so it can come only before the writes.
        let has_reads = operations.iter().any(|operation| operation.op == Op::Get);
        let _turn = if has_reads { Some(service.budget.turn_to_read().await?) } else { None };
        let (reply, read_bytes) = service.run_batch(operations, level).await;
        service.budget.expect(read_bytes);
        return Ok(axum::Json(reply).into_response());
    }
    // A request that waits for the budget must hold none of it. Only keys are kept, and those are small.
    let operations: Vec<_> = operations.into_iter().map(|get| BatchOperation { value: None, ..get }).collect();
    drop(body);
    Ok(body::answer_with(&service.budget, || async { Ok(service.run_batch(operations.clone(), level).await.0) })
        .await?)
}

//! `POST /batch`: many operations in one request, with a result each. It is no transaction.

use std::sync::Arc;

use axum::{
    Extension,
    extract::{Request, State},
    response::Response,
};
use understudy_cluster::api::{BatchOperation, BatchReply, BatchResult, Op};

use super::{
    body, conditions,
    error::Result,
    guard,
    openapi::{Level, Operations},
    params::Params,
};
use crate::service::{Access, Service, Work, budget::FREE_BYTES};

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
    let body = body::receive(&service.budget, request, service.settings.memory.max_body_bytes).await?;
    let operations = body.list(SHAPE)?;
    let only_reads = operations.iter().all(|operation: &BatchOperation| operation.op == Op::Get);
    granted.check(if only_reads { Access::Read } else { Access::Write })?;
    service.admit(if only_reads { Work::Read } else { Work::Write }, asks_for_relay)?;
    if !only_reads {
        // `overloaded` says that nothing was applied, so it can come only before the writes.
        let is_read: Vec<_> = operations.iter().map(|operation| operation.op == Op::Get).collect();
        let _turn = if is_read.contains(&true) { Some(service.budget.turn_to_read().await?) } else { None };
        let (mut reply, read_bytes) = service.run_batch(operations, level).await;
        service.budget.expect(read_bytes);
        drop(body);
        let json = service.budget.hold_now(body::to_json(&reply)?).or_else(|error| {
            // The results of the writes must be told. The reads can be asked for again.
            let refusal = || BatchResult { status: error.status(), result: None, error: Some(error.clone()) };
            let reads =
                reply.results.iter_mut().zip(is_read).filter(|(_, is_read)| *is_read && read_bytes > FREE_BYTES);
            reads.for_each(|(result, _)| *result = refusal());
            body::to_json(&reply)
        })?;
        return Ok(body::json_response(json));
    }
    // A request that waits for the budget must hold none of it. Only keys are kept, and those are small.
    let operations: Vec<_> = operations.into_iter().map(|get| BatchOperation { value: None, ..get }).collect();
    drop(body);
    Ok(body::answer_with(&service.budget, || async { Ok(service.run_batch(operations.clone(), level).await.0) })
        .await?)
}

//! The peer port: `POST /sync`, and `POST /peer/{kind}` for every other request between members.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{Path, Request, State},
    http::{StatusCode, header},
    response::{IntoResponse, Response},
    routing::post,
};
use understudy_cluster::api::{ApiError, Consistency};

use super::{Api, admin, body::Budget, error};
use crate::replication::{
    Ship,
    wire::{Ask, MAX_MESSAGE_BYTES, Rejection},
};

pub(super) const MESSAGE_TYPE: &str = "application/vnd.msgpack";

struct PeerPort {
    api: Arc<Api>,
    /// Its own, so that clients cannot hold up replication.
    budget: Budget,
}

pub fn peer_router(api: Arc<Api>) -> Router {
    Router::new()
        .route("/sync", post(sync))
        .route("/peer/{kind}", post(other))
        .fallback(error::no_such_route)
        .method_not_allowed_fallback(error::method_not_allowed)
        .with_state(Arc::new(PeerPort { api, budget: Budget::default() }))
}

async fn sync(State(port): State<Arc<PeerPort>>, request: Request) -> error::Result<Response> {
    match request.headers().get(header::CONTENT_TYPE).is_some_and(|given| given == MESSAGE_TYPE) {
        true => answer(&port, Ship::KIND, request).await,
        false => Ok(admin::merge(&port.api, request, Consistency::One).await?.into_response()),
    }
}

async fn other(
    State(port): State<Arc<PeerPort>>,
    Path(kind): Path<String>,
    request: Request,
) -> error::Result<Response> {
    answer(&port, &kind, request).await
}

async fn answer(port: &PeerPort, kind: &str, request: Request) -> error::Result<Response> {
    let body = port.budget.receive(request, MAX_MESSAGE_BYTES).await?;
    match port.api.coordinator.answer(kind, &body.bytes).await {
        Ok(reply) => Ok(([(header::CONTENT_TYPE, MESSAGE_TYPE)], reply).into_response()),
        Err(Rejection::Misdirected(cause)) => Err(ApiError::invalid(cause).into()),
        Err(Rejection::Unsupported(cause)) => {
            Ok((StatusCode::NOT_IMPLEMENTED, Json(ApiError::new("unsupported", cause))).into_response())
        }
    }
}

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

use super::{admin, body, error, guard};
use crate::{
    replication::rpc::{MAX_MESSAGE_BYTES, Rejection, Rpc, messages::Ship},
    service::{Service, budget::Budget},
};

pub(super) const MESSAGE_TYPE: &str = "application/vnd.msgpack";

struct PeerPort {
    service: Arc<Service>,
    /// Apart from the clients' budget and from `others`, since the writes that hold those wait for these.
    pushes: Budget,
    others: Budget,
}

pub fn peer_router(service: Arc<Service>) -> Router {
    let [pushes, others] = [service.settings.memory.body_bytes; 2].map(Budget::new);
    Router::new()
        .route("/sync", post(sync))
        .route("/peer/{kind}", post(other))
        .fallback(error::no_such_route)
        .method_not_allowed_fallback(error::method_not_allowed)
        .with_state(Arc::new(PeerPort { service, pushes, others }))
}

async fn sync(State(port): State<Arc<PeerPort>>, request: Request) -> error::Result<Response> {
    guard::check_site(&request)?;
    match request.headers().get(header::CONTENT_TYPE).is_some_and(|given| given == MESSAGE_TYPE) {
        true => answer(&port, Ship::KIND, request).await,
        false => Ok(admin::merge(&port.service, request, Consistency::One).await?.into_response()),
    }
}

async fn other(
    State(port): State<Arc<PeerPort>>,
    Path(kind): Path<String>,
    request: Request,
) -> error::Result<Response> {
    guard::check_site(&request)?;
    answer(&port, &kind, request).await
}

async fn answer(port: &PeerPort, kind: &str, request: Request) -> error::Result<Response> {
    let budget = if kind == Ship::KIND { &port.pushes } else { &port.others };
    let body = body::receive(budget, request, MAX_MESSAGE_BYTES).await?;
    match port.service.coordinator.dispatch(kind, &body.bytes).await {
        Ok(reply) => Ok(([(header::CONTENT_TYPE, MESSAGE_TYPE)], reply).into_response()),
        Err(Rejection::Misdirected(cause)) => Err(ApiError::invalid(cause).into()),
        Err(Rejection::Unsupported(cause)) => {
            Ok((StatusCode::NOT_IMPLEMENTED, Json(ApiError::new("unsupported", cause))).into_response())
        }
    }
}

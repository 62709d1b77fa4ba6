//! The peer port: `POST /sync`, and `POST /peer/{kind}` for every other request between members.
//!
//! Mutual TLS guards it where that is set up. Otherwise, on a node with tokens, every request needs the `admin` token, or
//! the hash of it that members send.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{Path, Request, State},
    http::{StatusCode, header},
    response::{IntoResponse, Response},
    routing::post,
};
use understudy_cluster::{
    api::{ApiError, PlainLevel},
    capability::PEER_TOKEN,
};

use super::{admin, body, error, guard};
use crate::{
    reload::Reloading,
    replication::rpc::{MAX_MESSAGE_BYTES, Rejection, Rpc, messages::Ship},
    service::{Service, Tokens, budget::Budget},
};

pub(super) const MESSAGE_TYPE: &str = "application/vnd.msgpack";

struct PeerPort {
    service: Arc<Service>,
    /// Apart from the clients' budget and from `others`, since the writes that hold those wait for these.
    pushes: Budget,
    others: Budget,
    /// `None` if there is mutual TLS, or the node has no tokens.
    tokens: Option<Arc<Reloading<Tokens>>>,
}

impl PeerPort {
    fn check(&self, request: &Request) -> Result<(), ApiError> {
        guard::check_site(request)?;
        let Some(tokens) = &self.tokens else { return Ok(()) };
        tokens.get().check_peer(guard::bearer_token(request.headers())?)
    }

    /// During a rolling upgrade, a member of the earlier version sends no token, and its own port is open to all.
    fn check_member(&self, request: &Request) -> Result<(), ApiError> {
        self.check(request).or_else(|error| {
            let view = self.service.coordinator.replica.view();
            let is_upgrading = view.is_some_and(|view| view.all_peers().any(|peer| peer.lacks(PEER_TOKEN)));
            if is_upgrading { guard::check_site(request) } else { Err(error) }
        })
    }
}

pub fn peer_router(service: Arc<Service>, tokens: Option<Arc<Reloading<Tokens>>>) -> Router {
    let [pushes, others] = [service.settings.memory.body_bytes; 2].map(Budget::for_peers);
    Router::new()
        .route("/sync", post(sync))
        .route("/peer/{kind}", post(other))
        .fallback(error::no_such_route)
        .method_not_allowed_fallback(error::method_not_allowed)
        .with_state(Arc::new(PeerPort { service, pushes, others, tokens }))
}

async fn sync(State(port): State<Arc<PeerPort>>, request: Request) -> error::Result<Response> {
    if request.headers().get(header::CONTENT_TYPE).is_some_and(|given| given == MESSAGE_TYPE) {
        return answer(&port, <Ship>::KIND, request).await;
    }
    port.check(&request)?;
    Ok(admin::merge(&port.service, request, PlainLevel::One).await?.into_response())
}

async fn other(
    State(port): State<Arc<PeerPort>>,
    Path(kind): Path<String>,
    request: Request,
) -> error::Result<Response> {
    answer(&port, &kind, request).await
}

async fn answer(port: &PeerPort, kind: &str, request: Request) -> error::Result<Response> {
    port.check_member(&request)?;
    let budget = if kind == <Ship>::KIND { &port.pushes } else { &port.others };
    let body = body::receive(budget, request, MAX_MESSAGE_BYTES).await?;
    match port.service.coordinator.dispatch(kind, &body.bytes).await {
        Ok(reply) => Ok(([(header::CONTENT_TYPE, MESSAGE_TYPE)], reply).into_response()),
        Err(Rejection::Misdirected(cause)) => Err(ApiError::invalid(cause).into()),
        Err(Rejection::Unsupported(cause)) => {
            Ok((StatusCode::NOT_IMPLEMENTED, Json(ApiError::new("unsupported", cause))).into_response())
        }
    }
}

//! Calls peers over HTTP/1.1, with kept connections.

use std::{error::Error, io, iter, path::Path, sync::Arc, time::Duration};

use axum::http::{Request, StatusCode, header};
use bytes::Bytes;
use futures::future::BoxFuture;
use http_body_util::{BodyExt, Full, Limited};
use hyper_rustls::{FixedServerNameResolver, HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use rustls::ClientConfig;
use understudy_cluster::api::ApiError;

use super::{peer::MESSAGE_TYPE, tls};
use crate::{
    reload::Reloading,
    replication::rpc::{CallError, MAX_MESSAGE_BYTES, Rpc, Transport, messages::Ship},
    service::Tokens,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// Shorter than the server's, so that it is never the server that closes a connection as a request sets out.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_IDLE_PER_PEER: usize = 256;

type Pool = Client<HttpsConnector<HttpConnector>, Full<Bytes>>;

pub struct HttpTransport {
    scheme: &'static str,
    pool: Arc<Reloading<Pool>>,
    tokens: Option<Arc<Reloading<Tokens>>>,
}

impl HttpTransport {
    /// With `tokens`, every request carries their hash for peers.
    pub fn new(tls_folder: Option<&Path>, tokens: Option<Arc<Reloading<Tokens>>>) -> anyhow::Result<Self> {
        let (scheme, pool) = match tls_folder {
            Some(folder) => (
                "https",
                Reloading::start(folder, tls::PEER_FILES, |files| pool(tls::for_calling_peers(Some(files))?))?,
            ),
            None => ("http", Reloading::fixed(pool(tls::for_calling_peers(None)?)?)),
        };
        Ok(Self { scheme, pool, tokens })
    }
}

fn pool(tls: ClientConfig) -> anyhow::Result<Pool> {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
    let name = FixedServerNameResolver::new(understudy_cluster::PEER_NAME.try_into()?);
    let connector = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http().with_server_name_resolver(name);
    let mut client = Client::builder(TokioExecutor::new());
    client.pool_timer(TokioTimer::new()).pool_idle_timeout(IDLE_TIMEOUT).pool_max_idle_per_host(MAX_IDLE_PER_PEER);
    Ok(client.build(connector.enable_http1().wrap_connector(tcp)))
}

impl Transport for HttpTransport {
    fn call(&self, address: &str, kind: &'static str, body: Bytes) -> BoxFuture<'static, Result<Bytes, CallError>> {
        let folder = if kind == <Ship>::KIND { "" } else { "/peer" };
        let mut request = Request::post(format!("{}://{address}{folder}/{kind}", self.scheme));
        if let Some(token) = self.tokens.as_ref().map(|tokens| tokens.get()).as_deref().and_then(Tokens::for_peers) {
            request = request.header(header::AUTHORIZATION, format!("Bearer {token}"));
        }
        let request = request.header(header::CONTENT_TYPE, MESSAGE_TYPE).body(Full::new(body));
        let pool = self.pool.get();
        Box::pin(async move {
            let request = request.map_err(|error| CallError::Unreachable(error.to_string()))?;
            let response = pool.request(request).await.map_err(|error| match error.is_connect() {
                true if is_refused(&error) => CallError::PortClosed,
                true => CallError::Unreachable(root_cause(&error)),
                false => CallError::Lost(root_cause(&error)),
            })?;
            let status = response.status();
            let body = Limited::new(response.into_body(), MAX_MESSAGE_BYTES).collect().await;
            let body = body.map_err(|error| CallError::Lost(root_cause(error.as_ref())))?.to_bytes();
            if status == StatusCode::OK { Ok(body) } else { Err(failure(status, &String::from_utf8_lossy(&body))) }
        })
    }
}

fn failure(status: StatusCode, body: &str) -> CallError {
    let said = format!("{status}: {body:.300}");
    match status {
        StatusCode::SERVICE_UNAVAILABLE if serde_json::from_str::<ApiError>(body).is_ok() => CallError::Refused(said),
        StatusCode::NOT_IMPLEMENTED => CallError::Unsupported(said),
        // From a proxy, which may have passed the request on before the peer went away.
        _ if status.is_server_error() => CallError::Lost(said),
        // Whatever listens there is not the peer, and has done nothing.
        _ => CallError::Unreachable(said),
    }
}

fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    iter::successors(Some(error), |error| (*error).source())
}

fn is_refused(error: &(dyn Error + 'static)) -> bool {
    causes(error)
        .filter_map(|it| it.downcast_ref::<io::Error>())
        .any(|it| it.kind() == io::ErrorKind::ConnectionRefused)
}

fn root_cause(error: &(dyn Error + 'static)) -> String {
    causes(error).last().unwrap_or(error).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_peers_own_refusal_says_that_nothing_was_done() {
        let own = r#"{"code": "overloaded", "message": "try again"}"#;
        assert!(matches!(failure(StatusCode::SERVICE_UNAVAILABLE, own), CallError::Refused(_)));
        for status in [StatusCode::SERVICE_UNAVAILABLE, StatusCode::BAD_GATEWAY, StatusCode::GATEWAY_TIMEOUT] {
            assert!(matches!(failure(status, "upstream reset"), CallError::Lost(_)), "{status}");
        }
    }
}

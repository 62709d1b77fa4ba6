//! An HTTP proxy as an Ingress is one, in which a test can step in before each request.

use std::{convert::Infallible, net::SocketAddr};

use anyhow::Result;
use bytes::Bytes;
use futures::future::BoxFuture;
use http_body_util::{BodyExt, Full};
use hyper::{
    Request, Response,
    body::Incoming,
    header::{ETAG, HeaderValue},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use tokio::{net::TcpListener, task::JoinSet};
use understudy_e2e::Endpoint;

/// What to do with a request: the path to pass it on under, or the status to answer with.
pub type Decision = BoxFuture<'static, Result<String, u16>>;

pub struct Proxy {
    pub address: SocketAddr,
    _accepting: JoinSet<()>,
}

impl Proxy {
    /// `decide` is given the path with its query.
    pub async fn to(target: &Endpoint, decide: impl Fn(String) -> Decision + Clone + Send + 'static) -> Result<Self> {
        let (listener, target, mut accepting) =
            (TcpListener::bind("127.0.0.1:0").await?, target.clone(), JoinSet::new());
        let address = listener.local_addr()?;
        accepting.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                let (target, decide) = (target.clone(), decide.clone());
                let service = service_fn(move |request: Request<Incoming>| {
                    let (target, decision) = (target.clone(), decide(request.uri().to_string()));
                    async move { Ok::<_, Infallible>(pass_on(&target, request, decision).await.unwrap_or_else(bare)) }
                });
                connections.spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
            }
        });
        Ok(Self { address, _accepting: accepting })
    }
}

async fn pass_on(
    target: &Endpoint,
    request: Request<Incoming>,
    decision: Decision,
) -> Result<Response<Full<Bytes>>, u16> {
    let (head, body) = request.into_parts();
    let body = body.collect().await.map_err(|_| 400u16)?.to_bytes();
    let reply = target.send(head.method.as_str(), &decision.await?, body).await.map_err(|_| 502u16)?;
    let mut response = bare(reply.status);
    (*response.headers_mut(), *response.body_mut()) = (reply.headers, Full::new(reply.body));
    Ok(response)
}

fn bare(status: u16) -> Response<Full<Bytes>> {
    let mut response = Response::default();
    *response.status_mut() = status.try_into().unwrap_or_default();
    // S3's clients want one.
    response.headers_mut().insert(ETAG, HeaderValue::from_static("\"0\""));
    response
}

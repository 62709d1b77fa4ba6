//! Accepts the connections of one port, and closes them in good order.

use std::{
    convert::Infallible,
    pin::pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use axum::{Router, response::Response};
use futures::{StreamExt, stream::FuturesUnordered};
use hyper::{
    Request,
    body::{Body, Incoming},
    header::{CONNECTION, HeaderValue},
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use rustls::ServerConfig;
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::SetOnce,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{
    connections::{Admitted, Connection, Connections},
    socket::Socket,
};
use crate::{reload::Reloading, service::CALLER};

/// Bounds a request's head, and what a connection buffers. The longest key, percent-encoded, takes 3 KiB.
const MAX_BUFFER_BYTES: usize = 64 << 10;
const PAUSE_AFTER_ACCEPT_ERROR: Duration = Duration::from_millis(100);
/// A client that has just connected is about to send, and could not tell a close from a lost request.
const FIRST_REQUEST_GRACE: Duration = Duration::from_secs(2);
pub const MAX_BACKLOG: usize = 4096;
const LINGER: Duration = Duration::from_secs(1);

/// What answers a port's requests.
pub trait Port: Send + Sync + 'static {
    /// Whether a request is dropped when its client hangs up. Watching for that costs hyper a new buffer each time.
    const HEEDS_HANGING_UP: bool;

    fn answer(&self, request: Request<Incoming>, connection: &Arc<Connection>)
    -> impl Future<Output = Response> + Send;
}

impl Port for Router {
    const HEEDS_HANGING_UP: bool = true;

    async fn answer(&self, request: Request<Incoming>, connection: &Arc<Connection>) -> Response {
        let Ok(response) = TowerToHyperService::new(self.clone()).call(connection.adopt(request)).await;
        response
    }
}

#[derive(Clone)]
pub struct Server {
    tls: Option<Arc<Reloading<ServerConfig>>>,
    closing: CancellationToken,
    tasks: TaskTracker,
}

impl Server {
    pub fn start(
        listener: TcpListener,
        port: impl Port,
        tls: Option<Arc<Reloading<ServerConfig>>>,
        max_connections: usize,
    ) -> Self {
        let server = Self { tls, closing: CancellationToken::new(), tasks: TaskTracker::new() };
        server.tasks.spawn(server.clone().accept(listener, Arc::new(port), Connections::new(max_connections)));
        server
    }

    /// Stops listening, and waits for the requests in hand.
    pub async fn close(&self) {
        self.closing.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }

    async fn accept(self, listener: TcpListener, port: Arc<impl Port>, connections: Arc<Connections>) {
        while let Some(accepted) = self.closing.run_until_cancelled(listener.accept()).await {
            match accepted {
                Ok((stream, _)) => self.take_on(stream, port.clone(), connections.admit().await),
                Err(error) => {
                    tracing::warn!(%error, "could not accept a connection");
                    sleep(PAUSE_AFTER_ACCEPT_ERROR).await;
                }
            }
        }
        // The kernel has accepted these already, and would reset them when the listener closes.
        let backlog = listener.into_std().map(|it| it.incoming().map_while(Result::ok).take(MAX_BACKLOG).collect());
        for stream in backlog.unwrap_or_else(|_| Vec::new()) {
            if let Ok(stream) = stream.set_nonblocking(true).and_then(|()| TcpStream::from_std(stream)) {
                self.take_on(stream, port.clone(), connections.admit().await);
            }
        }
    }

    fn take_on(&self, stream: TcpStream, port: Arc<impl Port>, admitted: Admitted) {
        let server = self.clone();
        self.tasks.spawn(CALLER.scope(admitted.connection.caller.clone(), async move {
            tokio::select! {
                biased;
                () = seldom(admitted.connection.expired()) => {}
                () = server.greet(stream, port.as_ref(), &admitted.connection) => {}
            }
            drop(admitted);
        }));
    }

    async fn greet(&self, stream: TcpStream, port: &impl Port, connection: &Arc<Connection>) {
        let stream = Socket::new(stream, connection);
        let Some(tls) = &self.tls else { return self.converse(stream, port, connection).await };
        match TlsAcceptor::from(tls.get()).accept(stream).await {
            Ok(stream) => self.converse(stream, port, connection).await,
            Err(error) => tracing::debug!(%error, "a TLS handshake failed"),
        }
    }

    async fn converse<P: Port>(
        &self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin,
        port: &P,
        connection: &Arc<Connection>,
    ) {
        let has_asked = SetOnce::new();
        let service = service_fn(|request: Request<Incoming>| {
            has_asked.set(()).ok();
            connection.set_working(true);
            connection.has_unread_body.store(!request.body().is_end_stream(), Relaxed);
            async move {
                let mut response = port.answer(request, connection).await;
                // hyper would close without saying so, and the client would lose its next request.
                if connection.has_unread_body.load(Relaxed) {
                    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
                }
                connection.set_working(false);
                Ok::<_, Infallible>(response)
            }
        });
        let must_end = async {
            self.closing.cancelled().await;
            timeout(FIRST_REQUEST_GRACE, has_asked.wait()).await.ok();
        };
        {
            let mut http = pin!(
                http1::Builder::new()
                    .max_buf_size(MAX_BUFFER_BYTES)
                    .half_close(!P::HEEDS_HANGING_UP)
                    .serve_connection(TokioIo::new(&mut stream), service)
            );
            tokio::select! {
                biased;
                _ = &mut http => {}
                () = seldom(must_end) => {
                    http.as_mut().graceful_shutdown();
                    http.await.ok();
                }
            }
        }
        // Closing with unread input resets the connection, and a client that is still sending the body of a refused
        // request would never read why.
        let linger = async {
            stream.shutdown().await.ok();
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
        };
        self.closing.run_until_cancelled(timeout(LINGER, linger)).await;
    }
}

/// Polls `future` only when it has been woken itself, and not with each request of the task that it shares.
async fn seldom(future: impl Future<Output = ()>) {
    FuturesUnordered::from_iter([future]).next().await;
}

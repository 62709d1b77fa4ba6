//! Accepts the connections of one port, and closes them in good order.

use std::{convert::Infallible, pin::pin, sync::Arc, time::Duration};

use axum::Router;
use hyper::{
    Request,
    body::Incoming,
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use rustls::ServerConfig;
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::watch,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{
    Reloading,
    connections::{Admitted, Connection, Connections},
};

/// Bounds a request's head, and what a connection buffers. The longest key, percent-encoded, takes 3 KiB.
const MAX_BUFFER_BYTES: usize = 64 << 10;
const PAUSE_AFTER_ACCEPT_ERROR: Duration = Duration::from_millis(100);
/// A client that has just connected is about to send, and could not tell a close from a lost request.
const FIRST_REQUEST_GRACE: Duration = Duration::from_secs(2);
pub const MAX_BACKLOG: usize = 4096;
const LINGER: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Server {
    router: Router,
    tls: Option<Arc<Reloading<ServerConfig>>>,
    shed: watch::Sender<()>,
    closing: CancellationToken,
    tasks: TaskTracker,
}

impl Server {
    pub fn start(
        listener: TcpListener,
        router: Router,
        tls: Option<Arc<Reloading<ServerConfig>>>,
        max_connections: usize,
    ) -> Self {
        let server = Self {
            router,
            tls,
            shed: watch::Sender::new(()),
            closing: CancellationToken::new(),
            tasks: TaskTracker::new(),
        };
        server.tasks.spawn(server.clone().accept(listener, Connections::new(max_connections)));
        server
    }

    /// Closes each open connection once it has no request in hand. New ones are still taken.
    pub fn shed_connections(&self) {
        self.shed.send_replace(());
    }

    /// Stops listening, and waits for the requests in hand.
    pub async fn close(&self) {
        self.closing.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }

    async fn accept(self, listener: TcpListener, connections: Arc<Connections>) {
        while let Some(accepted) = self.closing.run_until_cancelled(listener.accept()).await {
            match accepted {
                Ok((stream, _)) => self.take_on(stream, connections.admit().await),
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
                self.take_on(stream, connections.admit().await);
            }
        }
    }

    fn take_on(&self, stream: TcpStream, admitted: Admitted) {
        let server = self.clone();
        self.tasks.spawn(async move {
            tokio::select! {
                () = server.greet(stream, &admitted.connection) => {}
                () = admitted.connection.expired() => {}
            }
            drop(admitted);
        });
    }

    async fn greet(&self, stream: TcpStream, connection: &Arc<Connection>) {
        stream.set_nodelay(true).ok();
        let Some(tls) = &self.tls else { return self.converse(stream, connection).await };
        match TlsAcceptor::from(tls.get()).accept(stream).await {
            Ok(stream) => self.converse(stream, connection).await,
            Err(error) => tracing::debug!(%error, "a TLS handshake failed"),
        }
    }

    async fn converse(&self, mut stream: impl AsyncRead + AsyncWrite + Unpin, connection: &Arc<Connection>) {
        let (mut shed, has_asked) = (self.shed.subscribe(), CancellationToken::new());
        let router = TowerToHyperService::new(self.router.clone());
        let service = service_fn(|mut request: Request<Incoming>| {
            has_asked.cancel();
            connection.set_working(true);
            request.extensions_mut().insert(connection.clone());
            let (response, connection) = (router.call(request), connection.clone());
            async move {
                let response = response.await?;
                connection.set_working(false);
                Ok::<_, Infallible>(response)
            }
        });
        let must_end = async {
            self.closing.run_until_cancelled(shed.changed()).await;
            timeout(FIRST_REQUEST_GRACE, has_asked.cancelled()).await.ok();
        };
        {
            let mut http = pin!(
                http1::Builder::new()
                    .max_buf_size(MAX_BUFFER_BYTES)
                    .serve_connection(TokioIo::new(&mut stream), service)
            );
            tokio::select! {
                biased;
                _ = &mut http => {}
                () = must_end => {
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

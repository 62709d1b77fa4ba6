//! Connections to one address.
//!
//! The pool is our own because failover needs two things that general HTTP clients hide. Each new connection gets a
//! health check before it carries a token or a write, which detects a frozen process or a foreign cluster while
//! retrying elsewhere is still safe. And a failure says whether the request may have been sent.

use std::{error::Error as StdError, sync::Arc, time::Duration};

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::{
    Request, Response,
    body::Incoming,
    client::conn::http1::{self, SendRequest},
    header::HOST,
};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
    time::{Instant, timeout_at},
};
use tokio_rustls::TlsConnector;
use understudy_cluster::{
    ClusterId,
    api::{MAX_BODY_BYTES, header},
};

const MAX_IDLE_CONNECTIONS: usize = 64;
/// Below a node's own limit, so that a write does not cross with the closing of its connection.
const MAX_IDLE_TIME: Duration = Duration::from_secs(20);
/// The most values that an answer can hold, in base64 and with their keys.
const MAX_ANSWER_BYTES: usize = 4 * MAX_BODY_BYTES;

type Connection = SendRequest<Full<Bytes>>;
type BoxError = Box<dyn StdError + Send + Sync>;

#[derive(Clone)]
pub(crate) struct Tls {
    pub connector: TlsConnector,
    pub name: ServerName<'static>,
}

/// How the last contact went. Ordered from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Health {
    Up,
    Untried,
    Down,
}

pub(crate) struct Failure {
    /// Whether the server may have received the request.
    pub sent: bool,
    pub timed_out: bool,
    pub reason: String,
}

pub(crate) struct Server {
    /// `host:port`
    pub address: String,
    /// Goes before the path of every request. Empty, unless this is a proxy that serves the cluster below a path.
    pub base_path: String,
    pub tls: Option<Tls>,
    /// The cluster that must answer here. An endpoint is the user's choice, and has none.
    cluster: Option<ClusterId>,
    connect_timeout: Duration,
    health: Mutex<Health>,
    idle: Mutex<Vec<(Connection, Instant)>>,
}

/// The forms in which a successful answer is taken. Any other answer is read whole.
pub(crate) trait Success: Sized {
    fn ask(
        server: &Arc<Server>,
        request: Request<Full<Bytes>>,
        deadline: Instant,
    ) -> impl Future<Output = Result<Result<Self, Response<Bytes>>, Failure>> + Send;
}

impl Success for Response<Bytes> {
    async fn ask(
        server: &Arc<Server>,
        request: Request<Full<Bytes>>,
        deadline: Instant,
    ) -> Result<Result<Self, Self>, Failure> {
        let response = server.send(request, deadline).await?;
        Ok(if response.status().is_success() { Ok(response) } else { Err(response) })
    }
}

/// An answer that goes on for as long as its connection, which is its own.
pub(crate) struct Streaming {
    pub server: Arc<Server>,
    pub response: Response<Incoming>,
}

impl Success for Streaming {
    async fn ask(
        server: &Arc<Server>,
        request: Request<Full<Bytes>>,
        deadline: Instant,
    ) -> Result<Result<Self, Response<Bytes>>, Failure> {
        let answer = timeout_at(deadline, async {
            let response = server.connect(deadline).await?.send_request(request).await;
            match response.map_err(|error| server.failure(true, &error))? {
                response if response.status().is_success() => Ok(Ok(Self { server: server.clone(), response })),
                response => read_body(response).await.map(Err).map_err(|error| server.failure(true, &*error)),
            }
        });
        let answer = answer.await.unwrap_or_else(|_| Err(server.timeout(true)));
        server.set_health(if answer.is_ok() { Health::Up } else { Health::Down });
        answer
    }
}

impl Server {
    pub fn endpoint(address: String, base_path: String, tls: Option<Tls>, connect_timeout: Duration) -> Self {
        Self {
            address,
            base_path,
            tls,
            cluster: None,
            connect_timeout,
            health: Health::Untried.into(),
            idle: Mutex::default(),
        }
    }

    /// A member that this server told of. Members are reached by IP, but their certificate names the endpoint.
    pub fn member(&self, address: String, cluster: ClusterId) -> Self {
        Self {
            cluster: Some(cluster),
            ..Self::endpoint(address, String::new(), self.tls.clone(), self.connect_timeout)
        }
    }

    pub fn health(&self) -> Health {
        *self.health.lock()
    }

    pub fn set_health(&self, health: Health) {
        *self.health.lock() = health;
    }

    /// Finds out whether the server is up, and keeps the connection.
    pub async fn probe(&self) {
        let connected = self.connect(Instant::now() + self.connect_timeout).await;
        self.set_health(if connected.is_ok() { Health::Up } else { Health::Down });
        connected.into_iter().for_each(|connection| self.release(connection));
    }

    async fn send(&self, request: Request<Full<Bytes>>, deadline: Instant) -> Result<Response<Bytes>, Failure> {
        let answer = self.exchange(request, deadline).await;
        self.set_health(if answer.is_ok() { Health::Up } else { Health::Down });
        if answer.is_err() {
            // The idle connections go to the same process, and a write on one would have an unknown outcome.
            self.idle.lock().clear();
        }
        answer
    }

    async fn exchange(&self, request: Request<Full<Bytes>>, deadline: Instant) -> Result<Response<Bytes>, Failure> {
        let mut connection = match self.take_idle(deadline).await {
            Some(connection) => connection,
            None => self.connect(deadline).await?,
        };
        let answer = timeout_at(deadline, async {
            let response = connection.try_send_request(request).await;
            let response = response.map_err(|error| self.failure(error.message().is_none(), error.error()))?;
            read_body(response).await.map_err(|error| self.failure(true, &*error))
        });
        let response = answer.await.map_err(|_| self.timeout(true))??;
        self.release(connection);
        Ok(response)
    }

    async fn take_idle(&self, deadline: Instant) -> Option<Connection> {
        loop {
            let (mut connection, since) = self.idle.lock().pop()?;
            if since.elapsed() < MAX_IDLE_TIME && timeout_at(deadline, connection.ready()).await.ok()?.is_ok() {
                return Some(connection);
            }
        }
    }

    fn release(&self, connection: Connection) {
        let mut idle = self.idle.lock();
        idle.retain(|(_, since)| since.elapsed() < MAX_IDLE_TIME);
        if idle.len() < MAX_IDLE_CONNECTIONS {
            idle.push((connection, Instant::now()));
        }
    }

    async fn connect(&self, deadline: Instant) -> Result<Connection, Failure> {
        let connected = timeout_at(deadline.min(Instant::now() + self.connect_timeout), async {
            let mut connection = self.open().await?;
            self.greet(&mut connection).await?;
            match connection.ready().await {
                Ok(()) => Ok(connection),
                // A member that is draining closes after each answer, and still serves.
                Err(_) => self.open().await,
            }
        });
        connected.await.map_err(|_| self.timeout(false))?.map_err(|error| self.failure(false, &*error))
    }

    async fn open(&self) -> Result<Connection, BoxError> {
        let stream = TcpStream::connect(&self.address).await?;
        stream.set_nodelay(true)?;
        match &self.tls {
            Some(tls) => start_http(tls.connector.connect(tls.name.clone(), stream).await?).await,
            None => start_http(stream).await,
        }
    }

    async fn greet(&self, connection: &mut Connection) -> Result<(), BoxError> {
        let path = format!("{}/healthz", self.base_path);
        let request = Request::get(&path).header(HOST, &self.address).body(Full::default())?;
        let response = read_body(connection.send_request(request).await?).await?;
        // A member would take a wrong path such as /kv for the start of each key.
        if !self.base_path.is_empty() && response.body() != "ok\n" {
            return Err(format!(
                "{path} answered {}, and not as Understudy does; check the endpoint's path",
                response.status()
            )
            .into());
        }
        let named = response.headers().get(header::CLUSTER_ID);
        match self.cluster {
            Some(ours) if named.is_none_or(|named| *named != ours.to_string()) => {
                Err("what answers there is not a member of this cluster".into())
            }
            _ => Ok(()),
        }
    }

    fn failure(&self, sent: bool, error: &(dyn StdError + 'static)) -> Failure {
        let causes: Vec<_> =
            std::iter::successors(Some(error), |&error| error.source()).map(|e| e.to_string()).collect();
        Failure { sent, timed_out: false, reason: format!("{}: {}", self.address, causes.join(": ")) }
    }

    fn timeout(&self, sent: bool) -> Failure {
        Failure { sent, timed_out: true, reason: format!("{}: no answer in time", self.address) }
    }
}

async fn start_http(stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static) -> Result<Connection, BoxError> {
    let (mut connection, driver) = http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(driver);
    connection.ready().await?;
    Ok(connection)
}

async fn read_body(response: Response<Incoming>) -> Result<Response<Bytes>, BoxError> {
    let (head, body) = response.into_parts();
    Ok(Response::from_parts(head, Limited::new(body, MAX_ANSWER_BYTES).collect().await?.to_bytes()))
}

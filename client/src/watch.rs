//! Following the changes under a prefix, from whichever member can give them.

use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::header::CONTENT_TYPE;
use serde::Deserialize;
use tokio::time::{Instant, sleep_until, timeout_at};
use understudy_cluster::api::{self, DeleteEvent, KeyReply, ResetEvent, header};

use crate::{
    Client, Error, Item, Value, Written,
    request::Call,
    sse::{Message, Parser},
    transport::{Health, Streaming},
};

/// Beyond the time of a keep-alive, after which a silent member is given up.
const SILENCE_MARGIN: Duration = Duration::from_secs(3);
/// For a member that does not say.
const LONGEST_KEEP_ALIVE_SECONDS: u64 = 15;
const MIN_TIME_BETWEEN_CONNECTIONS: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    #[non_exhaustive]
    Put { key: String, item: Item },
    /// The key has no value. It need not have had one.
    #[non_exhaustive]
    Delete { key: String, expired: bool },
    /// The watch has caught up. It comes again after each reconnection.
    Ready,
    /// Forget all that the watch has given. The present content follows.
    #[non_exhaustive]
    Reset { reason: String },
}

impl Client {
    /// The keys that start with `prefix`, and then their changes. On a [linearizable](Client::linearizable) client it
    /// gives only values that a linearizable read has found.
    pub fn watch(&self, prefix: impl Into<String>) -> Watch {
        Watch::new(self, ("prefix", prefix.into()))
    }

    /// As [`Client::watch`], for one key.
    pub fn watch_key(&self, key: impl Into<String>) -> Watch {
        Watch::new(self, ("key", key.into()))
    }
}

/// Made by [`Client::watch`].
///
/// Whoever applies its events in order ends with what the store holds. Versions in between may be skipped, there is no
/// order across keys, and after a reconnection the changes of the last few seconds come again.
#[must_use = "nothing is sent until an event is asked for"]
pub struct Watch {
    client: Client,
    filter: (&'static str, String),
    initial: bool,
    values: bool,
    cursor: Option<String>,
    stream: Option<(Streaming, Parser)>,
    next_connection: Instant,
    /// It outlasts a call whose future is dropped.
    waiting_since: Option<Instant>,
}

impl Watch {
    fn new(client: &Client, filter: (&'static str, String)) -> Self {
        let (client, next_connection) = (client.clone(), Instant::now());
        Self {
            client,
            filter,
            initial: true,
            values: true,
            cursor: None,
            stream: None,
            next_connection,
            waiting_since: None,
        }
    }

    /// Leaves out what is there when the watch begins.
    pub fn only_changes(self) -> Self {
        Self { initial: false, ..self }
    }

    /// Each item's value is then empty.
    pub fn without_values(self) -> Self {
        Self { values: false, ..self }
    }

    /// Goes on from the [`Watch::cursor`] of an earlier watch of the same prefix or key.
    pub fn after(self, cursor: impl Into<String>) -> Self {
        Self { cursor: Some(cursor.into()), ..self }
    }

    /// Stands for the events that have been given so far.
    pub fn cursor(&self) -> Option<&str> {
        self.cursor.as_deref()
    }

    /// Waits for the next event, and moves to another member if need be. It fails if none takes the watch within the
    /// client's timeout. Nothing is missed if it is called again after that, or if its future is dropped.
    pub async fn next(&mut self) -> Result<Event, Error> {
        loop {
            if let Some(event) = self.next_or_break().await? {
                return Ok(event);
            }
        }
    }

    /// `None` when a stream has ended.
    pub(crate) async fn next_or_break(&mut self) -> Result<Option<Event>, Error> {
        if self.stream.is_none() {
            self.stream = Some((self.connect().await?, Parser::default()));
        }
        while let Some((Streaming { server, response }, parser)) = &mut self.stream {
            if let Some(message) = parser.next_message() {
                let event = parse(&message).inspect_err(|_| self.stream = None)?;
                self.cursor = message.id.or(self.cursor.take());
                match event {
                    Some(event) => return Ok(Some(event)),
                    None => continue,
                }
            }
            let announced = response.headers().get(header::KEEP_ALIVE).and_then(|it| it.to_str().ok()?.parse().ok());
            let keep_alive = Duration::from_secs(announced.unwrap_or(u64::MAX).min(LONGEST_KEEP_ALIVE_SECONDS));
            let deadline = *self.waiting_since.get_or_insert_with(Instant::now) + keep_alive + SILENCE_MARGIN;
            let frame = timeout_at(deadline, response.body_mut().frame()).await;
            self.waiting_since = None;
            if !matches!(frame, Ok(Some(Ok(frame))) if frame.data_ref().is_none_or(|bytes| parser.feed(bytes))) {
                server.set_health(Health::Down);
                self.stream = None;
            }
        }
        Ok(None)
    }

    async fn connect(&mut self) -> Result<Streaming, Error> {
        sleep_until(self.next_connection).await;
        self.next_connection = Instant::now() + MIN_TIME_BETWEEN_CONNECTIONS.mul_f64(1.0 + fastrand::f64());
        let call = Call::get("/watch")
            .query(self.filter.0, Some(&self.filter.1))
            .query("initial", (!self.initial).then_some(false))
            .query("values", (!self.values).then_some(false))
            .query("consistency", self.client.consistency)
            .after_event(self.cursor())?;
        let streaming: Streaming = self.client.dispatcher.send_as(&call).await?;
        match streaming.response.headers().get(CONTENT_TYPE) {
            Some(kind) if kind.as_bytes().starts_with(b"text/event-stream") => Ok(streaming),
            _ => Err(Error::Protocol(format!(
                "{} answered a watch, and not as Understudy does",
                streaming.server.address
            ))),
        }
    }
}

impl std::fmt::Debug for Watch {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_struct("Watch")
            .field(self.filter.0, &self.filter.1)
            .field("cursor", &self.cursor)
            .finish_non_exhaustive()
    }
}

/// `None` for a keep-alive, and for an event of a later version.
fn parse(Message { event, data, .. }: &Message) -> Result<Option<Event>, Error> {
    #[derive(Deserialize)]
    struct Keyed {
        key: String,
    }
    let put = || {
        let (Keyed { key }, reply): (_, KeyReply) =
            (serde_json::from_slice(data).ok()?, serde_json::from_slice(data).ok()?);
        let Written { stamp, version } = Written::of(&reply);
        let value = match reply.value {
            None => Value::Raw(Bytes::new()),
            value => api::decode_unchecked(value, reply.encoding).ok()?,
        };
        Some(Event::Put { key, item: Item { value, stamp, version, expires_at: reply.expires_at } })
    };
    let parsed = match &event[..] {
        b"put" => put(),
        b"delete" => {
            serde_json::from_slice(data).ok().map(|DeleteEvent { key, expired }| Event::Delete { key, expired })
        }
        b"ready" => Some(Event::Ready),
        b"reset" => serde_json::from_slice(data).ok().map(|ResetEvent { reason }| Event::Reset { reason }),
        _ => return Ok(None),
    };
    parsed.map(Some).ok_or_else(|| Error::Protocol("an event of the watch is not one that Understudy sends".into()))
}

//! A watch as server-sent events.

use std::{convert::Infallible, iter::Peekable, sync::Arc, time::Duration, vec};

use axum::{
    Extension,
    body::Body,
    extract::State,
    http::{HeaderMap, Uri, header},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures::{
    StreamExt,
    stream::{self, BoxStream},
};
use serde::Serialize;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use understudy_cluster::api::{self, ApiError, DeleteEvent, KeyReply, MAX_KEY_BYTES, ResetEvent, WATCH_KEEP_ALIVE};

use super::{connections::Connection, error::Result, guard, openapi::Watching, params::Params};
use crate::{
    coordinator::watch::{Cursor, Event, EventBatch, Filter, Request, SharedChange, Watch},
    operation::Decision,
    service::{Access, Service, Work, reply},
};

/// The pause before a client connects again, in milliseconds. Browsers would wait three seconds.
const RETRY: &str = "retry: 250\n";
/// Events are copied together up to this size. A larger one is sent from the text that all watchers share.
const CHUNK_BYTES: usize = 32 << 10;
/// Lets the watch send its own keep-alive, which has a fresh id, if it can.
const SCAN_MARGIN: Duration = Duration::from_millis(200);
const CHECK_TOKEN_EVERY: Duration = Duration::from_secs(1);
/// For a client to read the end of a stream, before its connection is closed under it.
const TIME_TO_READ_THE_END: Duration = Duration::from_secs(1);

/// Watch a prefix or a key
///
/// The events are `put`, with the key and what a GET answers; `delete`, with `key` and `expired`; `ready`, once the
/// watcher has all that was there; and `reset`, with a `reason`, after which it must forget what it has. A stream can
/// end at any time. Connect to any member again, with the last `id` in `Last-Event-ID`.
#[utoipa::path(
    get, path = "/watch", operation_id = "watch",
    params(Watching),
    responses((status = 200, description = "Server-sent events", content_type = "text/event-stream", body = String)),
)]
pub async fn get(
    State(service): State<Arc<Service>>,
    Extension(connection): Extension<Arc<Connection>>,
    uri: Uri,
    headers: HeaderMap,
) -> Result<Response> {
    let params = Params::of(&uri, &["prefix", "key", "initial", "values", "consistency"])?;
    let cursor = headers.get("last-event-id").filter(|id| !id.is_empty());
    let request = Request {
        filter: filter(&params)?,
        cursor: cursor.map(|id| String::from_utf8_lossy(id.as_bytes()).into()),
        initial: params.flag("initial", true)?,
        level: params.consistency(service.settings.consistency)?,
    };
    let with_values = params.flag("values", true)?;
    service.admit(Work::Read, guard::asks_for_relay(&headers))?;
    let body = match service.coordinator.watches.open(request).await {
        Ok(watch) => {
            let token = guard::bearer_token(&headers).unwrap_or_default().to_vec();
            tokio::spawn(close_when_ended(service, token, watch.ended(), connection.clone()));
            connection.end_when_client_hangs_up();
            let events = Events::new(watch, with_values);
            Body::from_stream(stream::unfold(events, async |mut it| {
                Some((Ok::<_, Infallible>(it.next_chunk().await?), it))
            }))
        }
        // A load balancer sends clients here for a moment longer, and an SSE library gives up after an error.
        Err(error) if error.code == api::code::UNAVAILABLE && service.is_shedding() => {
            // With an empty line, some would forget their last id.
            format!("{RETRY}: this member is leaving\n").into()
        }
        Err(error) => return Err(error.into()),
    };
    let headers = [
        (header::CONTENT_TYPE, "text/event-stream"),
        (header::CACHE_CONTROL, "no-store"),
        // So that a client's next connection can go to another member.
        (header::CONNECTION, "close"),
        // nginx would hold events back.
        (header::HeaderName::from_static("x-accel-buffering"), "no"),
    ];
    Ok((headers, [(api::header::KEEP_ALIVE, WATCH_KEEP_ALIVE.as_secs().to_string())], body).into_response())
}

fn filter(params: &Params) -> std::result::Result<Filter, ApiError> {
    match (params.text("prefix")?, params.text("key")?) {
        (Some(_), Some(_)) => Err(ApiError::invalid("give prefix or key, not both")),
        (None, Some(key)) => api::check_key(&key).map(|()| Filter { prefix: key, is_whole_key: true }),
        (Some(prefix), None) if prefix.len() > MAX_KEY_BYTES => {
            Err(ApiError::invalid(format!("prefix is at most {MAX_KEY_BYTES} bytes long, as keys are")))
        }
        (prefix, None) => Ok(Filter { prefix: prefix.unwrap_or_default(), is_whole_key: false }),
    }
}

/// A task of its own, since the body is not polled while its client does not read.
async fn close_when_ended(
    service: Arc<Service>,
    token: Vec<u8>,
    ended: CancellationToken,
    connection: Arc<Connection>,
) {
    if let Some(tokens) = &service.settings.tokens {
        while timeout(CHECK_TOKEN_EVERY, ended.cancelled()).await.is_err() {
            if tokens.get().grant(&token).and_then(|granted| granted.check(Access::Read)).is_err() {
                ended.cancel();
            }
        }
    }
    ended.cancelled().await;
    sleep(TIME_TO_READ_THE_END).await;
    connection.close();
}

struct Events {
    /// A stream keeps its place when a wait for it is given up, which `Watch::next` would not.
    batches: BoxStream<'static, EventBatch>,
    ended: CancellationToken,
    with_values: bool,
    /// What is left of the present batch.
    events: Peekable<vec::IntoIter<Event>>,
    /// For all events of the batch but the last, and for that one.
    ids: [Id; 2],
    /// To be sent before anything else.
    unsent: Option<Bytes>,
    /// Its memory stays counted until the client has taken its text.
    large: Option<Arc<SharedChange>>,
}

#[derive(Clone)]
struct Id {
    cursor: Cursor,
    line: Arc<str>,
}

impl Id {
    fn new(cursor: Cursor) -> Self {
        Self { cursor, line: format!("id: {}\n", cursor.to_text()).into() }
    }

    fn keep_alive(&self) -> String {
        format!(": keep-alive\n{}\n", self.line)
    }
}

impl Events {
    fn new(watch: Watch, with_values: bool) -> Self {
        let (id, events) = (Id::new(watch.cursor()), Vec::new().into_iter().peekable());
        let unsent = Some(format!("{RETRY}{}\n", id.line).into());
        let ended = watch.ended();
        let batches = stream::unfold(watch, async |mut watch| Some((watch.next().await?, watch))).boxed();
        Self { batches, ended, with_values, events, ids: [id.clone(), id], unsent, large: None }
    }

    async fn next_chunk(&mut self) -> Option<Bytes> {
        if self.ended.is_cancelled() {
            return self.unsent.take();
        }
        if let Some(unsent) = self.unsent.take() {
            return Some(unsent);
        }
        self.large = None;
        let mut chunk = Vec::new();
        if self.events.peek().is_none() {
            // A scan may wait long for its turn or find nothing to send, and silence must mean that the member is gone.
            let Ok(next) = timeout(WATCH_KEEP_ALIVE + SCAN_MARGIN, self.batches.next()).await else {
                return Some(self.ids[1].keep_alive().into());
            };
            let EventBatch { events, cursor } = next?;
            self.ids[0] = self.ids[1].clone();
            if cursor != self.ids[1].cursor {
                self.ids[1] = Id::new(cursor);
            }
            if events.is_empty() {
                chunk.extend(self.ids[1].keep_alive().bytes());
            }
            self.events = events.into_iter().peekable();
        }
        while chunk.len() < CHUNK_BYTES
            && self.unsent.is_none()
            && let Some(event) = self.events.next()
        {
            chunk.extend_from_slice(self.ids[usize::from(self.events.peek().is_none())].line.as_bytes());
            match event {
                Event::Ready => chunk.extend_from_slice(b"event: ready\ndata: {}\n\n"),
                Event::Reset(reason) => chunk.extend_from_slice(&text("reset", &ResetEvent { reason: reason.into() })),
                Event::SharedChange(change) => {
                    match change.text(self.with_values, || text_of(&change, self.with_values)) {
                        text if text.len() < CHUNK_BYTES => chunk.extend_from_slice(text),
                        text => (self.unsent, self.large) = (Some(text.clone()), Some(change.clone())),
                    }
                }
            }
        }
        Some(chunk.into())
    }
}

fn text_of(change: &SharedChange, with_value: bool) -> Bytes {
    #[derive(Serialize)]
    struct PutEvent<'a> {
        key: &'a str,
        #[serde(flatten)]
        reply: Option<KeyReply>,
    }
    let Some(value) = &change.content.value else {
        return text("delete", &DeleteEvent { key: change.key.clone(), expired: change.has_expired });
    };
    let content = Decision { value: with_value.then(|| value.clone()), ..change.content.clone() };
    text("put", &PutEvent { key: &change.key, reply: reply(content).ok() })
}

fn text(event: &str, data: &impl Serialize) -> Bytes {
    let mut json = serde_json::to_string(data).expect("events are plain data");
    // A stored value may have line breaks between its tokens. Some readers also end a line at the other three, which
    // JSON can have only within a string.
    for (line_break, stand_in) in
        [('\n', " "), ('\r', " "), ('\u{85}', r"\u0085"), ('\u{2028}', r"\u2028"), ('\u{2029}', r"\u2029")]
    {
        if json.contains(line_break) {
            json = json.replace(line_break, stand_in);
        }
    }
    ["event: ", event, "\ndata: ", &json, "\n\n"].concat().into()
}

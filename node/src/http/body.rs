//! Reads bodies and writes answers, within a limit for each and a budget for all together.

use std::{
    fmt,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use axum::{
    body::{Body, HttpBody},
    extract::Request,
    http::header,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use http_body_util::BodyExt;
use serde::{
    Deserialize, Deserializer, Serialize,
    de::{IgnoredAny, SeqAccess, Visitor},
};
use tokio::time::{Instant, timeout, timeout_at};
use understudy_cluster::api::{ANSWER_FIELDS, ApiError, MAX_BATCH_OPERATIONS, MAX_BODY_BYTES, code};

use super::connections::Connection;
use crate::service::budget::{Budget, FREE_BYTES, Share};

/// What a body of unannounced length reserves.
const GUESSED_BYTES: usize = 2 << 20;
/// A slower body keeps only what has arrived, and is refused if there is no room for the rest.
const RESERVED_FOR: Duration = Duration::from_secs(2);
/// For a body of which nothing more arrives.
const BODY_TIMEOUT: Duration = Duration::from_secs(60);

/// A request's body, which counts against the budget for as long as this lives.
pub struct Received {
    pub bytes: Bytes,
    _share: Share,
}

pub async fn receive(budget: &Budget, request: Request, limit: usize) -> Result<Received, ApiError> {
    if request.headers().contains_key(header::CONTENT_RANGE) {
        return Err(ApiError::invalid("Content-Range is not supported: send the whole value in one request"));
    }
    let connection = request.extensions().get::<Arc<Connection>>().cloned();
    // While the client is the one to act, the connection may be closed to make room.
    let _waiting = connection.as_deref().map(Connection::wait_for_client);
    let received = collect(budget, request.into_body(), limit, connection.as_deref()).await?;
    connection.iter().for_each(|connection| connection.has_unread_body.store(false, Relaxed));
    Ok(received)
}

/// A large body waits for room for all of it once it has begun, so that announcing one reserves nothing.
async fn collect(
    budget: &Budget,
    mut body: Body,
    limit: usize,
    connection: Option<&Connection>,
) -> Result<Received, ApiError> {
    let too_large = || {
        ApiError::new(
            code::TOO_LARGE,
            match limit {
                ..=FREE_BYTES => format!("the body is over the limit of {} KiB", limit >> 10),
                MAX_BODY_BYTES.. => {
                    format!("the body is over the limit of {} MiB, and a value is at most 16 MiB", limit >> 20)
                }
                _ => format!(
                    "the body is over the {} MiB that this member's memory limit allows; from 256 MiB on it allows 32",
                    limit >> 20
                ),
            },
        )
    };
    let timed_out =
        |_| ApiError::invalid(format!("no more of the body arrived for {} seconds", BODY_TIMEOUT.as_secs()));
    let announced = body.size_hint().exact();
    if announced > Some(limit as u64) {
        return Err(too_large());
    }
    let reserved = announced.map_or(GUESSED_BYTES, |bytes| bytes as usize);
    let (mut bytes, mut share, mut reserved_until) = (Vec::new(), Share::default(), None);
    loop {
        let next = match reserved_until {
            Some(deadline) => Box::pin(timeout_at(deadline, body.frame())).await,
            None => Ok(timeout(BODY_TIMEOUT, body.frame()).await.map_err(timed_out)?),
        };
        let Ok(frame) = next else {
            bytes.shrink_to_fit();
            share.shrink_to(bytes.len());
            reserved_until = None;
            continue;
        };
        let Some(frame) = frame else { break };
        let frame = frame.map_err(|error| ApiError::invalid(format!("the body broke off: {error}")))?;
        let Ok(chunk) = frame.into_data() else { continue };
        if bytes.len() + chunk.len() > limit {
            return Err(too_large());
        }
        connection.iter().for_each(|connection| connection.note_progress());
        if bytes.len() + chunk.len() > FREE_BYTES && share.is_empty() {
            connection.iter().for_each(|connection| connection.set_working(true));
            share = budget.wait_for(reserved).await?;
            connection.iter().for_each(|connection| connection.set_working(false));
            budget.lend(&share);
            reserved_until = Some(Instant::now() + RESERVED_FOR);
            bytes.reserve_exact(reserved - bytes.len());
        }
        budget.grow(&mut share, bytes.len() + chunk.len())?;
        bytes.extend_from_slice(&chunk);
    }
    // A raw value is kept as it is, in outboxes too, and those count its length.
    bytes.shrink_to_fit();
    share.shrink_to(bytes.len());
    connection.iter().for_each(|connection| connection.set_working(true));
    budget.take_back(&mut share).await?;
    Ok(Received { bytes: bytes.into(), _share: share })
}

/// Runs a read within the budget, and answers with its result as JSON.
pub async fn answer_with<T: Serialize, F: Future<Output = Result<T, ApiError>>>(
    budget: &Budget,
    read: impl Fn() -> F,
) -> Result<Response, ApiError> {
    let ((), json) = budget.read(|| async { Ok(((), to_json(&read().await?)?)) }).await?;
    Ok(json_response(json))
}

pub fn json_response(json: Bytes) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], json).into_response()
}

pub fn to_json(answer: &impl Serialize) -> Result<Bytes, ApiError> {
    serde_json::to_vec(answer).map(Bytes::from).map_err(|error| ApiError::new(code::STORAGE_FAILED, error.to_string()))
}

impl Received {
    /// Without the byte order mark that some editors and shells put first.
    pub fn text(&self) -> &[u8] {
        self.bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&self.bytes)
    }

    pub fn is_array(&self) -> bool {
        self.text().trim_ascii_start().starts_with(b"[")
    }

    /// A bare array, or an object with one under `operations` or `entries`.
    pub fn list<'a, T: Deserialize<'a>>(&'a self, shape: &str) -> Result<Vec<T>, ApiError> {
        #[derive(Deserialize)]
        struct Wrapped<T> {
            #[serde(alias = "entries")]
            operations: Capped<T>,
        }
        let Capped { items, count } =
            if self.is_array() { self.json(shape)? } else { self.json::<Wrapped<T>>(shape)?.operations };
        match count {
            0..=MAX_BATCH_OPERATIONS => Ok(items),
            _ => Err(ApiError::new(
                code::TOO_LARGE,
                format!("the request has {count} items, and the limit is {MAX_BATCH_OPERATIONS}"),
            )),
        }
    }

    /// `shape` shows the client what was expected.
    pub fn json<'a, T: Deserialize<'a>>(&'a self, shape: &str) -> Result<T, ApiError> {
        let (parsed, unknown_field) = self.parse(shape)?;
        unknown_field.map_or(Ok(parsed), Err)
    }

    /// Also gives the error for the first unknown field, since a misspelt `ifMatch` or `ttl` must not pass for none.
    pub fn parse<'a, T: Deserialize<'a>>(&'a self, shape: &str) -> Result<(T, Option<ApiError>), ApiError> {
        if self.text().starts_with(b"\x1f\x8b") {
            return Err(ApiError::new(code::INVALID_JSON, "the body is compressed with gzip; send it uncompressed"));
        }
        if let [0xff, 0xfe, ..] | [0xfe, 0xff, ..] = self.text() {
            return Err(ApiError::new(code::INVALID_JSON, "the body is UTF-16, and JSON must be UTF-8"));
        }
        let (mut parser, mut unknown) = (serde_json::Deserializer::from_slice(self.text()), None);
        let note = |path: serde_ignored::Path| match &path {
            serde_ignored::Path::Map { key, .. } if unknown.is_none() && !ANSWER_FIELDS.contains(&key.as_str()) => {
                unknown = Some((key.clone(), item_of(&path)));
            }
            _ => {}
        };
        let parsed = serde_ignored::deserialize(&mut parser, note).and_then(|parsed| parser.end().map(|()| parsed));
        let parsed = parsed.map_err(|error| match error.is_data() {
            true => ApiError::invalid(format!("the body must be {shape}: {:.200}", error.to_string())),
            false => ApiError::new(code::INVALID_JSON, format!("the body is not JSON ({error}); it must be {shape}")),
        })?;
        let refusal = unknown.map(|(field, item)| {
            let place = item.map_or("the body".into(), |index| format!("item {index}"));
            ApiError::invalid(format!("{place} has the unknown field {field:.40}; the body must be {shape}"))
        });
        Ok((parsed, refusal))
    }

    /// As `json`, but refuses an array, which serde would read as the fields in their order.
    pub fn object<'a, T: Deserialize<'a>>(&'a self, shape: &str) -> Result<T, ApiError> {
        match self.is_array() {
            true => Err(ApiError::invalid(format!("the body is an array; it must be {shape}"))),
            false => self.json(shape),
        }
    }
}

/// The index of the list item that a field is in.
fn item_of(path: &serde_ignored::Path) -> Option<usize> {
    match path {
        serde_ignored::Path::Seq { index, .. } => Some(*index),
        serde_ignored::Path::Map { parent, .. } => item_of(parent),
        _ => None,
    }
}

/// Keeps no more items than a request may have, and only counts the rest: small ones take many times their size.
struct Capped<T> {
    items: Vec<T>,
    count: usize,
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Capped<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Capped { items: Vec::new(), count: 0 })
    }
}

impl<'de, T: Deserialize<'de>> Visitor<'de> for Capped<T> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an array")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Self, A::Error> {
        while self.items.len() < MAX_BATCH_OPERATIONS
            && let Some(item) = items.next_element()?
        {
            self.items.push(item);
        }
        self.count = self.items.len();
        while self.count >= MAX_BATCH_OPERATIONS && items.next_element::<IgnoredAny>()?.is_some() {
            self.count += 1;
        }
        Ok(self)
    }
}

//! The requests for one key.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Request, State},
    http::{
        HeaderMap, HeaderName, HeaderValue, StatusCode, Uri,
        header::{CONTENT_TYPE, ETAG},
    },
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use serde::Deserialize;
use understudy_cluster::{
    Value,
    api::{self, ApiError, IncrementBody, KeyReply, PatchBody, PutBody, code, header},
};

use super::{
    body::{self, Received},
    conditions,
    error::Result,
    guard::asks_for_relay,
    openapi::{Conditions, KeepTtl, Key, KnownVersion, Level, Raw, Ttl},
    params::{self, Params},
};
use crate::{
    coordinator::not_found,
    operation::{Action, Decision},
    service::{ExpiryFields, KeyRequest, Service, Work, reply},
};

const PUT_SHAPE: &str =
    r#"{"value": <any JSON>}, perhaps with encoding, ttl, expiresAt or keepTtl, unless the request has ?raw"#;
const INCREMENT_SHAPE: &str = r#"{"increment": <a whole number>}; a value is stored with PUT"#;
const PATCH_SHAPE: &str = r#"{"ttl": <seconds or null>}, or {"expiresAt": <milliseconds since 1970>}"#;
const DELETE_SHAPE: &str = "empty; a condition goes in the header If-Match";
/// For a body that holds no value.
const MAX_SMALL_BODY_BYTES: usize = 16 << 10;

/// The body of a DELETE, which some clients fill with the answer that they have read. It has no effect.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
#[expect(dead_code, reason = "it only lists the fields that are not refused")]
struct DeleteBody {
    value: Option<Box<serde_json::value::RawValue>>,
    encoding: Option<api::Encoding>,
    expires_at: Option<u64>,
}

/// Store a value
///
/// The content type is ignored: the body is JSON, or with `raw` it is the value itself.
#[utoipa::path(
    put, path = "/kv/{key}", operation_id = "putKey",
    params(Key, Level, Raw, Ttl, KeepTtl, Conditions),
    request_body(content((PutBody = "application/json"), ("application/octet-stream"))),
    responses((status = 200, description = "The write's stamp and version", body = KeyReply)),
)]
pub async fn put(State(service): State<Arc<Service>>, request: Request) -> Result<Response> {
    let key = params::key(request.uri())?;
    let params = Params::of(request.uri(), &["consistency", "raw", "ttl", "keepTtl"])?;
    let (level, is_raw) = (params.consistency(service.settings.consistency)?, params.raw()?);
    let (in_query, conditions) = (params.expiry()?, conditions::of_write(request.headers())?);
    service.admit(Work::Write, asks_for_relay(request.headers()))?;
    let body = body::receive(&service.budget, request, service.settings.memory.max_body_bytes).await?;
    let (value, in_body) = if is_raw { (raw_value(&body)?, ExpiryFields::default()) } else { json_value(&body)? };
    let action = in_body.with_query(in_query)?.put(value)?;
    answer(service.execute(KeyRequest { key, conditions, action }, level).await?)
}

/// Delete a key
///
/// It succeeds for an absent key too.
#[utoipa::path(
    delete, path = "/kv/{key}", operation_id = "deleteKey",
    params(Key, Level, Conditions),
    responses((status = 200, description = "The tombstone's stamp and version", body = KeyReply)),
)]
pub async fn delete(State(service): State<Arc<Service>>, request: Request) -> Result<Response> {
    let (key, conditions) = (params::key(request.uri())?, conditions::of_write(request.headers())?);
    let level = Params::of(request.uri(), &["consistency"])?.consistency(service.settings.consistency)?;
    service.admit(Work::Write, asks_for_relay(request.headers()))?;
    let body = body::receive(&service.budget, request, service.settings.memory.max_body_bytes).await?;
    if !body.text().trim_ascii().is_empty() {
        body.object::<Option<DeleteBody>>(DELETE_SHAPE)?;
    }
    answer(service.execute(KeyRequest { key, conditions, action: Action::Write(None, None) }, level).await?)
}

/// Change a key's expiry, and keep its value
///
/// It is linearizable at any level, so it never brings back a key that was deleted or has expired.
#[utoipa::path(
    patch, path = "/kv/{key}", operation_id = "patchKey",
    params(Key, Level, Conditions),
    request_body = PatchBody,
    responses(
        (status = 200, description = "The key's new version and expiry", body = KeyReply),
        (status = 404, description = "The key has no value", body = ApiError),
    ),
)]
pub async fn patch(State(service): State<Arc<Service>>, request: Request) -> Result<Response> {
    let (key, conditions) = (params::key(request.uri())?, conditions::of_write(request.headers())?);
    let level = Params::of(request.uri(), &["consistency"])?.consistency(service.settings.consistency)?;
    service.admit(Work::Write, asks_for_relay(request.headers()))?;
    let body = body::receive(&service.budget, request, MAX_SMALL_BODY_BYTES).await?;
    let PatchBody { ttl, expires_at } = body.object(PATCH_SHAPE)?;
    let action = ExpiryFields::patch(ttl, expires_at)?;
    answer(service.execute(KeyRequest { key, conditions, action }, level).await?)
}

/// Add to a 64-bit integer
///
/// An absent key counts as 0, and only then does `ttl` apply. It is linearizable at any level.
#[utoipa::path(
    post, path = "/kv/{key}", operation_id = "incrementKey",
    params(Key, Level, Ttl, Conditions),
    request_body = IncrementBody,
    responses((status = 200, description = "The sum, as `value`, and its version", body = KeyReply)),
)]
pub async fn increment(State(service): State<Arc<Service>>, request: Request) -> Result<Response> {
    let (key, params) = (params::key(request.uri())?, Params::of(request.uri(), &["consistency", "ttl"])?);
    let (level, in_query) = (params.consistency(service.settings.consistency)?, params.expiry()?);
    let conditions = conditions::of_write(request.headers())?;
    service.admit(Work::Write, asks_for_relay(request.headers()))?;
    let body = body::receive(&service.budget, request, MAX_SMALL_BODY_BYTES).await?;
    let IncrementBody { increment, ttl, expires_at } = body.object(INCREMENT_SHAPE)?;
    let action = ExpiryFields { ttl, expires_at, keep_ttl: false }.with_query(in_query)?.increment(increment)?;
    answer(service.execute(KeyRequest { key, conditions, action }, level).await?)
}

fn answer(decision: Decision) -> Result<Response> {
    Ok(([(ETAG, conditions::etag(decision.version))], Json(reply(decision)?)).into_response())
}

/// Read a value
///
/// With `raw` the body is the value alone, and its stamp and expiry are in the headers `understudy-timestamp`,
/// `understudy-counter`, `understudy-node-id` and `understudy-expires-at`. The `ETag` is its version.
#[utoipa::path(
    get, path = "/kv/{key}", operation_id = "getKey",
    params(Key, Level, Raw, KnownVersion),
    responses(
        (status = 200, description = "The value", content(
            (KeyReply = "application/json"),
            ("application/octet-stream"),
        )),
        (status = 304, description = "The key still has the version in `If-None-Match`"),
        (status = 404, description = "The key has no value", body = ApiError),
    ),
)]
pub async fn get(State(service): State<Arc<Service>>, uri: Uri, headers: HeaderMap) -> Result<Response> {
    let (key, params) = (params::key(&uri)?, Params::of(&uri, &["consistency", "raw"])?);
    let (level, is_raw) = (params.consistency(service.settings.consistency)?, params.raw()?);
    let conditions = conditions::of_read(&headers)?;
    service.admit(Work::Read, asks_for_relay(&headers))?;
    let read = || async {
        let request = KeyRequest { key: key.clone(), conditions: conditions.clone(), action: Action::Get };
        let mut found = service.execute(request, level).await?;
        let value = found.value.take().ok_or_else(not_found)?;
        let (content_type, bytes) = match value {
            _ if conditions::is_not_modified(&headers, found.version) => (None, Bytes::new()),
            Value::Json(bytes) if is_raw => (Some("application/json"), bytes),
            Value::Raw(bytes) if is_raw => (Some("application/octet-stream"), bytes),
            value => {
                (Some("application/json"), body::to_json(&reply(Decision { value: Some(value), ..found.clone() })?)?)
            }
        };
        Ok(((found, content_type), bytes))
    };
    let ((found, content_type), bytes) = service.budget.read(read).await?;
    let etag = (ETAG, conditions::etag(found.version));
    let Some(content_type) = content_type else { return Ok((StatusCode::NOT_MODIFIED, [etag]).into_response()) };
    let mut response = ([(CONTENT_TYPE, HeaderValue::from_static(content_type)), etag], bytes).into_response();
    if is_raw {
        add_raw_headers(response.headers_mut(), &found);
    }
    Ok(response)
}

fn add_raw_headers(headers: &mut HeaderMap, Decision { stamp, expires_at, .. }: &Decision) {
    let fields = [
        (header::TIMESTAMP, Some(stamp.millis.into())),
        (header::COUNTER, Some(stamp.counter.into())),
        (header::NODE_ID, HeaderValue::from_str(stamp.node.as_str()).ok()),
        (header::EXPIRES_AT, expires_at.map(HeaderValue::from)),
        // A stored value must never run in a browser as a page of this origin.
        ("x-content-type-options", Some(HeaderValue::from_static("nosniff"))),
    ];
    headers.extend(fields.into_iter().filter_map(|(name, value)| Some((HeaderName::from_static(name), value?))));
}

fn raw_value(body: &Received) -> std::result::Result<Value, ApiError> {
    if body.bytes.is_empty() {
        return Err(ApiError::new(code::MISSING_VALUE, "the body is empty, and with ?raw the body is the value"));
    }
    let value = Value::Raw(body.bytes.clone());
    api::check_value(&value).map(|()| value)
}

fn json_value(body: &Received) -> std::result::Result<(Value, ExpiryFields), ApiError> {
    // serde would read an array as the fields in their order, and store its first element.
    if body.is_array() {
        return Err(ApiError::new(code::MISSING_VALUE, format!("the body is an array; it must be {PUT_SHAPE}")));
    }
    let (PutBody { value, encoding, ttl, expires_at, keep_ttl }, unknown_field) = body.parse(PUT_SHAPE)?;
    if let Some(error) = unknown_field {
        return Err(if value.is_none() { ApiError::new(code::MISSING_VALUE, error.message) } else { error });
    }
    Ok((api::decode_value(value, encoding)?, ExpiryFields { ttl, expires_at, keep_ttl: keep_ttl == Some(true) }))
}

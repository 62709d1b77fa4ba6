//! PUT, GET and DELETE of one key.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Request, State},
    http::{HeaderName, HeaderValue, Uri, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
};
use understudy_cluster::{
    Entry, Stamp, Value,
    api::{self, ApiError, Consistency, KeyReply, MAX_BODY_BYTES, PutBody, code, header},
};

use super::{
    Api,
    body::Received,
    error::Result,
    openapi::{Key, Level, Raw, Ttl},
    params,
    params::Params,
};
use crate::coordinator::Write;

const PUT_SHAPE: &str = r#"{"value": <any JSON>}, unless the request has ?raw"#;

/// Store a value
///
/// The content type is ignored: the body is JSON, or with `raw` it is the value itself.
#[utoipa::path(
    put, path = "/kv/{key}", operation_id = "putKey",
    params(Key, Level, Raw, Ttl),
    request_body(content((PutBody = "application/json"), ("application/octet-stream"))),
    responses((status = 200, description = "The write's stamp", body = KeyReply)),
)]
pub async fn put(State(api): State<Arc<Api>>, request: Request) -> Result<Json<KeyReply>> {
    let (key, params) = (params::key(request.uri())?, Params::of(request.uri(), &["consistency", "raw", "ttl"])?);
    let (level, is_raw) = (params.consistency(api.settings.consistency)?, params.raw()?);
    let ttl = params.ttl();
    api.admit(false)?;
    let body = api.budget.receive(request, MAX_BODY_BYTES).await?;
    let value = Some(if is_raw { raw_value(&body)? } else { json_value(&body)? });
    let expires_at = ttl.map(|ttl| params::expiry(ttl, api.coordinator.replica.clock.now_ms())).transpose()?;
    write(&api, Write { key, value, expires_at, stamp: None }, level).await
}

/// Delete a key
///
/// It succeeds for an absent key too.
#[utoipa::path(
    delete, path = "/kv/{key}", operation_id = "deleteKey",
    params(Key, Level),
    responses((status = 200, description = "The tombstone's stamp", body = KeyReply)),
)]
pub async fn delete(State(api): State<Arc<Api>>, uri: Uri) -> Result<Json<KeyReply>> {
    let (key, level) = (params::key(&uri)?, Params::of(&uri, &["consistency"])?.consistency(api.settings.consistency)?);
    api.admit(false)?;
    write(&api, Write { key, value: None, expires_at: None, stamp: None }, level).await
}

/// Read a value
///
/// With `raw` the body is the value alone, and its stamp and expiry are in the headers `understudy-timestamp`,
/// `understudy-counter`, `understudy-node-id` and `understudy-expires-at`.
#[utoipa::path(
    get, path = "/kv/{key}", operation_id = "getKey",
    params(Key, Level, Raw),
    responses(
        (status = 200, description = "The value", content(
            (KeyReply = "application/json"),
            ("application/octet-stream"),
        )),
        (status = 404, description = "The key has no value", body = ApiError),
    ),
)]
pub async fn get(State(api): State<Arc<Api>>, uri: Uri) -> Result<Response> {
    let (key, params) = (params::key(&uri)?, Params::of(&uri, &["consistency", "raw"])?);
    let (level, is_raw) = (params.consistency(api.settings.consistency)?, params.raw()?);
    api.admit(true)?;
    let read = || async { api.coordinator.read_key(&key, level).await?.ok_or_else(not_found) };
    if !is_raw {
        return Ok(api.budget.answer_with(|| async { read_reply(read().await?) }).await?);
    }
    let read_raw = || async {
        let mut entry = read().await?;
        Ok(match entry.value.take().ok_or_else(not_found)? {
            Value::Json(bytes) => ((entry, "application/json"), bytes),
            Value::Raw(bytes) => ((entry, "application/octet-stream"), bytes),
        })
    };
    let ((entry, content_type), bytes) = api.budget.read(read_raw).await?;
    let mut response = ([(CONTENT_TYPE, content_type)], bytes).into_response();
    let fields = [
        (header::TIMESTAMP, Some(entry.stamp.millis.into())),
        (header::COUNTER, Some(entry.stamp.counter.into())),
        (header::NODE_ID, HeaderValue::from_str(entry.stamp.node.as_str()).ok()),
        (header::EXPIRES_AT, entry.expires_at.map(HeaderValue::from)),
        // A stored value must never run in a browser as a page of this origin.
        ("x-content-type-options", Some(HeaderValue::from_static("nosniff"))),
    ];
    response
        .headers_mut()
        .extend(fields.into_iter().filter_map(|(name, value)| Some((HeaderName::from_static(name), value?))));
    Ok(response)
}

async fn write(api: &Api, write: Write, level: Consistency) -> Result<Json<KeyReply>> {
    let expires_at = write.expires_at;
    let written = api.coordinator.write(vec![write], level).await.remove(0)?;
    Ok(Json(write_reply(written.stamp, expires_at)))
}

fn raw_value(body: &Received) -> std::result::Result<Value, ApiError> {
    if body.bytes.is_empty() {
        return Err(ApiError::new(code::MISSING_VALUE, "the body is empty, and with ?raw the body is the value"));
    }
    let value = Value::Raw(body.bytes.clone());
    api::check_value(&value).map(|()| value)
}

fn json_value(body: &Received) -> std::result::Result<Value, ApiError> {
    // serde would read an array as the fields in their order, and store its first element.
    if body.is_array() {
        return Err(ApiError::new(code::MISSING_VALUE, format!("the body is an array; it must be {PUT_SHAPE}")));
    }
    let PutBody { value, encoding } = body.json(PUT_SHAPE)?;
    api::decode_value(value, encoding)
}

pub fn not_found() -> ApiError {
    ApiError::new(code::NOT_FOUND, "the key has no value")
}

pub fn write_reply(stamp: Stamp, expires_at: Option<u64>) -> KeyReply {
    KeyReply {
        value: None,
        encoding: None,
        timestamp: stamp.millis,
        counter: stamp.counter,
        node_id: stamp.node,
        expires_at,
    }
}

pub fn read_reply(entry: Entry) -> std::result::Result<KeyReply, ApiError> {
    let (value, encoding) = api::encode_value(entry.value.as_ref().ok_or_else(not_found)?)?;
    Ok(KeyReply { value: Some(value), encoding, ..write_reply(entry.stamp, entry.expires_at) })
}

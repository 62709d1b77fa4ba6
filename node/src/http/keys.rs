//! PUT, GET and DELETE of one key.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Request, State},
    http::{HeaderName, HeaderValue, Uri, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
};
use understudy_cluster::{
    Value,
    api::{self, ApiError, KeyReply, MAX_BODY_BYTES, PutBody, code, header},
};

use super::{
    body::{self, Received},
    error::Result,
    openapi::{Key, Level, Raw, Ttl},
    params::{self, Params},
};
use crate::service::{Service, not_found, read_reply};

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
pub async fn put(State(service): State<Arc<Service>>, request: Request) -> Result<Json<KeyReply>> {
    let (key, params) = (params::key(request.uri())?, Params::of(request.uri(), &["consistency", "raw", "ttl"])?);
    let (level, is_raw) = (params.consistency(service.settings.consistency)?, params.raw()?);
    let ttl = params.ttl();
    service.admit(false)?;
    let body = body::receive(&service.budget, request, MAX_BODY_BYTES).await?;
    let value = Some(if is_raw { raw_value(&body)? } else { json_value(&body)? });
    Ok(Json(service.write(key, value, ttl, level).await?))
}

/// Delete a key
///
/// It succeeds for an absent key too.
#[utoipa::path(
    delete, path = "/kv/{key}", operation_id = "deleteKey",
    params(Key, Level),
    responses((status = 200, description = "The tombstone's stamp", body = KeyReply)),
)]
pub async fn delete(State(service): State<Arc<Service>>, uri: Uri) -> Result<Json<KeyReply>> {
    let (key, level) =
        (params::key(&uri)?, Params::of(&uri, &["consistency"])?.consistency(service.settings.consistency)?);
    service.admit(false)?;
    Ok(Json(service.write(key, None, None, level).await?))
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
pub async fn get(State(service): State<Arc<Service>>, uri: Uri) -> Result<Response> {
    let (key, params) = (params::key(&uri)?, Params::of(&uri, &["consistency", "raw"])?);
    let (level, is_raw) = (params.consistency(service.settings.consistency)?, params.raw()?);
    service.admit(true)?;
    let read = || async { service.coordinator.read_key(&key, level).await?.ok_or_else(not_found) };
    if !is_raw {
        return Ok(body::answer_with(&service.budget, || async { read_reply(read().await?) }).await?);
    }
    let read_raw = || async {
        let mut entry = read().await?;
        Ok(match entry.value.take().ok_or_else(not_found)? {
            Value::Json(bytes) => ((entry, "application/json"), bytes),
            Value::Raw(bytes) => ((entry, "application/octet-stream"), bytes),
        })
    };
    let ((entry, content_type), bytes) = service.budget.read(read_raw).await?;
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

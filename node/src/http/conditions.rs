//! The headers `If-Match`, `If-None-Match` and `ETag`.

use axum::http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{IF_MATCH, IF_NONE_MATCH},
};
use understudy_cluster::{
    KeyVersion,
    api::{ApiError, Condition},
};

pub fn of_write(headers: &HeaderMap) -> Result<Option<Condition>, ApiError> {
    Condition::parse(single(headers, IF_MATCH)?, single(headers, IF_NONE_MATCH)?)
}

/// `If-None-Match` is no condition here, since browsers and proxies add it unasked: see `is_not_modified`.
pub fn of_read(headers: &HeaderMap) -> Result<Option<Condition>, ApiError> {
    Condition::parse(single(headers, IF_MATCH)?, None)
}

pub fn is_not_modified(headers: &HeaderMap, present: KeyVersion) -> bool {
    let mut lists = headers.get_all(IF_NONE_MATCH).iter().filter_map(|list| list.to_str().ok());
    lists.any(|list| understudy_cluster::api::is_not_modified(list, present))
}

/// For a request that writes many keys. A condition is never ignored.
pub fn refuse_any(headers: &HeaderMap) -> Result<(), ApiError> {
    match headers.contains_key(IF_MATCH) || headers.contains_key(IF_NONE_MATCH) {
        true => {
            Err(ApiError::invalid("a condition is for one key; in a batch, give an operation ifMatch or ifNoneMatch"))
        }
        false => Ok(()),
    }
}

pub fn etag(version: KeyVersion) -> HeaderValue {
    version.to_etag().try_into().expect("a version is hexadecimal digits")
}

fn single(headers: &HeaderMap, name: HeaderName) -> Result<Option<&str>, ApiError> {
    let mut values = headers.get_all(&name).iter();
    match (values.next().map(HeaderValue::to_str), values.next()) {
        (None, _) => Ok(None),
        (Some(Ok(text)), None) => Ok(Some(text)),
        _ => Err(ApiError::invalid(format!("{name} takes one version, or *"))),
    }
}

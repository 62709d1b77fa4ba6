//! The headers `If-Match`, `If-None-Match` and `ETag`.

use axum::http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{IF_MATCH, IF_NONE_MATCH},
};
use understudy_cluster::{
    KeyVersion,
    api::{ApiError, Condition},
};

pub fn of_write(headers: &HeaderMap) -> Result<Vec<Condition>, ApiError> {
    Condition::parse(list(headers, IF_MATCH).as_deref(), list(headers, IF_NONE_MATCH).as_deref())
}

/// `If-None-Match` is no condition here, since browsers and proxies add it unasked: see `is_not_modified`.
pub fn of_read(headers: &HeaderMap) -> Result<Vec<Condition>, ApiError> {
    Condition::parse(list(headers, IF_MATCH).as_deref(), None)
}

pub fn is_not_modified(headers: &HeaderMap, present: KeyVersion) -> bool {
    list(headers, IF_NONE_MATCH).is_some_and(|list| understudy_cluster::api::is_not_modified(&list, present))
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

/// A header that is repeated means the same as one with all the values.
fn list(headers: &HeaderMap, name: HeaderName) -> Option<String> {
    let values = headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned());
    values.reduce(|list, more| format!("{list},{more}"))
}

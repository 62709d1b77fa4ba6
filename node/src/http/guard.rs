//! Reads from a request's headers who sent it: its token, the web page behind it, and whether it may be passed on.

use axum::{
    extract::Request,
    http::{HeaderMap, header},
};
use understudy_cluster::api::{self, ApiError, code};

pub(super) fn asks_for_relay(headers: &HeaderMap) -> bool {
    headers.get(api::header::RELAY).is_some_and(|value| value == "true")
}

pub(super) fn bearer_token(headers: &HeaderMap) -> Result<&[u8], ApiError> {
    let parts = headers.get(header::AUTHORIZATION).and_then(|value| value.as_bytes().split_at_checked("Bearer ".len()));
    let token =
        parts.filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer ")).map(|(_, token)| token.trim_ascii());
    let message = "this request needs a token, in the header `Authorization: Bearer <token>`";
    token.ok_or_else(|| ApiError::new(code::UNAUTHORIZED, message))
}

/// A browser lets any page send a POST anywhere, and with no tokens nothing else would stop it.
pub(super) fn check_site<B>(request: &Request<B>) -> Result<(), ApiError> {
    if request.method().is_safe() || !is_from_another_origin(request.headers()) {
        return Ok(());
    }
    let advice = "behind a proxy, pass on Host or set X-Forwarded-Host";
    Err(ApiError::new(code::FORBIDDEN, format!("a web page of another origin may not change anything here; {advice}")))
}

fn is_from_another_origin(headers: &HeaderMap) -> bool {
    if let Some(site) = headers.get("sec-fetch-site") {
        return site == "cross-site" || site == "same-site";
    }
    // Over plain HTTP a browser sends only this.
    let Some(origin) = headers.get(header::ORIGIN) else { return false };
    let origin = origin.to_str().ok().and_then(|origin| Some(origin.split_once("://")?.1));
    let hosts = ["host", "x-forwarded-host"].into_iter().filter_map(|name| headers.get(name)?.to_str().ok());
    let is_own = |host: &str| origin.is_some_and(|origin| origin.eq_ignore_ascii_case(host.trim()));
    // A page of another origin cannot add a header, since no preflight request is ever granted here.
    !hosts.flat_map(|hosts| hosts.split(',')).any(is_own) && !headers.contains_key("x-requested-with")
}

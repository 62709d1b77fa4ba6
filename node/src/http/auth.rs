//! Bearer tokens. A folder has the files `admin`, `write` and `read`, each with any number of tokens, one a line.

use std::{path::Path, sync::Arc};

use anyhow::ensure;
use axum::{
    extract::Request,
    http::{HeaderMap, header},
};
use subtle::ConstantTimeEq;
use understudy_cluster::api::{ApiError, code};

use super::Reloading;

const FILES: [&str; 3] = ["read", "write", "admin"];

/// Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    Open,
    Read,
    Write,
    Admin,
}

impl Access {
    pub fn name(self) -> &'static str {
        match self {
            Access::Open => "none",
            Access::Read => "read",
            Access::Write => "write",
            Access::Admin => "admin",
        }
    }

    pub(super) fn check(self, needed: Access) -> Result<(), ApiError> {
        let message =
            || format!("this request needs the {} token, and was sent with the {} token", needed.name(), self.name());
        if self >= needed { Ok(()) } else { Err(ApiError::new(code::FORBIDDEN, message())) }
    }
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

pub struct Tokens(Vec<(Access, Vec<u8>)>);

impl Tokens {
    /// Once the node runs, emptying the files revokes every token; at its start that can only be a mistake.
    pub fn watch(folder: &Path) -> anyhow::Result<Arc<Reloading<Tokens>>> {
        let tokens = Reloading::start(folder, FILES, |files| Ok(Tokens::parse(files)))?;
        ensure!(!tokens.get().0.is_empty(), "{} has no token in a file named admin, write or read", folder.display());
        Ok(tokens)
    }

    fn parse(files: &[Vec<u8>; 3]) -> Self {
        let tokens = [Access::Read, Access::Write, Access::Admin].into_iter().zip(files).flat_map(|(access, file)| {
            let lines =
                file.strip_prefix(b"\xef\xbb\xbf").unwrap_or(file).split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii);
            lines.filter(|token| !token.is_empty()).map(move |token| (access, token.to_vec()))
        });
        Self(tokens.collect())
    }

    pub(super) fn grant(&self, headers: &HeaderMap) -> Result<Access, ApiError> {
        let unauthorized = |message| ApiError::new(code::UNAUTHORIZED, message);
        let parts =
            headers.get(header::AUTHORIZATION).and_then(|value| value.as_bytes().split_at_checked("Bearer ".len()));
        let (_, given) = parts
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer "))
            .ok_or_else(|| unauthorized("this request needs a token, in the header `Authorization: Bearer <token>`"))?;
        let matching = self.0.iter().filter(|(_, token)| token.ct_eq(given.trim_ascii()).into());
        matching.map(|(access, _)| *access).max().ok_or_else(|| unauthorized("the token is not valid"))
    }
}

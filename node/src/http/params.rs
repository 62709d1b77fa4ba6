//! The key in a request's path, and the parameters in its query.

use std::borrow::Cow;

use axum::http::Uri;
use percent_encoding::percent_decode_str;
use understudy_cluster::api::{self, ApiError, Consistency, DEFAULT_PAGE_KEYS, MAX_PAGE_KEYS, code};

use crate::service::ExpiryFields;

/// Everything after `/kv/`, percent-decoded once.
pub fn key(uri: &Uri) -> Result<String, ApiError> {
    let encoded = uri.path().strip_prefix("/kv/").unwrap_or_default();
    let key = percent_decode_str(encoded).decode_utf8();
    let key = key.map_err(|_| ApiError::new(code::INVALID_KEY, "the key is not UTF-8 once it is percent-decoded"))?;
    api::check_key(&key).map(|()| key.into())
}

pub struct Params<'a>(Vec<(&'a str, &'a str)>);

impl<'a> Params<'a> {
    /// Refuses a parameter that is not `known`: a misspelt `consistency` or `ttl` must not pass for the default.
    pub fn of(uri: &'a Uri, known: &[&str]) -> Result<Self, ApiError> {
        let mut params: Vec<(&str, &str)> = Vec::new();
        for pair in uri.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            if !known.contains(&name) {
                let known = if known.is_empty() { "none".into() } else { known.join(", ") };
                let message = format!("{name:.40} is not a parameter of this request, which takes {known}");
                return Err(ApiError::invalid(message));
            }
            if params.iter().any(|(earlier, _)| *earlier == name) {
                return Err(ApiError::invalid(format!("{name} is given twice")));
            }
            params.push((name, value));
        }
        Ok(Self(params))
    }

    fn get(&self, name: &str) -> Option<&'a str> {
        self.0.iter().find(|(given, _)| *given == name).map(|(_, value)| *value)
    }

    /// Decoded as a form is, so `+` is a space.
    pub fn text(&self, name: &str) -> Result<Option<String>, ApiError> {
        let decode = |value: &str| percent_decode_str(&value.replace('+', " ")).decode_utf8().map(Cow::into_owned);
        self.get(name)
            .map(decode)
            .transpose()
            .map_err(|_| ApiError::invalid(format!("{name} is not UTF-8 once it is percent-decoded")))
    }

    pub fn consistency(&self, default: Consistency) -> Result<Consistency, ApiError> {
        self.get("consistency").map_or(Ok(default), str::parse)
    }

    pub fn raw(&self) -> Result<bool, ApiError> {
        self.flag("raw", false)
    }

    pub fn flag(&self, name: &str, default: bool) -> Result<bool, ApiError> {
        match self.get(name) {
            None => Ok(default),
            Some("false" | "0") => Ok(false),
            Some("" | "true" | "1") => Ok(true),
            Some(_) => Err(ApiError::invalid(format!("{name} takes no value, or true or false"))),
        }
    }

    /// A `ttl` that is no number reads as 0, which is refused later.
    pub fn expiry(&self) -> Result<ExpiryFields, ApiError> {
        let ttl = self.get("ttl").map(|seconds| seconds.parse().unwrap_or(0));
        Ok(ExpiryFields { ttl, expires_at: None, keep_ttl: self.flag("keepTtl", false)? })
    }

    pub fn limit(&self) -> Result<usize, ApiError> {
        match self.get("limit").map(str::parse) {
            None => Ok(DEFAULT_PAGE_KEYS),
            Some(Ok(limit @ 1..=MAX_PAGE_KEYS)) => Ok(limit),
            Some(_) => Err(ApiError::invalid(format!("limit is a number from 1 to {MAX_PAGE_KEYS}"))),
        }
    }
}

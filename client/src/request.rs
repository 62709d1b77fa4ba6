//! One call to the HTTP API, in a form that can be sent to any server.

use std::{fmt::Display, time::Duration};

use bytes::Bytes;
use http_body_util::Full;
use hyper::{
    Method, Request,
    header::{AUTHORIZATION, CONTENT_TYPE, HOST, HeaderValue, IF_MATCH, IF_NONE_MATCH},
};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use understudy_cluster::{
    Partition,
    api::{self, Condition},
};

use crate::{Error, transport::Server};

pub(crate) struct Call {
    method: Method,
    target: String,
    body: Option<(&'static str, Bytes)>,
    condition: Option<Condition>,
    last_event_id: Option<HeaderValue>,
    pub partition: Option<Partition>,
    /// Whether a second copy of it can do no harm.
    pub repeatable: bool,
    /// How much longer than the client's timeout a server may work on it.
    pub patience: Option<Duration>,
    /// A limit below the client's timeout.
    pub timeout: Option<Duration>,
}

impl Call {
    pub fn new(method: Method, path: &str) -> Self {
        let repeatable = method == Method::GET;
        Self {
            method,
            target: path.into(),
            body: None,
            condition: None,
            last_event_id: None,
            partition: None,
            repeatable,
            patience: None,
            timeout: None,
        }
    }

    pub fn get(path: &str) -> Self {
        Self::new(Method::GET, path)
    }

    pub fn for_key(method: Method, key: &str) -> Result<Self, Error> {
        api::check_key(key)?;
        let path = format!("/kv/{}", utf8_percent_encode(key, NON_ALPHANUMERIC));
        Ok(Self { partition: Some(Partition::of(key)), ..Self::new(method, &path) })
    }

    pub fn flag(mut self, name: &str) -> Self {
        self.target.push(if self.target.contains('?') { '&' } else { '?' });
        self.target.push_str(name);
        self
    }

    pub fn query(self, name: &str, value: Option<impl Display>) -> Self {
        let Some(value) = value else { return self };
        self.flag(&format!("{name}={}", utf8_percent_encode(&value.to_string(), NON_ALPHANUMERIC)))
    }

    pub fn condition(self, condition: Option<Condition>) -> Self {
        Self { condition, ..self }
    }

    pub fn after_event(self, id: Option<&str>) -> Result<Self, Error> {
        let malformed = |_| api::ApiError::new(api::code::INVALID_CURSOR, "the cursor is not the id of an event");
        Ok(Self { last_event_id: id.map(HeaderValue::from_str).transpose().map_err(malformed)?, ..self })
    }

    pub fn within(self, timeout: Option<Duration>) -> Self {
        Self { timeout, ..self }
    }

    pub fn bytes(self, body: Bytes) -> Self {
        Self { body: Some(("application/octet-stream", body)), ..self }
    }

    pub fn json(self, body: &impl Serialize) -> Result<Self, Error> {
        let body = serde_json::to_vec(body).map_err(|error| Error::Conversion(error.to_string()))?;
        if body.len() > api::MAX_BODY_BYTES {
            let message = format!("the request is {} bytes long, and the limit is {}", body.len(), api::MAX_BODY_BYTES);
            return Err(api::ApiError::new(api::code::TOO_LARGE, message).into());
        }
        Ok(Self { body: Some(("application/json", body.into())), ..self })
    }

    pub fn to_request(
        &self,
        server: &Server,
        authorization: Option<&HeaderValue>,
    ) -> Result<Request<Full<Bytes>>, Error> {
        let (host, uri) = (&server.address, format!("{}{}", server.base_path, self.target));
        let mut request = Request::builder().method(&self.method).uri(uri).header(HOST, host);
        if let Some(authorization) = authorization {
            request = request.header(AUTHORIZATION, authorization);
        }
        let (if_match, if_none_match) = self.condition.map(Condition::to_fields).unwrap_or_default();
        for (name, value) in [(IF_MATCH, if_match), (IF_NONE_MATCH, if_none_match)] {
            request = value.into_iter().fold(request, |request, value| request.header(&name, value));
        }
        request = self.last_event_id.iter().fold(request, |request, id| request.header("last-event-id", id));
        let mut body = Bytes::new();
        if let Some((content_type, bytes)) = &self.body {
            request = request.header(CONTENT_TYPE, *content_type);
            body = bytes.clone();
        }
        request
            .body(Full::new(body))
            .map_err(|error| Error::Config(format!("cannot make a request to {host}: {error}")))
    }
}

//! Plain HTTP to one address, with none of the client crate's routing or retries.
//!
//! It uses hyper's client, which sends a path as it is. reqwest would resolve a key such as `..` in it.

use std::{fmt, time::Duration};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::{HeaderMap, Request, Response, body::Incoming, header::AUTHORIZATION};
use hyper_util::{
    client::legacy::{self, Client, connect::HttpConnector},
    rt::TokioExecutor,
};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use understudy_cluster::api::{ApiError, ClusterInfo, Consistency, KeyPage, NodeStatus, code};

const QUOTED_BODY_BYTES: usize = 500;

#[derive(Clone)]
pub struct Endpoint {
    address: String,
    client: Client<HttpConnector, Full<Bytes>>,
    headers: Vec<(String, String)>,
    timeout: Duration,
    consistency: Option<Consistency>,
}

pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
    request: String,
}

/// Makes any text one path segment or one query value.
pub fn escape(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

/// Whether a request failed before any of it was sent.
pub fn never_connected(error: &anyhow::Error) -> bool {
    error.downcast_ref::<legacy::Error>().is_some_and(legacy::Error::is_connect)
}

impl Endpoint {
    /// `address` is `host:port`.
    pub fn new(address: impl ToString) -> Self {
        Self::with_idle_connections(address.to_string(), usize::MAX)
    }

    /// Connects anew for each request, so that a Service spreads them over its pods.
    pub fn without_keep_alive(address: impl ToString) -> Self {
        Self::with_idle_connections(address.to_string(), 0)
    }

    fn with_idle_connections(address: String, idle: usize) -> Self {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        let client = Client::builder(TokioExecutor::new()).pool_max_idle_per_host(idle).build(connector);
        Self { address, client, headers: Vec::new(), timeout: Duration::from_secs(60), consistency: None }
    }

    pub fn address(&self) -> &str {
        &self.address
    }

    pub fn with_header(&self, name: &str, value: &str) -> Self {
        let mut endpoint = self.clone();
        endpoint.headers.push((name.into(), value.into()));
        endpoint
    }

    pub fn with_token(&self, token: &str) -> Self {
        self.with_header(AUTHORIZATION.as_str(), &format!("Bearer {token}"))
    }

    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { timeout, ..self.clone() }
    }

    /// Adds `consistency` to the query of every request.
    pub fn at(&self, consistency: Consistency) -> Self {
        Self { consistency: Some(consistency), ..self.clone() }
    }

    /// At `one`, unless it has a level already. A quorum read would hide what the member's own copy lacks, and repair it.
    pub fn own_copy(&self) -> Self {
        self.at(self.consistency.unwrap_or(Consistency::One))
    }

    /// Fails only if no whole answer came, whatever its status.
    pub async fn send(&self, method: &str, path: &str, body: impl Into<Bytes>) -> Result<Reply> {
        let (described, request) = self.request(method, path, body.into())?;
        let exchange = async { Reply::read(self.client.request(request).await?, described.clone()).await };
        let answer = tokio::time::timeout(self.timeout, exchange).await;
        answer.unwrap_or_else(|late| Err(late.into())).context(described)
    }

    /// A GET that must succeed, and whose body is still to be read.
    pub async fn open(&self, path: &str) -> Result<Response<Incoming>> {
        let (described, request) = self.request("GET", path, Bytes::new())?;
        let response = tokio::time::timeout(self.timeout, self.client.request(request)).await??;
        if !response.status().is_success() {
            anyhow::bail!("{}", Reply::read(response, described).await?);
        }
        Ok(response)
    }

    /// With its description.
    fn request(&self, method: &str, path: &str, body: Bytes) -> Result<(String, Request<Full<Bytes>>)> {
        let mut url = format!("http://{}{path}", self.address);
        if let Some(level) = self.consistency {
            url += &format!("{}consistency={level}", if path.contains('?') { '&' } else { '?' });
        }
        let described = format!("{method} {url}");
        let mut request = Request::builder().method(method).uri(url);
        for (name, value) in &self.headers {
            request = request.header(name, value);
        }
        Ok((described, request.body(Full::new(body))?))
    }

    /// The JSON of a GET that must succeed.
    pub async fn fetch<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.send("GET", path, "").await?.ok()
    }

    /// The JSON of a POST that must succeed.
    pub async fn post<T: DeserializeOwned>(&self, path: &str, body: Value) -> Result<T> {
        self.send("POST", path, body.to_string()).await?.ok()
    }

    /// Returns the answer, which has the write's stamp.
    pub async fn put(&self, key: &str, value: impl Into<Value>) -> Result<Value> {
        self.send("PUT", &format!("/kv/{}", escape(key)), json!({"value": value.into()}).to_string()).await?.ok()
    }

    /// `None` for a 404.
    pub async fn get(&self, key: &str) -> Result<Option<Value>> {
        let reply = self.send("GET", &format!("/kv/{}", escape(key)), "").await?;
        if reply.status == 404 {
            return reply.error(code::NOT_FOUND).map(|_| None);
        }
        reply.ok::<Value>()?.get("value").cloned().map(Some).with_context(|| format!("no value: {reply}"))
    }

    pub async fn delete(&self, key: &str) -> Result<Value> {
        self.send("DELETE", &format!("/kv/{}", escape(key)), "").await?.ok()
    }

    pub async fn page(&self, prefix: &str, after: Option<&str>, limit: usize) -> Result<KeyPage> {
        let after = after.map(|key| format!("&after={}", escape(key))).unwrap_or_default();
        self.fetch(&format!("/kv?prefix={}&limit={limit}{after}", escape(prefix))).await
    }

    /// Every key with the prefix, page by page.
    pub async fn list(&self, prefix: &str, page_keys: usize) -> Result<Vec<String>> {
        let (mut keys, mut after) = (Vec::new(), None);
        loop {
            let page = self.page(prefix, after.as_deref(), page_keys).await?;
            ensure!(page.next.is_none() || page.next > after, "the listing went from {after:?} to {:?}", page.next);
            keys.extend(page.keys);
            after = page.next;
            if after.is_none() {
                return Ok(keys);
            }
        }
    }

    pub async fn cluster(&self) -> Result<ClusterInfo> {
        self.fetch("/cluster").await
    }

    pub async fn status(&self) -> Result<NodeStatus> {
        self.with_header("accept", "application/json").fetch("/metrics").await
    }

    pub async fn ready(&self) -> Result<()> {
        self.send("GET", "/readyz", "").await?.expect(200).map(drop)
    }

    /// The sum of the samples of a metric, such as `keys` or `requests_total{status="200"}`, without `understudy_`.
    pub async fn metric(&self, selector: &str) -> Result<f64> {
        let (name, label) = selector.trim_end_matches('}').split_once('{').unwrap_or((selector, ""));
        let text = self.send("GET", "/metrics", "").await?.expect(200)?.text();
        let samples = text.lines().filter_map(|line| line.strip_prefix("understudy_")?.strip_prefix(name));
        let samples = samples.filter(|rest| rest.starts_with([' ', '{']) && rest.contains(label));
        let values: Vec<f64> = samples.filter_map(|rest| rest.rsplit(' ').next()?.parse().ok()).collect();
        ensure!(!values.is_empty(), "{} has no sample of {selector}", self.address);
        Ok(values.iter().sum())
    }
}

impl Reply {
    async fn read(response: Response<Incoming>, request: String) -> Result<Self> {
        let (head, body) = response.into_parts();
        Ok(Self {
            status: head.status.as_u16(),
            headers: head.headers,
            body: body.collect().await?.to_bytes(),
            request,
        })
    }

    pub fn expect(&self, status: u16) -> Result<&Self> {
        ensure!(self.status == status, "expected {status}, but {self}");
        Ok(self)
    }

    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        serde_json::from_slice(&self.body).with_context(|| self.to_string())
    }

    /// The JSON of an answer that must be a 200.
    pub fn ok<T: DeserializeOwned>(&self) -> Result<T> {
        self.expect(200)?.json()
    }

    /// The error in an answer that must have this code, and the status that goes with it.
    pub fn error(&self, expected: &str) -> Result<ApiError> {
        let error: ApiError = self.expect(code::status(expected))?.json()?;
        ensure!(error.code == expected, "expected {expected}, but {self}");
        Ok(error)
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let body = String::from_utf8_lossy(&self.body[..self.body.len().min(QUOTED_BODY_BYTES)]);
        write!(formatter, "{} answered {} {body}", self.request, self.status)
    }
}

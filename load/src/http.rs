//! Understudy's HTTP API on a bare connection.

use std::io::{self, Write};

use serde::Deserialize;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
};
use tokio_rustls::{TlsConnector, rustls::pki_types::ServerName};
use understudy_cluster::{
    KeyVersion,
    api::{ApiError, Consistency, MAX_BODY_BYTES},
};

use super::{Data, Fault, Session};

/// From this size on a value travels with `?raw`, as scanning it for JSON then costs more than the extra headers.
const RAW_FROM_BYTES: usize = 4096;
const MAX_HEADERS: usize = 32;
const READ_BYTES: usize = 4096;

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub struct Target {
    /// `host:port`
    pub address: String,
    /// Goes before the path of every request.
    pub base_path: String,
    pub tls: Option<(TlsConnector, ServerName<'static>)>,
}

impl Target {
    async fn connect(&self) -> io::Result<Box<dyn Stream>> {
        let stream = TcpStream::connect(&self.address).await?;
        stream.set_nodelay(true)?;
        Ok(match &self.tls {
            Some((connector, name)) => Box::new(connector.connect(name.clone(), stream).await?),
            None => Box::new(stream),
        })
    }
}

pub struct Http {
    target: Target,
    /// Taken out during an exchange, so that one which is cut short leaves no half-read answer behind.
    stream: Option<Box<dyn Stream>>,
    /// What follows the path, up to the last fixed header.
    json_ending: Vec<u8>,
    raw_ending: Vec<u8>,
    request: Vec<u8>,
    answer: Vec<u8>,
}

struct Head {
    status: u16,
    bytes: usize,
    body_bytes: usize,
    closes: bool,
}

#[derive(Deserialize)]
struct Found<'a> {
    value: &'a str,
}

#[derive(Deserialize)]
struct Batch {
    results: Vec<BatchResult>,
}

#[derive(Deserialize)]
struct BatchResult {
    status: u16,
    error: Option<ApiError>,
}

impl Http {
    pub fn new(target: Target, authorization: Option<&[u8]>, level: Option<Consistency>) -> Self {
        let token = authorization.map(|value| [b"authorization: ", value, b"\r\n"].concat());
        let ending = |query: String| {
            let line = format!("{query} HTTP/1.1\r\nhost: {}\r\n", target.address);
            [line.as_bytes(), token.as_deref().unwrap_or_default()].concat()
        };
        let parameter = |separator| level.map(|level| format!("{separator}consistency={level}")).unwrap_or_default();
        let (json_ending, raw_ending) = (ending(parameter('?')), ending(format!("?raw{}", parameter('&'))));
        Self { target, stream: None, json_ending, raw_ending, request: Vec::new(), answer: Vec::new() }
    }

    fn begin(&mut self, method: &str, path: &str) {
        self.request.clear();
        [method, " ", &self.target.base_path, path].iter().for_each(|part| self.request.extend(part.as_bytes()));
    }

    /// Returns whether the value goes raw.
    fn begin_for_key(&mut self, method: &str, data: &Data, key: u64) -> bool {
        let is_raw = data.value_bytes() >= RAW_FROM_BYTES;
        self.begin(method, "/kv/");
        data.push_key(key, &mut self.request);
        self.request.extend_from_slice(if is_raw { &self.raw_ending } else { &self.json_ending });
        is_raw
    }

    fn push<const N: usize>(&mut self, parts: [&[u8]; N]) {
        parts.into_iter().for_each(|part| self.request.extend_from_slice(part));
    }

    fn end_head(&mut self, body_bytes: usize) -> Result<(), Fault> {
        Ok(write!(self.request, "content-length: {body_bytes}\r\n\r\n")?)
    }

    /// The key's version, if the last answer gave one.
    pub fn last_version(&self) -> Option<KeyVersion> {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut response = httparse::Response::new(&mut headers);
        response.parse(&self.answer).ok()?;
        let etag = response.headers.iter().find(|header| header.name.eq_ignore_ascii_case("etag"))?;
        str::from_utf8(etag.value).ok()?.parse().ok()
    }

    /// Stores the key's value if the key has `version`. False if it has another.
    pub async fn compare_and_set(&mut self, data: &Data, key: u64, version: KeyVersion) -> Result<bool, Fault> {
        match self.write_one(data, key, Some(version)).await {
            Err(_) if self.answer.starts_with(b"HTTP/1.1 412") => Ok(false),
            written => written.map(|()| true),
        }
    }

    pub async fn increment(&mut self, key: &str) -> Result<(), Fault> {
        const BODY: &[u8] = br#"{"increment":1}"#;
        self.begin("POST", "/kv/");
        self.push([key.as_bytes()]);
        self.request.extend_from_slice(&self.json_ending);
        self.end_head(BODY.len())?;
        self.push([BODY]);
        self.exchange().await.map(drop)
    }

    async fn write_one(&mut self, data: &Data, key: u64, if_version: Option<KeyVersion>) -> Result<(), Fault> {
        let is_raw = self.begin_for_key("PUT", data, key);
        if let Some(version) = if_version {
            self.push([b"if-match: ", version.to_etag().as_bytes(), b"\r\n"]);
        }
        let body: [&[u8]; 3] =
            if is_raw { [b"", data.value(key), b""] } else { [br#"{"value":""#, data.value(key), br#""}"#] };
        self.end_head(body.iter().map(|part| part.len()).sum())?;
        self.push(body);
        self.exchange().await.map(drop)
    }

    async fn write_batch(&mut self, data: &Data, keys: &[u64]) -> Result<(), Fault> {
        const PARTS: [&[u8]; 3] = [br#"{"op":"PUT","key":""#, br#"","value":""#, br#""}"#];
        let operation_bytes = PARTS.concat().len() + data.key_bytes() + data.value_bytes();
        self.begin("POST", "/batch");
        self.request.extend_from_slice(&self.json_ending);
        self.end_head(keys.len() * (1 + operation_bytes) + 1)?;
        for (index, key) in keys.iter().enumerate() {
            self.push([if index == 0 { b"[" } else { b"," }, PARTS[0]]);
            data.push_key(*key, &mut self.request);
            self.push([PARTS[1], data.value(*key), PARTS[2]]);
        }
        self.push([b"]"]);
        let Batch { results } = serde_json::from_slice(self.exchange().await?).map_err(Fault::new)?;
        match results.iter().find(|result| result.status != 200) {
            Some(failed) => Err(refusal(failed.status, failed.error.as_ref())),
            None if results.len() == keys.len() => Ok(()),
            None => Err(Fault::new(format!("a batch of {} got {} results", keys.len(), results.len()))),
        }
    }

    /// The body of an answer that must be a 200.
    async fn exchange(&mut self) -> Result<&[u8], Fault> {
        self.answer.clear();
        let mut stream = match self.stream.take() {
            Some(stream) => stream,
            None => self.connect().await?,
        };
        stream.write_all(&self.request).await?;
        stream.flush().await?;
        let head = loop {
            read_more(&mut stream, &mut self.answer, READ_BYTES).await?;
            if let Some(head) = parse_head(&self.answer)? {
                break head;
            }
        };
        while let missing @ 1.. = (head.bytes + head.body_bytes).saturating_sub(self.answer.len()) {
            read_more(&mut stream, &mut self.answer, missing).await?;
        }
        self.stream = (!head.closes).then_some(stream);
        let body = &self.answer[head.bytes..];
        if head.status == 200 {
            Ok(body)
        } else {
            Err(refusal(head.status, serde_json::from_slice(body).ok().as_ref()))
        }
    }

    async fn connect(&mut self) -> Result<Box<dyn Stream>, Fault> {
        self.target.connect().await.map_err(|error| Fault::new(format!("{}: {error}", self.target.address)))
    }
}

impl Session for Http {
    async fn open(&mut self) -> Result<(), Fault> {
        self.stream = Some(self.connect().await?);
        Ok(())
    }

    async fn read(&mut self, data: &Data, key: u64) -> Result<(), Fault> {
        let is_raw = self.begin_for_key("GET", data, key);
        self.push([b"\r\n"]);
        let body = self.exchange().await?;
        let found = if is_raw { Some(unquoted(body)) } else { json_value(body, data.value_bytes()) };
        data.check(key, Some(found.unwrap_or_default()))
    }

    async fn write(&mut self, data: &Data, keys: &[u64]) -> Result<(), Fault> {
        match keys {
            [key] => self.write_one(data, *key, None).await,
            _ => self.write_batch(data, keys).await,
        }
    }
}

async fn read_more(stream: &mut Box<dyn Stream>, answer: &mut Vec<u8>, expected_bytes: usize) -> Result<(), Fault> {
    if answer.len() + expected_bytes > 2 * MAX_BODY_BYTES {
        return Err(Fault::new("the answer is too long"));
    }
    answer.reserve(expected_bytes);
    if stream.read_buf(answer).await? == 0 { Err(Fault::new("the connection was closed")) } else { Ok(()) }
}

/// `None` while it is incomplete.
fn parse_head(answer: &[u8]) -> Result<Option<Head>, Fault> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut response = httparse::Response::new(&mut headers);
    let httparse::Status::Complete(bytes) = response.parse(answer).map_err(Fault::new)? else { return Ok(None) };
    let header = |name| response.headers.iter().find(|it| it.name.eq_ignore_ascii_case(name)).map(|it| it.value);
    let length = header("content-length").and_then(|value| str::from_utf8(value).ok()?.parse::<u32>().ok());
    Ok(Some(Head {
        status: response.code.unwrap_or_default(),
        bytes,
        body_bytes: length.ok_or_else(|| Fault::new("the answer does not give its length"))? as usize,
        closes: header("connection").is_some_and(|value| value.eq_ignore_ascii_case(b"close")),
    }))
}

/// A value that was stored in a batch is a JSON string, and `?raw` gives it with its quotes.
fn unquoted(body: &[u8]) -> &[u8] {
    body.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(body)
}

/// Parses only if the value is not where a node puts it.
fn json_value(body: &[u8], expected_bytes: usize) -> Option<&[u8]> {
    match body.strip_prefix(br#"{"value":""#).and_then(|rest| rest.split_at_checked(expected_bytes)) {
        Some((value, [b'"', ..])) => Some(value),
        _ => serde_json::from_slice(body).ok().map(|Found { value }| value.as_bytes()),
    }
}

fn refusal(status: u16, error: Option<&ApiError>) -> Fault {
    Fault::new(error.map_or_else(|| format!("status {status}"), |error| format!("{}: {error}", error.code)))
}

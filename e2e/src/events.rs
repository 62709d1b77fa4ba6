//! One stream of `GET /watch`, read line by line, with none of the client crate's reconnecting.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use serde_json::Value;
use tokio::time::timeout;

use crate::{Endpoint, wait::PATIENCE};

pub struct Events {
    body: Incoming,
    unread: Vec<u8>,
    /// The last that was given.
    pub id: String,
    /// What its puts, deletes and resets come to.
    pub mirror: BTreeMap<String, Value>,
    /// Puts and deletes so far.
    pub changes: usize,
}

impl Events {
    pub async fn open(node: &Endpoint, query: &str) -> Result<Self> {
        let response = node.open(&format!("/watch?{query}")).await?;
        ensure!(response.headers()["content-type"] == "text/event-stream");
        Ok(Self {
            body: response.into_body(),
            unread: Vec::new(),
            id: String::new(),
            mirror: BTreeMap::new(),
            changes: 0,
        })
    }

    /// Opens it, and reads through `ready`.
    pub async fn ready(node: &Endpoint, query: &str) -> Result<Self> {
        let mut events = Self::open(node, query).await?;
        events.until("ready").await?;
        Ok(events)
    }

    /// Another stream, which goes on from this one's id and mirror.
    pub async fn resume(&self, node: &Endpoint, query: &str) -> Result<Self> {
        let resumed = Self::open(&node.with_header("last-event-id", &self.id), query).await?;
        Ok(Self { id: self.id.clone(), mirror: self.mirror.clone(), ..resumed })
    }

    /// The next message's event and data, or `None` at the stream's end. A comment counts as an event of its text.
    pub async fn next_message(&mut self) -> Result<Option<(String, Value)>> {
        let mut searched = 0;
        let length = loop {
            if let Some(end) = self.unread[searched..].windows(2).position(|pair| pair == b"\n\n") {
                break searched + end + 2;
            }
            searched = self.unread.len().saturating_sub(1);
            match timeout(PATIENCE, self.body.frame()).await.context("the stream is silent")? {
                Some(Ok(frame)) => self.unread.extend_from_slice(&frame.into_data().unwrap_or_default()),
                Some(Err(_)) | None => return Ok(None),
            }
        };
        let (message, mut event, mut data) =
            (String::from_utf8(self.unread.drain(..length).collect())?, String::new(), Value::Null);
        for line in message.trim_end().split(['\n', '\r', '\u{85}', '\u{2028}', '\u{2029}']) {
            match line.split_once(": ") {
                Some(("id", id)) => self.id = id.into(),
                Some(("event" | "", name)) => event = name.into(),
                Some(("data", json)) => data = serde_json::from_str(json)?,
                Some(("retry", _)) => {}
                _ => bail!("the stream has the line {line:.100}"),
            }
        }
        match (event.as_str(), data["key"].as_str()) {
            ("put", Some(key)) => drop(self.mirror.insert(key.into(), data["value"].clone())),
            ("delete", Some(key)) => drop(self.mirror.remove(key)),
            ("reset", _) => self.mirror.clear(),
            _ => {}
        }
        self.changes += usize::from(data["key"].is_string());
        Ok(Some((event, data)))
    }

    /// The data of the next event of this kind. A `reset` before it is a failure.
    pub async fn until(&mut self, wanted: &str) -> Result<Value> {
        loop {
            match self.next_message().await?.with_context(|| format!("the stream ended before a {wanted}"))? {
                (event, data) if event == wanted => return Ok(data),
                (event, data) => ensure!(event != "reset", "a reset came before a {wanted}: {data}"),
            }
        }
    }

    /// Reads to the end of the stream. A `reset` is a failure.
    pub async fn end(&mut self) -> Result<()> {
        let rest = async {
            while let Some((event, data)) = self.next_message().await? {
                ensure!(event != "reset", "a reset came: {data}");
            }
            Ok(())
        };
        timeout(PATIENCE, rest).await.context("the stream goes on")?
    }

    /// Reads until the mirror is `expected`. A `reset` is a failure.
    pub async fn comes_to(&mut self, expected: &BTreeMap<String, Value>) -> Result<()> {
        let read = async {
            while self.mirror != *expected {
                let (event, data) = self.next_message().await?.context("the stream has ended")?;
                ensure!(event != "reset", "a reset came: {data}");
            }
            Ok(())
        };
        let outcome = timeout(PATIENCE, read).await.unwrap_or_else(|late| Err(late.into()));
        let differs = |key: &&String| self.mirror.get(*key) != expected.get(*key);
        outcome.with_context(|| {
            format!("the mirror differs in {:?}", expected.keys().chain(self.mirror.keys()).find(differs))
        })
    }
}

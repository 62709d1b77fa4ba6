//! One stream of `GET /watch`, with none of the client crate's reconnecting.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use futures::StreamExt;
use hyper::body::Incoming;
use serde_json::Value;
use sse_stream::SseStream;
use tokio::time::timeout;

use crate::{Endpoint, wait::PATIENCE};

pub struct Events {
    messages: SseStream<Incoming>,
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
            messages: SseStream::new(response.into_body()),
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

    /// The next message's event and data, or `None` at the stream's end. A keep-alive has an empty event.
    pub async fn next_message(&mut self) -> Result<Option<(String, Value)>> {
        let message = match timeout(PATIENCE, self.messages.next()).await.context("the stream is silent")? {
            Some(Err(sse_stream::Error::Body(_))) | None => return Ok(None),
            Some(message) => message?,
        };
        let (event, json) = (message.event.unwrap_or_default(), message.data.as_deref().unwrap_or("null"));
        // Some readers end a line at any of these.
        ensure!(!json.contains(['\n', '\u{85}', '\u{2028}', '\u{2029}']), "an event has a line break: {json:.100}");
        let data: Value = serde_json::from_str(json)?;
        if let Some(id) = message.id {
            self.id = id;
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

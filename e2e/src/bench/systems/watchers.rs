//! Watchers of both systems. They share the processors with the servers, so they look at nothing but the keys.

use anyhow::{Context, Result};
use bytes::Bytes;
use futures::StreamExt;
use hyper::body::Incoming;
use prost::Message;
use sse_stream::SseStream;
use tonic::Streaming;
use understudy_e2e::{Endpoint, http::escape};

use super::grpc::Grpc;

pub trait Watcher: Send + 'static {
    /// Waits for what comes next, and visits the key of each put in it.
    fn receive(&mut self, visit: impl FnMut(&[u8]) + Send) -> impl Future<Output = Result<()>> + Send;
}

pub struct Sse(SseStream<Incoming>);

impl Sse {
    pub async fn open(node: &Endpoint, prefix: &str) -> Result<Self> {
        let body = node.open(&format!("/watch?initial=false&prefix={}", escape(prefix))).await?.into_body();
        Ok(Self(SseStream::new(body)))
    }
}

impl Watcher for Sse {
    async fn receive(&mut self, mut visit: impl FnMut(&[u8]) + Send) -> Result<()> {
        let message = self.0.next().await.context("the stream has ended")??;
        if let Some(rest) = message.data.as_deref().and_then(|data| data.strip_prefix(r#"{"key":""#)) {
            visit(rest.split('"').next().unwrap_or_default().as_bytes());
        }
        Ok(())
    }
}

#[derive(Message)]
struct WatchRequest {
    #[prost(message, required, tag = "1")]
    create: KeyRange,
}

#[derive(Message)]
struct KeyRange {
    #[prost(bytes = "bytes", tag = "1")]
    key: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    end: Bytes,
}

#[derive(Message)]
pub struct WatchResponse {
    #[prost(message, repeated, tag = "11")]
    events: Vec<Event>,
}

#[derive(Message)]
struct Event {
    #[prost(message, required, tag = "2")]
    changed: Keyed,
}

#[derive(Message)]
struct Keyed {
    #[prost(bytes = "bytes", tag = "1")]
    key: Bytes,
}

impl Grpc {
    pub async fn watch_prefix(self, prefix: &str) -> Result<Streaming<WatchResponse>> {
        let create = KeyRange { key: prefix.to_owned().into(), end: [prefix.as_bytes(), &[0xff]].concat().into() };
        let mut stream = self.watch(WatchRequest { create }).await?;
        // The first message says that the watch is in place.
        stream.message().await?.context("etcd ended the stream").map(|_| stream)
    }
}

impl Watcher for Streaming<WatchResponse> {
    async fn receive(&mut self, mut visit: impl FnMut(&[u8]) + Send) -> Result<()> {
        let WatchResponse { events } = self.message().await?.context("etcd ended the stream")?;
        events.iter().for_each(|event| visit(&event.changed.key));
        Ok(())
    }
}

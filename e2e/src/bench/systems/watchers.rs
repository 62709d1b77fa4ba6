//! Watchers of both systems. They share the processors with the servers, so they look at nothing but the keys.

use anyhow::{Context, Result};
use bytes::{Bytes, BytesMut};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use prost::Message;
use understudy_e2e::{Endpoint, http::escape};

use super::grpc::{Grpc, GrpcStream};

pub trait Watcher: Send + 'static {
    /// Waits for what comes next, and visits the key of each put in it.
    fn receive(&mut self, visit: impl FnMut(&[u8]) + Send) -> impl Future<Output = Result<()>> + Send;
}

pub struct Sse {
    body: Incoming,
    unread: BytesMut,
}

impl Sse {
    pub async fn open(node: &Endpoint, prefix: &str) -> Result<Self> {
        let body = node.open(&format!("/watch?initial=false&prefix={}", escape(prefix))).await?.into_body();
        Ok(Self { body, unread: BytesMut::new() })
    }
}

impl Watcher for Sse {
    async fn receive(&mut self, mut visit: impl FnMut(&[u8]) + Send) -> Result<()> {
        let frame = self.body.frame().await.context("the stream has ended")??;
        self.unread.extend_from_slice(&frame.into_data().unwrap_or_default());
        let lines = self.unread.split_to(self.unread.iter().rposition(|byte| *byte == b'\n').map_or(0, |end| end + 1));
        for rest in str::from_utf8(&lines)?.lines().filter_map(|line| line.strip_prefix(r#"data: {"key":""#)) {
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
struct WatchResponse {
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
    pub async fn watch_prefix(self, prefix: &str) -> Result<GrpcStream> {
        let create = KeyRange { key: prefix.to_owned().into(), end: [prefix.as_bytes(), &[0xff]].concat().into() };
        let mut stream = self.watch(WatchRequest { create }).await?;
        // The first message says that the watch is in place.
        stream.next_message().await.map(|_| stream)
    }
}

impl Watcher for GrpcStream {
    async fn receive(&mut self, mut visit: impl FnMut(&[u8]) + Send) -> Result<()> {
        WatchResponse::decode(self.next_message().await?)?.events.iter().for_each(|event| visit(&event.changed.key));
        Ok(())
    }
}

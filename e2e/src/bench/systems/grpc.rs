//! An etcd client: tonic, with only the fields of etcd's messages that are needed here, so that no build needs protoc.

use std::net::SocketAddr;

use bytes::Bytes;
use futures::{StreamExt, stream};
use hyper::http::uri::PathAndQuery;
use prost::Message;
use tonic::{Request, Streaming, transport::Channel};
use tonic_prost::ProstCodec;
use understudy_load::{Data, Fault, Session};

/// Large enough that flow control never holds up an answer.
const WINDOW_BYTES: u32 = 16 << 20;
const COMPARE_MOD_REVISION: i32 = 2;
const PUT: &str = "/etcdserverpb.KV/Put";
const RANGE: &str = "/etcdserverpb.KV/Range";
const TXN: &str = "/etcdserverpb.KV/Txn";
const STATUS: &str = "/etcdserverpb.Maintenance/Status";
const WATCH: &str = "/etcdserverpb.Watch/Watch";

/// A `PutRequest`, or without a value a `RangeRequest` for one key, which is linearizable by default.
#[derive(Message)]
struct KeyRequest {
    #[prost(bytes = "vec", tag = "1")]
    key: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    value: Vec<u8>,
}

#[derive(Message)]
struct TxnRequest {
    #[prost(message, repeated, tag = "1")]
    compare: Vec<Compare>,
    #[prost(message, repeated, tag = "2")]
    success: Vec<RequestOp>,
}

/// Whether the key was last changed at this revision.
#[derive(Message)]
struct Compare {
    #[prost(int32, tag = "2")]
    target: i32,
    #[prost(bytes = "vec", tag = "3")]
    key: Vec<u8>,
    #[prost(int64, optional, tag = "6")]
    mod_revision: Option<i64>,
}

#[derive(Message)]
struct TxnResponse {
    #[prost(message, required, tag = "1")]
    header: Header,
    #[prost(bool, tag = "2")]
    succeeded: bool,
}

#[derive(Message)]
struct RequestOp {
    #[prost(message, optional, tag = "2")]
    put: Option<KeyRequest>,
}

#[derive(Message)]
struct WriteResponse {
    #[prost(message, required, tag = "1")]
    header: Header,
}

#[derive(Message)]
struct RangeResponse {
    #[prost(message, repeated, tag = "2")]
    found: Vec<KeyValue>,
}

#[derive(Message)]
pub struct KeyValue {
    #[prost(int64, tag = "3")]
    pub mod_revision: i64,
    #[prost(bytes = "bytes", tag = "5")]
    pub value: Bytes,
}

#[derive(Message)]
pub struct Header {
    #[prost(uint64, tag = "2")]
    pub member_id: u64,
    #[prost(int64, tag = "3")]
    pub revision: i64,
}

#[derive(Message)]
pub struct Status {
    #[prost(message, required, tag = "1")]
    pub header: Header,
    #[prost(string, tag = "2")]
    pub version: String,
    #[prost(uint64, tag = "4")]
    pub leader: u64,
}

/// Clones share the connection.
#[derive(Clone)]
pub struct Grpc(tonic::client::Grpc<Channel>);

impl Grpc {
    pub async fn connect(address: SocketAddr) -> anyhow::Result<Self> {
        let endpoint = Channel::from_shared(format!("http://{address}"))?;
        let endpoint = endpoint.initial_stream_window_size(WINDOW_BYTES).initial_connection_window_size(WINDOW_BYTES);
        Ok(Self(tonic::client::Grpc::new(endpoint.connect().await?).max_decoding_message_size(usize::MAX)))
    }

    pub async fn watch<T: Message + Default + 'static>(
        mut self,
        message: impl Message + 'static,
    ) -> anyhow::Result<Streaming<T>> {
        let request = Request::new(stream::iter([message]).chain(stream::pending()));
        self.0.ready().await?;
        Ok(self.0.streaming(request, PathAndQuery::from_static(WATCH), ProstCodec::default()).await?.into_inner())
    }

    pub async fn status(&mut self) -> Result<Status, Fault> {
        self.call(STATUS, ()).await
    }

    pub async fn get(&mut self, key: String) -> Result<Option<KeyValue>, Fault> {
        let request = KeyRequest { key: key.into(), value: Vec::new() };
        let RangeResponse { mut found } = self.call(RANGE, request).await?;
        Ok(found.pop())
    }

    /// The key's new revision, or `None` if it did not have `revision`. An absent key has 0.
    pub async fn compare_and_set(&mut self, key: String, revision: i64, value: Vec<u8>) -> Result<Option<i64>, Fault> {
        let compare =
            vec![Compare { target: COMPARE_MOD_REVISION, key: key.clone().into(), mod_revision: Some(revision) }];
        let success = vec![RequestOp { put: Some(KeyRequest { key: key.into(), value }) }];
        let TxnResponse { header, succeeded } = self.call(TXN, TxnRequest { compare, success }).await?;
        Ok(succeeded.then_some(header.revision))
    }

    async fn call<T: Message + Default + 'static>(
        &mut self,
        method: &'static str,
        message: impl Message + 'static,
    ) -> Result<T, Fault> {
        self.0.ready().await.map_err(Fault::new)?;
        let answer = self.0.unary(Request::new(message), PathAndQuery::from_static(method), ProstCodec::default());
        Ok(answer.await.map_err(Fault::new)?.into_inner())
    }
}

impl Session for Grpc {
    async fn open(&mut self) -> Result<(), Fault> {
        self.status().await.map(drop)
    }

    async fn read(&mut self, data: &Data, key: u64) -> Result<(), Fault> {
        data.check(key, self.get(data.key(key)).await?.as_ref().map(|entry| &entry.value[..]))
    }

    async fn write(&mut self, data: &Data, keys: &[u64]) -> Result<(), Fault> {
        let put = |key: &u64| KeyRequest { key: data.key(*key).into(), value: data.value(*key).into() };
        let WriteResponse { header } = match keys {
            [key] => self.call(PUT, put(key)).await?,
            _ => {
                let success = keys.iter().map(|key| RequestOp { put: Some(put(key)) }).collect();
                self.call(TXN, TxnRequest { compare: Vec::new(), success }).await?
            }
        };
        if header.revision > 0 { Ok(()) } else { Err(Fault::new("a write got no revision")) }
    }
}

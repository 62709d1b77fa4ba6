//! An etcd client: gRPC straight on HTTP/2, with only the fields of etcd's messages that are needed here.

use std::net::SocketAddr;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use h2::{RecvStream, SendStream, client::SendRequest};
use hyper::{
    HeaderMap, Request, Uri,
    header::{CONTENT_TYPE, HeaderValue, TE},
};
use prost::Message;
use understudy_load::{Data, Fault, Session};

use super::resp::connect;

/// Large enough that flow control never holds up an answer.
const WINDOW_BYTES: u32 = 16 << 20;
/// A flag for compression, and the length.
const FRAME_HEAD_BYTES: usize = 5;
const COMPARE_MOD_REVISION: i32 = 2;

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
pub struct Grpc {
    connection: SendRequest<Bytes>,
    put: Uri,
    range: Uri,
    txn: Uri,
    status: Uri,
    watch: Uri,
}

/// A call that streams both ways, and to which nothing more is sent.
pub struct GrpcStream {
    _sending: SendStream<Bytes>,
    body: RecvStream,
    unread: BytesMut,
}

impl GrpcStream {
    pub async fn next_message(&mut self) -> anyhow::Result<Bytes> {
        loop {
            let length =
                self.unread.get(1..FRAME_HEAD_BYTES).map(|mut length| FRAME_HEAD_BYTES + length.get_u32() as usize);
            if let Some(length) = length.filter(|length| *length <= self.unread.len()) {
                return Ok(self.unread.split_to(length).freeze().slice(FRAME_HEAD_BYTES..));
            }
            let chunk = self.body.data().await.ok_or_else(|| Fault::new("etcd ended the stream"))??;
            self.body.flow_control().release_capacity(chunk.len())?;
            self.unread.extend_from_slice(&chunk);
        }
    }
}

fn framed(method: Uri, message: impl Message) -> Result<(Request<()>, Bytes), Fault> {
    let mut frame = BytesMut::with_capacity(FRAME_HEAD_BYTES + message.encoded_len());
    frame.put_u8(0);
    frame.put_u32(message.encoded_len() as u32);
    message.encode(&mut frame).map_err(Fault::new)?;
    let request = Request::post(method)
        .header(CONTENT_TYPE, HeaderValue::from_static("application/grpc"))
        .header(TE, HeaderValue::from_static("trailers"));
    Ok((request.body(()).map_err(Fault::new)?, frame.freeze()))
}

impl Grpc {
    pub async fn connect(address: SocketAddr) -> anyhow::Result<Self> {
        let mut builder = h2::client::Builder::new();
        builder.initial_window_size(WINDOW_BYTES).initial_connection_window_size(WINDOW_BYTES);
        let (connection, driver) = builder.handshake(connect(address).await?).await?;
        tokio::spawn(driver);
        let uri = |method| format!("http://{address}/etcdserverpb.{method}").parse::<Uri>();
        let (put, range, txn, status) = (uri("KV/Put")?, uri("KV/Range")?, uri("KV/Txn")?, uri("Maintenance/Status")?);
        Ok(Self { connection, put, range, txn, status, watch: uri("Watch/Watch")? })
    }

    pub async fn watch(self, message: impl Message) -> anyhow::Result<GrpcStream> {
        let (request, frame) = framed(self.watch, message)?;
        let (response, mut sending) = self.connection.ready().await?.send_request(request, false)?;
        sending.send_data(frame, false)?;
        Ok(GrpcStream { _sending: sending, body: response.await?.into_body(), unread: BytesMut::new() })
    }

    pub async fn status(&mut self) -> Result<Status, Fault> {
        self.call(self.status.clone(), ()).await
    }

    pub async fn get(&mut self, key: String) -> Result<Option<KeyValue>, Fault> {
        let request = KeyRequest { key: key.into(), value: Vec::new() };
        let RangeResponse { mut found } = self.call(self.range.clone(), request).await?;
        Ok(found.pop())
    }

    /// The key's new revision, or `None` if it did not have `revision`. An absent key has 0.
    pub async fn compare_and_set(&mut self, key: String, revision: i64, value: Vec<u8>) -> Result<Option<i64>, Fault> {
        let compare =
            vec![Compare { target: COMPARE_MOD_REVISION, key: key.clone().into(), mod_revision: Some(revision) }];
        let success = vec![RequestOp { put: Some(KeyRequest { key: key.into(), value }) }];
        let TxnResponse { header, succeeded } = self.call(self.txn.clone(), TxnRequest { compare, success }).await?;
        Ok(succeeded.then_some(header.revision))
    }

    async fn call<T: Message + Default>(&mut self, method: Uri, message: impl Message) -> Result<T, Fault> {
        let (request, frame) = framed(method, message)?;
        let (answer, ending) = self.exchange(request, frame).await.map_err(Fault::new)?;
        if ending.get("grpc-status").is_none_or(|status| status != "0") {
            return Err(Fault::new(format!("etcd answered {:?}", ending.get("grpc-message"))));
        }
        T::decode(answer.slice(FRAME_HEAD_BYTES.min(answer.len())..)).map_err(Fault::new)
    }

    /// The body, and the headers that ended the answer.
    async fn exchange(&mut self, request: Request<()>, frame: Bytes) -> Result<(Bytes, HeaderMap), h2::Error> {
        std::future::poll_fn(|context| self.connection.poll_ready(context)).await?;
        let (response, mut sending) = self.connection.send_request(request, false)?;
        sending.send_data(frame, true)?;
        let (head, mut body) = response.await?.into_parts();
        let mut answer = BytesMut::new();
        while let Some(chunk) = body.data().await.transpose()? {
            body.flow_control().release_capacity(chunk.len())?;
            answer.extend_from_slice(&chunk);
        }
        Ok((answer.freeze(), body.trailers().await?.unwrap_or(head.headers)))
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
            [key] => self.call(self.put.clone(), put(key)).await?,
            _ => {
                let success = keys.iter().map(|key| RequestOp { put: Some(put(key)) }).collect();
                self.call(self.txn.clone(), TxnRequest { compare: Vec::new(), success }).await?
            }
        };
        if header.revision > 0 { Ok(()) } else { Err(Fault::new("a write got no revision")) }
    }
}

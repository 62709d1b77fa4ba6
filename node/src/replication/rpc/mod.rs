//! How members call each other: one request and one reply, in an envelope that says where each side stands.
//!
//! [`messages`] has every kind, and says how to add one. [`Client`] sends them, and [`serve`] opens them.

mod client;
mod codec;
pub mod messages;
mod server;
mod task_form;

use bytes::Bytes;
pub use client::Client;
pub use codec::{Entries, Records, decode, encode};
use futures::future::BoxFuture;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
pub use server::serve;
use understudy_cluster::{ClusterId, LayoutVersion, MemberId};

use crate::storage::{self, Position};

/// Senders fill a message up to this, and always have room for one entry.
pub const BATCH_BYTES: usize = 1 << 20;
/// The largest client request, with room for what wraps it.
pub const MAX_MESSAGE_BYTES: usize = 64 << 20;

/// The network. Tests put their own behind it.
pub trait Transport: Send + Sync {
    /// Delivers `body` to the node at `address` and returns its reply. The caller sets the time limit.
    fn call(&self, address: &str, kind: &'static str, body: Bytes) -> BoxFuture<'static, Result<Bytes, CallError>>;
}

/// A request that a peer answers.
pub trait Rpc: Serialize + Send + Sync {
    const KIND: &'static str;
    /// Whether the sender must be in the receiver's layout. A removed member may hold deleted keys, so it may only probe,
    /// and pass on the requests of its last clients.
    const MEMBERS_ONLY: bool = true;
    /// Whether the receiver must have probed this run of the sender, so that it could later show the sender a rollback.
    const PROBED_ONLY: bool = false;
    /// The feature that must be on before this kind is sent.
    const NEEDS: Option<&'static str> = None;
    type Answer: Serialize + DeserializeOwned + Send;

    fn is_for_members_only(&self) -> bool {
        Self::MEMBERS_ONLY
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CallError {
    /// The request was never delivered.
    #[error("cannot connect: {0}")]
    Unreachable(String),
    /// The request was never delivered: the peer's host is up, and nothing listens on the port.
    #[error("cannot connect: connection refused")]
    PortClosed,
    /// The peer may have acted on it, or may yet: it can read a request after the connection has broken.
    #[error("the connection was lost: {0}")]
    Lost(String),
    /// The peer may have acted on it, or may yet.
    #[error("no answer in time")]
    TimedOut,
    #[error("{0}")]
    Refused(String),
    /// The peer is up, and has done nothing: it is of another version, which does not know the request.
    #[error("the peer's version does not support this request: {0}")]
    Unsupported(String),
}

impl CallError {
    /// Whether the peer itself answered.
    pub fn is_answer(&self) -> bool {
        matches!(self, Self::Refused(_) | Self::Unsupported(_))
    }
}

/// Why a request was not even opened.
#[derive(Debug)]
pub enum Rejection {
    /// It is for another member or another cluster, so its sender must take its peer for unreachable.
    Misdirected(String),
    /// Its kind or its form is unknown to this version.
    Unsupported(String),
}

#[derive(Serialize, Deserialize)]
pub struct Request<T> {
    pub cluster: ClusterId,
    pub from: MemberId,
    /// Addresses are reused, so a request says whom it is for.
    pub to: MemberId,
    pub version: LayoutVersion,
    /// How far the sender's log is on disk. The receiver remembers it, and so can tell if that volume is rolled back.
    pub position: Option<Position>,
    #[serde(rename = "recoveries")]
    pub refills: u32,
    pub body: T,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Reply<T> {
    /// The peer's layout on disk, read after it acted. One above the asker's fences the asker out of quorums.
    pub version: Option<LayoutVersion>,
    /// How far its log is on disk, read after `version`. `None` unless it is verified.
    pub position: Option<Position>,
    /// Rises each time that the peer starts a refill. A pull during which it changed may have missed entries.
    #[serde(rename = "recoveries")]
    pub refills: u32,
    /// See `MemberState::generation`.
    pub generation: u64,
    /// Watchers wait for what it is being sent, so its batches should not be held back.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_watched: bool,
    pub body: T,
}

impl<T> Reply<T> {
    pub fn with<U>(&self, body: U) -> Reply<U> {
        let Self { version, position, refills, generation, is_watched, .. } = *self;
        Reply { version, position, refills, generation, is_watched, body }
    }

    pub fn into_parts(self) -> (Reply<()>, T) {
        (self.with(()), self.body)
    }

    /// Whether this reply counts toward a quorum that its coordinator counts by the layout `version`.
    ///
    /// A replica with a newer layout does not: that is the fence. New owners pull from replicas that have the new
    /// layout, and would miss a write which those accepted afterwards under the old one.
    pub fn counts_under(&self, version: LayoutVersion) -> bool {
        let is_fenced = self.version > Some(version);
        if is_fenced {
            tracing::debug!(event = "fenced", %version, "a replica with a newer layout does not count");
        }
        self.position.is_some() && !is_fenced
    }
}

/// Why a peer would not act.
#[derive(Debug, Serialize, Deserialize)]
pub struct Refusal(pub String);

impl From<storage::Error> for Refusal {
    fn from(error: storage::Error) -> Self {
        Self(error.to_string())
    }
}

//! How peers talk: one request and one reply, each MessagePack with named fields, so that either can gain a field.

use std::fmt;

use bytes::Bytes;
use futures::future::BoxFuture;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::DeserializeOwned};
use understudy_cluster::{ClusterId, Entry, LayoutVersion, MemberId};

use crate::{
    storage,
    storage::{Position, wal::record::RawRecord},
};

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
pub trait Rpc: Serialize + DeserializeOwned + Send + Sync {
    const KIND: &'static str;
    /// A removed member may hold anything, so it gets only the news, and what it passes on for its last clients.
    const MEMBERS_ONLY: bool = true;
    /// The capability that a peer needs, for a kind that version 0.1.0 lacks.
    const NEEDS: Option<&'static str> = None;
    type Answer: Serialize + DeserializeOwned + Send;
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
    /// As in a reply. Whoever is sent a write can then tell if the sender's volume ever loses it.
    pub position: Option<Position>,
    #[serde(rename = "recoveries")]
    pub refills: u32,
    pub body: T,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Reply<T> {
    /// The peer's layout on disk, read after it acted. One above the asker's fences the asker out of quorums.
    pub version: Option<LayoutVersion>,
    /// How far its log is on disk, read after `version`. `None` while it cannot vouch for its volume.
    pub position: Option<Position>,
    /// Rises when it discards data. What was pulled across a change of this proves nothing.
    #[serde(rename = "recoveries")]
    pub refills: u32,
    pub body: T,
}

/// Why a peer would not act.
#[derive(Debug, Serialize, Deserialize)]
pub struct Refusal(pub String);

impl From<storage::Error> for Refusal {
    fn from(error: storage::Error) -> Self {
        Self(error.to_string())
    }
}

pub fn encode(message: &impl Serialize) -> Bytes {
    rmp_serde::to_vec_named(message).expect("peer messages are plain data, and a Vec takes any write").into()
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Refusal> {
    rmp_serde::from_slice(bytes).map_err(|error| Refusal(format!("a peer message cannot be read: {error}")))
}

/// Entries with their origins, sent as one run of records in the log's own encoding.
#[derive(Clone, Debug, Default)]
pub struct Entries(pub Vec<(Entry, Option<Position>)>);

impl Entries {
    pub fn without_origins(self) -> impl Iterator<Item = Entry> {
        self.0.into_iter().map(|(entry, _)| entry)
    }

    pub fn bytes(&self) -> usize {
        self.0.iter().map(|(entry, _)| entry.size()).sum()
    }
}

impl FromIterator<Entry> for Entries {
    fn from_iter<I: IntoIterator<Item = Entry>>(entries: I) -> Self {
        Self(entries.into_iter().map(|entry| (entry, None)).collect())
    }
}

impl Serialize for Entries {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut bytes = Vec::new();
        self.0.iter().for_each(|(entry, origin)| RawRecord::of_entry(entry, *origin).append_to(&mut bytes));
        serializer.serialize_bytes(&bytes)
    }
}

impl<'de> Deserialize<'de> for Entries {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut bytes = Blob::deserialize(deserializer)?.0;
        let mut entries = Vec::new();
        while !bytes.is_empty() {
            let record = RawRecord::take_from(&mut bytes).map_err(serde::de::Error::custom)?;
            let origin = record.origin();
            entries.push((record.into_entry().map_err(serde::de::Error::custom)?, origin));
        }
        Ok(Self(entries))
    }
}

/// Bytes that travel as MessagePack's binary type.
#[derive(Clone)]
pub struct Blob(pub Bytes);

impl Serialize for Blob {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for Blob {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;
        impl serde::de::Visitor<'_> for Visitor {
            type Value = Blob;

            fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
                formatter.write_str("bytes")
            }

            fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Blob, E> {
                Ok(Blob(Bytes::copy_from_slice(bytes)))
            }
        }
        deserializer.deserialize_bytes(Visitor)
    }
}

/// For `#[serde(with)]` on an `Option<Value>`.
pub mod optional_value {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};
    use understudy_cluster::Value;

    use super::Blob;

    #[derive(Serialize, Deserialize)]
    enum Form {
        Json(Blob),
        Raw(Blob),
    }

    pub fn serialize<S: Serializer>(value: &Option<Value>, serializer: S) -> Result<S::Ok, S::Error> {
        let form = value.clone().map(|value| match value {
            Value::Json(bytes) => Form::Json(Blob(bytes)),
            Value::Raw(bytes) => Form::Raw(Blob(bytes)),
        });
        form.serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Value>, D::Error> {
        Ok(Option::deserialize(deserializer)?.map(|form| match form {
            Form::Json(Blob(bytes)) => Value::Json(bytes),
            Form::Raw(Blob(bytes)) => Value::Raw(bytes),
        }))
    }
}

#[cfg(test)]
mod tests {
    use understudy_cluster::{Partition, PartitionSet};

    use super::*;

    #[test]
    fn a_set_of_partitions_travels_whole_and_is_short_when_it_is_all_or_nothing() {
        for count in 0..=1024 {
            let first: PartitionSet = Partition::all().take(count).collect();
            for set in [first, PartitionSet::ALL - first] {
                assert_eq!(decode::<PartitionSet>(&encode(&set)).unwrap().to_bytes(), set.to_bytes());
            }
        }
        assert_eq!([PartitionSet::ALL, PartitionSet::NONE].map(|set| encode(&set).len()), [3, 3]);
    }
}

//! The encoding of a record, shared by the log, snapshots, the table and peer messages.
//!
//! A record is a length-prefixed Protocol Buffers message, so a later version can add optional fields that this version
//! skips.

use bytes::Bytes;
use prost::Message;
use serde::{Deserialize, Serialize};
use understudy_cluster::{Entry, Incarnation, Partition, Stamp, Value, api};

use super::lineage;

/// Where an entry was first written: the run of the node's process, and the record number in that node's log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub incarnation: Incarnation,
    pub seq: u64,
}

impl Position {
    /// A placeholder origin for an entry that a quorum read writes back. Without an origin the entry would count as
    /// imported, and would be stored even if a newer tombstone had been purged.
    pub const WRITE_BACK: Self = Self { incarnation: Incarnation(u64::MAX), seq: 0 };
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    /// The entry became the key's current version. A transferred or imported entry has no origin.
    Store { entry: Entry, origin: Option<Position> },
    /// The key was removed from this node entirely: its tombstone was purged, or its partition moved away.
    Remove { key: String },
    /// Tombstones up to this time may have been purged.
    Horizon { millis: u64 },
    /// This replica promised to reject linearizable rounds on the key that have a lower ballot.
    Promise { key: String, ballot: Stamp },
    /// The key's promise was dropped because its partition moved away.
    DropPromise { key: String },
    /// The partition has seen ballots up to this time. Logged only when copied from a peer; otherwise the state derives
    /// the watermark from the other records.
    Watermark { partition: Partition, millis: u64 },
}

#[derive(Debug, thiserror::Error)]
#[error("a record cannot be read: {0}")]
pub struct BadRecord(String);

const JSON: u32 = 1;
const RAW: u32 = 2;
const TOMBSTONE: u32 = 3;
const REMOVE: u32 = 4;
const HORIZON: u32 = 5;
const PROMISE: u32 = 6;
const DROP_PROMISE: u32 = 7;
const WATERMARK: u32 = 8;

/// A record in wire form, not yet validated. Its byte fields share the buffer that it was decoded from.
#[derive(Clone, PartialEq, Message)]
#[prost(skip_debug)]
pub struct RawRecord {
    #[prost(uint32, tag = "1")]
    kind: u32,
    #[prost(bytes = "bytes", tag = "2")]
    key: Bytes,
    #[prost(bytes = "bytes", tag = "3")]
    value: Bytes,
    #[prost(uint64, tag = "4")]
    millis: u64,
    #[prost(uint32, tag = "5")]
    counter: u32,
    #[prost(bytes = "bytes", tag = "6")]
    node: Bytes,
    #[prost(uint64, optional, tag = "7")]
    expires_at: Option<u64>,
    #[prost(fixed64, tag = "8")]
    origin_incarnation: u64,
    #[prost(uint64, tag = "9")]
    origin_seq: u64,
    #[prost(bytes = "bytes", tag = "10")]
    lineage: Bytes,
    #[prost(uint32, tag = "11")]
    partition: u32,
}

impl RawRecord {
    pub fn of_entry(entry: &Entry, origin: Option<Position>) -> Self {
        Self {
            key: Bytes::copy_from_slice(entry.key.as_bytes()),
            origin_incarnation: origin.map_or(0, |origin| origin.incarnation.0),
            origin_seq: origin.map_or(0, |origin| origin.seq),
            ..Self::without_key(entry)
        }
    }

    /// Encodes a row of the table. The key is omitted because the row's key already contains it.
    pub(crate) fn without_key(entry: &Entry) -> Self {
        let (kind, value) = match &entry.value {
            Some(Value::Json(bytes)) => (JSON, bytes.clone()),
            Some(Value::Raw(bytes)) => (RAW, bytes.clone()),
            None => (TOMBSTONE, Bytes::new()),
        };
        let lineage = entry.lineage.as_deref().map_or_else(Bytes::new, |it| lineage::encode(it).into());
        Self { kind, value, expires_at: entry.expires_at, lineage, ..Self::of_stamp(&entry.stamp) }
    }

    fn of_stamp(Stamp { millis, counter, node }: &Stamp) -> Self {
        let node = Bytes::copy_from_slice(node.as_str().as_bytes());
        Self { millis: *millis, counter: *counter, node, ..Self::default() }
    }

    fn stamp(&self) -> Result<Stamp, BadRecord> {
        let node = str::from_utf8(&self.node).map_err(bad)?.parse().map_err(bad)?;
        Ok(Stamp { millis: self.millis, counter: self.counter, node })
    }

    pub(crate) fn to_row(&self) -> Bytes {
        self.encode_to_vec().into()
    }

    pub(crate) fn decode_row(key: &[u8], row: Bytes) -> Result<Entry, BadRecord> {
        Self::decode(row).map_err(bad)?.into_entry_of(checked_key(key)?)
    }

    pub fn append_to(&self, bytes: &mut Vec<u8>) {
        bytes.reserve(self.encoded_len() + 5);
        self.encode_length_delimited(bytes).expect("a Vec grows to fit");
    }

    pub fn take_from(bytes: &mut Bytes) -> Result<Self, BadRecord> {
        Self::decode_length_delimited(bytes).map_err(bad)
    }

    /// The key of a `Store` record, without copying it.
    pub fn stored_key(&self) -> Option<&str> {
        matches!(self.kind, JSON | RAW | TOMBSTONE).then(|| str::from_utf8(&self.key).ok())?
    }

    pub fn origin(&self) -> Option<Position> {
        (self.origin_incarnation != 0)
            .then_some(Position { incarnation: Incarnation(self.origin_incarnation), seq: self.origin_seq })
    }

    pub fn into_entry(self) -> Result<Entry, BadRecord> {
        let key = checked_key(&self.key)?;
        self.into_entry_of(key)
    }

    fn into_entry_of(self, key: String) -> Result<Entry, BadRecord> {
        let (stamp, lineage) = (self.stamp()?, lineage::decode(&self.lineage)?);
        let value = match self.kind {
            JSON => Some(Value::Json(self.value)),
            RAW => Some(Value::Raw(self.value)),
            TOMBSTONE => None,
            other => return Err(bad(format!("its kind, {other}, is unknown here"))),
        };
        Ok(Entry { key, stamp, value, expires_at: self.expires_at, lineage })
    }

    pub fn into_record(self) -> Result<Record, BadRecord> {
        Ok(match self.kind {
            REMOVE => Record::Remove { key: checked_key(&self.key)? },
            HORIZON => Record::Horizon { millis: self.millis },
            PROMISE => Record::Promise { key: checked_key(&self.key)?, ballot: self.stamp()? },
            DROP_PROMISE => Record::DropPromise { key: checked_key(&self.key)? },
            WATERMARK => {
                let partition =
                    Partition::all().nth(self.partition as usize).ok_or_else(|| bad("no such partition"))?;
                Record::Watermark { partition, millis: self.millis }
            }
            _ => Record::Store { origin: self.origin(), entry: self.into_entry()? },
        })
    }
}

impl From<&Record> for RawRecord {
    fn from(record: &Record) -> Self {
        match record {
            Record::Store { entry, origin } => Self::of_entry(entry, *origin),
            Record::Remove { key } => Self { kind: REMOVE, key: key.clone().into(), ..Self::default() },
            Record::Horizon { millis } => Self { kind: HORIZON, millis: *millis, ..Self::default() },
            Record::Promise { key, ballot } => {
                Self { kind: PROMISE, key: key.clone().into(), ..Self::of_stamp(ballot) }
            }
            Record::DropPromise { key } => Self { kind: DROP_PROMISE, key: key.clone().into(), ..Self::default() },
            Record::Watermark { partition, millis } => {
                Self { kind: WATERMARK, partition: partition.index() as u32, millis: *millis, ..Self::default() }
            }
        }
    }
}

fn checked_key(key: &[u8]) -> Result<String, BadRecord> {
    let key = str::from_utf8(key).map_err(bad)?;
    api::check_key(key).map(|()| key.into()).map_err(bad)
}

pub(super) fn bad(cause: impl ToString) -> BadRecord {
    BadRecord(cause.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_from_a_later_version_is_skipped() {
        let stamp = Stamp { millis: 5, counter: 1, node: "a".parse().unwrap() };
        let entry =
            Entry { key: "k".into(), stamp, value: Some(Value::Raw("v".into())), expires_at: Some(9), lineage: None };
        let mut row = RawRecord::without_key(&entry).encode_to_vec();
        // Field 15, a varint, with the value 1.
        row.extend([15 << 3, 1]);
        assert_eq!(RawRecord::decode_row(b"k", row.into()).unwrap(), entry);
    }
}

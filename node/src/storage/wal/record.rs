//! The encoding of a record, shared by the log, snapshots, the table and peer messages.
//!
//! A record is a length-prefixed Protocol Buffers message, so a later version can add optional fields that this version
//! skips.

use bytes::{BufMut, Bytes};
use prost::{
    Message,
    encoding::{WireType, encode_key, encode_varint, encoded_len_varint},
};
use serde::{Deserialize, Serialize};
use understudy_cluster::{Entry, Incarnation, Partition, Stamp, Value, api};

use super::lineage;
use crate::storage::state::ballots::Ceilings;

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
    /// Replaces the ceilings. Only files of format 4 may have this record.
    Ceilings(Ceilings),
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
const CEILINGS: u32 = 9;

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
    #[prost(uint64, tag = "12")]
    inherited: u64,
    #[prost(uint64, tag = "13")]
    unsettled: u64,
}

/// One field of a record that is being written.
#[derive(Clone, Copy)]
enum Field<'a> {
    Absent,
    Number(u64),
    Fixed(u64),
    Bytes(&'a [u8]),
}

impl<'a> Field<'a> {
    fn number(number: u64) -> Self {
        if number == 0 { Self::Absent } else { Self::Number(number) }
    }

    fn bytes(bytes: &'a [u8]) -> Self {
        if bytes.is_empty() { Self::Absent } else { Self::Bytes(bytes) }
    }

    /// With its tag, which takes one byte.
    fn length(self) -> usize {
        match self {
            Self::Absent => 0,
            Self::Number(number) => 1 + encoded_len_varint(number),
            Self::Fixed(_) => 9,
            Self::Bytes(bytes) => 1 + encoded_len_varint(bytes.len() as u64) + bytes.len(),
        }
    }

    fn append(self, tag: u32, to: &mut Vec<u8>) {
        match self {
            Self::Absent => {}
            Self::Number(number) => {
                encode_key(tag, WireType::Varint, to);
                encode_varint(number, to);
            }
            Self::Fixed(number) => {
                encode_key(tag, WireType::SixtyFourBit, to);
                to.put_u64_le(number);
            }
            Self::Bytes(bytes) => {
                encode_key(tag, WireType::LengthDelimited, to);
                encode_varint(bytes.len() as u64, to);
                to.extend_from_slice(bytes);
            }
        }
    }
}

/// Appends the record that stores `entry`. It is written straight from the entry: a `RawRecord` would own copies.
pub fn append_entry(entry: &Entry, origin: Option<Position>, to: &mut Vec<u8>) {
    append_fields(entry, &entry.key, origin, true, to);
}

/// A row of the table is a record without its length, and without the key, which the row's own key contains.
pub(crate) fn row_of(entry: &Entry) -> Bytes {
    let mut row = Vec::new();
    append_fields(entry, "", None, false, &mut row);
    row.into()
}

fn append_fields(entry: &Entry, key: &str, origin: Option<Position>, has_length: bool, to: &mut Vec<u8>) {
    let (kind, value): (_, &[u8]) = match &entry.value {
        Some(Value::Json(bytes)) => (JSON, bytes),
        Some(Value::Raw(bytes)) => (RAW, bytes),
        None => (TOMBSTONE, &[]),
    };
    let lineage = entry.lineage.as_deref().map_or_else(Vec::new, lineage::encode);
    // In the order of their tags.
    let fields = [
        Field::number(kind.into()),
        Field::bytes(key.as_bytes()),
        Field::bytes(value),
        Field::number(entry.stamp.millis),
        Field::number(entry.stamp.counter.into()),
        Field::bytes(entry.stamp.node.as_str().as_bytes()),
        entry.expires_at.map_or(Field::Absent, Field::Number),
        origin.map_or(Field::Absent, |origin| Field::Fixed(origin.incarnation.0)),
        Field::number(origin.map_or(0, |origin| origin.seq)),
        Field::bytes(&lineage),
    ];
    let length: usize = fields.iter().map(|field| field.length()).sum();
    to.reserve(length + if has_length { encoded_len_varint(length as u64) } else { 0 });
    if has_length {
        encode_varint(length as u64, to);
    }
    (1..).zip(fields).for_each(|(tag, field)| field.append(tag, to));
}

impl RawRecord {
    fn of_stamp(Stamp { millis, counter, node }: &Stamp) -> Self {
        let node = Bytes::copy_from_slice(node.as_str().as_bytes());
        Self { millis: *millis, counter: *counter, node, ..Self::default() }
    }

    fn stamp(&self) -> Result<Stamp, BadRecord> {
        let node = str::from_utf8(&self.node).map_err(bad)?.parse().map_err(bad)?;
        Ok(Stamp { millis: self.millis, counter: self.counter, node })
    }

    pub(crate) fn decode_row(key: &[u8], row: Bytes) -> Result<Entry, BadRecord> {
        Self::decode(row).map_err(bad)?.into_entry_of(checked_key(key)?)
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
            CEILINGS => {
                Record::Ceilings(Ceilings { own: self.millis, inherited: self.inherited, unsettled: self.unsettled })
            }
            _ => Record::Store { origin: self.origin(), entry: self.into_entry()? },
        })
    }
}

impl Record {
    pub fn append_to(&self, bytes: &mut Vec<u8>) {
        let of_kind = |kind| RawRecord { kind, ..RawRecord::default() };
        let raw = match self {
            Record::Store { entry, origin } => return append_entry(entry, *origin, bytes),
            Record::Remove { key } => RawRecord { key: key.clone().into(), ..of_kind(REMOVE) },
            Record::Horizon { millis } => RawRecord { millis: *millis, ..of_kind(HORIZON) },
            Record::Promise { key, ballot } => {
                RawRecord { kind: PROMISE, key: key.clone().into(), ..RawRecord::of_stamp(ballot) }
            }
            Record::DropPromise { key } => RawRecord { key: key.clone().into(), ..of_kind(DROP_PROMISE) },
            Record::Watermark { partition, millis } => {
                RawRecord { partition: partition.index() as u32, millis: *millis, ..of_kind(WATERMARK) }
            }
            &Record::Ceilings(Ceilings { own, inherited, unsettled }) => {
                RawRecord { millis: own, inherited, unsettled, ..of_kind(CEILINGS) }
            }
        };
        raw.encode_length_delimited(bytes).expect("a Vec grows to fit");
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
    fn an_entry_is_written_as_prost_would_write_it() {
        let stamp = Stamp { millis: 1 << 40, counter: 0, node: "a".parse().unwrap() };
        let lineage = Some(understudy_cluster::Lineage::after_plain_write(stamp.clone()).into());
        let origin = Some(Position { incarnation: Incarnation(7), seq: 300 });
        for (value, expires_at, lineage, origin) in [
            (None, None, None, None),
            (Some(Value::Raw(Bytes::new())), Some(0), None, Some(Position::WRITE_BACK)),
            (Some(Value::Json("1".repeat(200).into())), Some(9), lineage, origin),
        ] {
            let entry = Entry { key: "k".into(), stamp: stamp.clone(), value, expires_at, lineage };
            let (record, mut bytes) = (Record::Store { entry, origin }, Vec::new());
            record.append_to(&mut bytes);
            let raw = RawRecord::take_from(&mut bytes.clone().into()).unwrap();
            assert_eq!(raw.encode_length_delimited_to_vec(), bytes);
            assert_eq!(raw.into_record().unwrap(), record);
        }
    }

    #[test]
    fn a_field_from_a_later_version_is_skipped() {
        let stamp = Stamp { millis: 5, counter: 1, node: "a".parse().unwrap() };
        let entry =
            Entry { key: "k".into(), stamp, value: Some(Value::Raw("v".into())), expires_at: Some(9), lineage: None };
        let mut row = row_of(&entry).to_vec();
        // Field 15, a varint, with the value 1.
        row.extend([15 << 3, 1]);
        assert_eq!(RawRecord::decode_row(b"k", row.into()).unwrap(), entry);
    }
}

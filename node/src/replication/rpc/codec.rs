//! Messages are MessagePack with named fields, so that a later version can add fields which this one ignores.

use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::DeserializeOwned};
use serde_bytes::ByteBuf;
use understudy_cluster::Entry;

use super::Refusal;
use crate::storage::{
    Position,
    wal::record::{RawRecord, append_entry},
};

/// Enough for an envelope and a small body, so that the buffer seldom grows in steps.
const ENVELOPE_BYTES: usize = 512;

pub fn encode(message: &impl Serialize) -> Bytes {
    let mut bytes = Vec::with_capacity(ENVELOPE_BYTES);
    rmp_serde::encode::write_named(&mut bytes, message).expect("messages are plain data, and a Vec takes any write");
    bytes.into()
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
        self.0.iter().for_each(|(entry, origin)| append_entry(entry, *origin, &mut bytes));
        serializer.serialize_bytes(&bytes)
    }
}

impl<'de> Deserialize<'de> for Entries {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut bytes = Bytes::from(ByteBuf::deserialize(deserializer)?.into_vec());
        let mut entries = Vec::new();
        while !bytes.is_empty() {
            let record = RawRecord::take_from(&mut bytes).map_err(serde::de::Error::custom)?;
            let origin = record.origin();
            entries.push((record.into_entry().map_err(serde::de::Error::custom)?, origin));
        }
        Ok(Self(entries))
    }
}

/// The same as [`Entries`] on the wire, for a sender that has the records already.
pub struct Records(pub Bytes);

impl Serialize for Records {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

/// For `#[serde(with)]` on an `Option<Value>`.
pub(super) mod optional_value {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};
    use serde_bytes::{ByteBuf, Bytes};
    use understudy_cluster::Value;

    #[derive(Serialize, Deserialize)]
    enum Form<B> {
        Json(B),
        Raw(B),
    }

    pub fn serialize<S: Serializer>(value: &Option<Value>, serializer: S) -> Result<S::Ok, S::Error> {
        let form = value.as_ref().map(|value| match value {
            Value::Json(bytes) => Form::Json(Bytes::new(bytes)),
            Value::Raw(bytes) => Form::Raw(Bytes::new(bytes)),
        });
        form.serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Value>, D::Error> {
        Ok(Option::<Form<ByteBuf>>::deserialize(deserializer)?.map(|form| match form {
            Form::Json(bytes) => Value::Json(bytes.into_vec().into()),
            Form::Raw(bytes) => Value::Raw(bytes.into_vec().into()),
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

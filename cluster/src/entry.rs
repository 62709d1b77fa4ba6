//! One version of one key, and the rule that picks between two.

use std::{cmp::Ordering, fmt, sync::Arc};

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{KeyVersion, Lineage, Partition, Stamp};

#[derive(Clone, PartialEq, Eq)]
pub enum Value {
    /// JSON text, kept as it was put so that no number is rounded.
    Json(Bytes),
    Raw(Bytes),
}

impl Value {
    pub fn bytes(&self) -> &Bytes {
        let (Value::Json(bytes) | Value::Raw(bytes)) = self;
        bytes
    }
}

/// Shows the size alone: values must never reach a log.
impl fmt::Debug for Value {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = if matches!(self, Value::Json(_)) { "Json" } else { "Raw" };
        write!(formatter, "{kind}({} bytes)", self.bytes().len())
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub key: String,
    pub stamp: Stamp,
    /// `None` is a tombstone.
    pub value: Option<Value>,
    /// Milliseconds since the Unix epoch.
    pub expires_at: Option<u64>,
    /// Set if a linearizable round wrote the entry. Its stamp is then that round's ballot.
    pub lineage: Option<Arc<Lineage>>,
}

/// All that a store must know of an entry to replace it. Ordered as `Entry::precedence` says.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version {
    pub stamp: Stamp,
    pub is_tombstone: bool,
    /// Before the fingerprint, so that a copy which has lost its lineage never replaces the original.
    pub has_lineage: bool,
    pub fingerprint: u64,
    pub expires_at: Option<u64>,
    pub size: usize,
}

impl Version {
    pub fn dead_since(&self) -> Option<u64> {
        dead_since(&self.stamp, self.is_tombstone, self.expires_at)
    }
}

fn dead_since(stamp: &Stamp, is_tombstone: bool, expires_at: Option<u64>) -> Option<u64> {
    if is_tombstone { Some(stamp.millis) } else { expires_at.map(|expiry| expiry.max(stamp.millis)) }
}

impl Entry {
    pub fn version(&self) -> Version {
        let (stamp, is_tombstone, expires_at) = (self.stamp.clone(), self.value.is_none(), self.expires_at);
        let has_lineage = self.lineage.is_some();
        Version { stamp, is_tombstone, fingerprint: self.fingerprint(), expires_at, size: self.size(), has_lineage }
    }

    pub fn key_version(&self) -> KeyVersion {
        self.lineage.as_ref().map_or_else(|| KeyVersion::of_plain_write(&self.stamp), |lineage| lineage.version)
    }

    /// The tombstone that takes the place of an expired value. Under the same stamp, it wins over the value.
    pub fn into_tombstone(self) -> Self {
        if self.value.is_none() { self } else { Self { value: None, expires_at: None, lineage: None, ..self } }
    }

    pub fn partition(&self) -> Partition {
        Partition::of(&self.key)
    }

    pub fn is_live(&self, now_ms: u64) -> bool {
        self.value.is_some() && self.expires_at.is_none_or(|expiry| now_ms < expiry)
    }

    /// The time from which the entry only hides older ones. `None` for a value that never expires.
    pub fn dead_since(&self) -> Option<u64> {
        dead_since(&self.stamp, self.value.is_none(), self.expires_at)
    }

    /// Bytes of key and value.
    pub fn size(&self) -> usize {
        self.key.len() + self.value.as_ref().map_or(0, |value| value.bytes().len())
    }

    /// A hash of the whole entry. Replicas compare these, so the definition is part of the peer protocol.
    pub fn fingerprint(&self) -> u64 {
        let (kind, value): (u64, &[u8]) = match &self.value {
            None => (0, &[]),
            Some(Value::Json(bytes)) => (1, bytes),
            Some(Value::Raw(bytes)) => (2, bytes),
        };
        let numbers = [self.stamp.millis, self.stamp.counter.into(), self.expires_at.unwrap_or(0), kind];
        let numbers = numbers.map(u64::to_le_bytes);
        let plain = [self.key.as_bytes(), self.stamp.node.as_str().as_bytes(), numbers.as_flattened(), value]
            .into_iter()
            .fold(0, |seed, part| xxh3_64_with_seed(part, seed));
        self.lineage.as_ref().map_or(plain, |lineage| lineage.hash(plain))
    }

    /// Last writer wins. Entries from outside can share a stamp and differ, so content breaks that tie, a tombstone
    /// first: otherwise the order of delivery would decide, and replicas would never agree.
    pub fn precedence(&self, other: &Entry) -> Ordering {
        self.stamp.cmp(&other.stamp).then_with(|| self.precedence_over(&other.version()))
    }

    pub fn precedence_over(&self, other: &Version) -> Ordering {
        self.stamp.cmp(&other.stamp).then_with(|| self.version().cmp(other))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(value: Option<&'static str>) -> Entry {
        let stamp = Stamp { millis: 7, counter: 0, node: "a".parse().unwrap() };
        Entry {
            key: "k".into(),
            stamp,
            value: value.map(|text| Value::Json(text.into())),
            expires_at: None,
            lineage: None,
        }
    }

    #[test]
    fn equal_stamps_are_ordered_by_content_with_the_tombstone_on_top() {
        let (one, two) = (entry(Some("1")), entry(Some("2")));
        assert_eq!(one.precedence(&one), Ordering::Equal);
        assert_ne!(one.precedence(&two), Ordering::Equal);
        assert_eq!(one.precedence(&two), two.precedence(&one).reverse());
        assert!(entry(None).precedence(&one).is_gt() && entry(None).precedence(&two).is_gt());
    }

    #[test]
    fn debug_output_hides_the_value() {
        assert!(!format!("{:?}", entry(Some("\"secret\""))).contains("secret"));
    }
}

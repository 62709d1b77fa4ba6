//! The cache's representation of an entry: a single allocation that starts with the fields needed to resolve a write.
//!
//! CPU cache misses dominate the cost of a write, and this layout minimizes them. The format is never persisted or sent
//! to a peer.

use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use understudy_cluster::{Entry, Stamp, Value, Version};

use crate::storage::wal::lineage;

/// `key length u16, node length u8, kind u8, counter u32, millis u64, fingerprint u64, has expiry u8, expiry u64,
/// lineage length u16`. The key, the node, the lineage and the value follow.
const HEADER_BYTES: usize = 35;
const KIND_AT: usize = 3;
/// Reads copy a shorter value instead of sharing the allocation, so that a write can overwrite it in place.
const SHARE_FROM_BYTES: usize = 4096;

const ABSENT: u8 = 0;
const TOMBSTONE: u8 = 1;
const JSON: u8 = 2;
const RAW: u8 = 3;

#[derive(Clone)]
pub(crate) struct Packed(Arc<[u8]>);

struct Fields<'a> {
    kind: u8,
    stamp: Stamp,
    fingerprint: u64,
    expires_at: Option<u64>,
    lineage: &'a [u8],
    value: &'a [u8],
}

/// Appends `key` to `to` with its entry and fingerprint, or marked as absent if `held` is `None`.
pub(crate) fn pack(key: &str, held: Option<(&Entry, u64)>, to: &mut Vec<u8>) {
    to.put_u16_le(key.len() as u16);
    let Some((Entry { stamp, value, expires_at, lineage, .. }, fingerprint)) = held else {
        to.put_bytes(ABSENT, HEADER_BYTES - 2);
        return to.put_slice(key.as_bytes());
    };
    let (kind, value): (_, &[u8]) = match value {
        None => (TOMBSTONE, &[]),
        Some(Value::Json(bytes)) => (JSON, bytes),
        Some(Value::Raw(bytes)) => (RAW, bytes),
    };
    to.put_slice(&[stamp.node.as_str().len() as u8, kind]);
    to.put_u32_le(stamp.counter);
    to.put_u64_le(stamp.millis);
    to.put_u64_le(fingerprint);
    to.put_u8(expires_at.is_some().into());
    to.put_u64_le(expires_at.unwrap_or(0));
    let lineage = lineage.as_deref().map_or_else(Vec::new, lineage::encode);
    to.put_u16_le(lineage.len() as u16);
    [key.as_bytes(), stamp.node.as_str().as_bytes(), &lineage, value].into_iter().for_each(|part| to.put_slice(part));
}

impl Packed {
    pub fn new(packed: &[u8]) -> Self {
        Self(packed.into())
    }

    pub fn replace(&mut self, packed: &[u8]) {
        match Arc::get_mut(&mut self.0).filter(|place| place.len() == packed.len()) {
            Some(place) => place.copy_from_slice(packed),
            None => *self = Self::new(packed),
        }
    }

    pub fn bytes(&self) -> usize {
        self.0.len()
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn key(&self) -> &[u8] {
        &self.0[HEADER_BYTES..][..(&self.0[..]).get_u16_le().into()]
    }

    pub fn is_absent(&self) -> bool {
        self.0[KIND_AT] == ABSENT
    }

    fn fields(&self) -> Option<Fields<'_>> {
        let mut header = &self.0[2..];
        let (node_bytes, kind) = (header.get_u8(), header.get_u8());
        if kind == ABSENT {
            return None;
        }
        let (counter, millis, fingerprint) = (header.get_u32_le(), header.get_u64_le(), header.get_u64_le());
        let expires_at = (header.get_u8() == 1).then_some(header.get_u64_le());
        let lineage_bytes = header.get_u16_le();
        let (node, rest) = header[self.key().len()..].split_at(node_bytes.into());
        let (lineage, value) = rest.split_at(lineage_bytes.into());
        let node = str::from_utf8(node).ok().and_then(|node| node.parse().ok()).expect("it was packed from an id");
        Some(Fields { kind, stamp: Stamp { millis, counter, node }, fingerprint, expires_at, lineage, value })
    }

    pub fn version(&self) -> Option<Version> {
        let Fields { kind, stamp, fingerprint, expires_at, lineage, value } = self.fields()?;
        let size = self.key().len() + value.len();
        Some(Version {
            stamp,
            is_tombstone: kind == TOMBSTONE,
            fingerprint,
            expires_at,
            size,
            has_lineage: !lineage.is_empty(),
        })
    }

    pub fn entry(&self) -> Option<Entry> {
        let Fields { kind, stamp, expires_at, lineage, value, .. } = self.fields()?;
        let bytes = match value.len() {
            ..SHARE_FROM_BYTES => Bytes::copy_from_slice(value),
            length => Bytes::from_owner(self.0.clone()).slice(self.0.len() - length..),
        };
        let value = match kind {
            JSON => Some(Value::Json(bytes)),
            RAW => Some(Value::Raw(bytes)),
            _ => None,
        };
        let key = str::from_utf8(self.key()).expect("it was packed from text").into();
        let lineage = lineage::decode(lineage).expect("it was packed from a lineage");
        Some(Entry { key, stamp, value, expires_at, lineage })
    }
}

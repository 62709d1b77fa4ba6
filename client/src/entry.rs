//! A key with its stamp, for programs that copy data between clusters.

use understudy_cluster::Entry as Stored;

use crate::{Stamp, Value};

/// A key as [`Client::entries`](crate::Client::entries) lists it. A copy keeps its stamp, but not the version that a
/// linearizable write gave it; `kvctl backup` keeps both.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub key: String,
    pub stamp: Stamp,
    /// `None` is a tombstone.
    pub value: Option<Value>,
    /// Milliseconds since the Unix epoch.
    pub expires_at: Option<u64>,
}

impl Entry {
    pub fn is_live(&self, now_ms: u64) -> bool {
        self.stored().is_live(now_ms)
    }

    /// Bytes of key and value.
    pub fn size(&self) -> usize {
        self.stored().size()
    }

    fn stored(&self) -> Stored {
        self.clone().into_stored()
    }

    pub(crate) fn into_stored(self) -> Stored {
        let Self { key, stamp, value, expires_at } = self;
        Stored { key, stamp, value, expires_at, lineage: None }
    }

    pub(crate) fn from_stored(Stored { key, stamp, value, expires_at, .. }: Stored) -> Self {
        Self { key, stamp, value, expires_at }
    }
}

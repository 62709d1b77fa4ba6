//! A watcher's position, which the client receives as the `id` of its events.
//!
//! A cursor contains times rather than positions in one node's log, so any member can resume the watch. Its stable time
//! is valid only within an **era**. The cluster starts a new era when a stable time that it reported turns out to be
//! wrong, because a member lost writes or stored entries with older stamps. Watchers then start over.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use prost::Message;
use understudy_cluster::{
    ClusterId,
    api::{ApiError, code},
};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Filter;
use crate::replication::rpc::messages::WatchProgress;

/// Several times the longest cursor that this version issues, so that a later version can add fields.
const MAX_TEXT_BYTES: usize = 512;

/// Encoded as a Protocol Buffers message followed by its CRC-32, in base64.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Cursor {
    #[prost(fixed32, tag = "1")]
    cluster: u32,
    #[prost(fixed32, tag = "2")]
    filter: u32,
    #[prost(uint64, tag = "3")]
    pub(super) era: u64,
    /// The watcher has every entry that is stamped up to this stable time, or a newer one of its key.
    #[prost(uint64, tag = "4")]
    pub(super) stable_ms: u64,
    /// The watcher has been sent every expiry up to this time.
    #[prost(uint64, tag = "5")]
    pub(super) expired_ms: u64,
    /// The sources' GC horizon, if that was later than `stable_ms` or `expired_ms`, and otherwise 0. The watcher has
    /// missed no delete that was purged up to this horizon.
    #[prost(uint64, tag = "6")]
    horizon: u64,
    /// The initial scan is unfinished, so the watcher has only some of the existing values.
    #[prost(bool, tag = "7")]
    pub(super) is_partial: bool,
}

impl Cursor {
    pub(super) fn new(cluster: ClusterId, filter: &Filter) -> Self {
        let hash = |text: &str, seed| xxh3_64_with_seed(text.as_bytes(), seed) as u32;
        Self {
            cluster: hash(&cluster.to_string(), 0),
            filter: hash(&filter.prefix, filter.is_whole_key.into()),
            ..Self::default()
        }
    }

    pub(super) fn parse(text: &str, cluster: ClusterId, filter: &Filter) -> Result<Self, ApiError> {
        let decode = |bytes: Vec<u8>| {
            let (message, checksum) = bytes.split_last_chunk()?;
            Self::decode(message)
                .ok()
                .filter(|_| !message.is_empty() && crc32fast::hash(message) == u32::from_le_bytes(*checksum))
        };
        let bytes = (text.len() <= MAX_TEXT_BYTES).then(|| BASE64_URL_SAFE_NO_PAD.decode(text).ok()).flatten();
        let expected = Self::new(cluster, filter);
        let problem = match bytes.and_then(decode) {
            None => "is not the id of an event",
            Some(cursor) if cursor.cluster != expected.cluster => "is from another cluster",
            Some(cursor) if cursor.filter != expected.filter => "is from a watch of another prefix or key",
            Some(cursor) => return Ok(cursor),
        };
        Err(ApiError::new(code::INVALID_CURSOR, format!("Last-Event-ID {problem}; leave it out to start over")))
    }

    pub fn to_text(self) -> String {
        let mut bytes = self.encode_to_vec();
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        BASE64_URL_SAFE_NO_PAD.encode(bytes)
    }

    /// Resets the cursor for a watcher that has no data, or has been told to discard it.
    pub(super) fn start_over(&mut self, era: u64, sources: impl Iterator<Item = WatchProgress> + Clone) {
        (self.era, self.stable_ms, self.horizon) = (era, 0, 0);
        self.advance(sources);
        self.is_partial = true;
    }

    /// Advances to the progress of the slowest source. The watcher must have every change that the sources delivered up
    /// to that progress.
    pub(super) fn advance(&mut self, sources: impl Iterator<Item = WatchProgress> + Clone) {
        let least = |field: &dyn Fn(WatchProgress) -> u64| sources.clone().map(field).min().unwrap_or(0);
        let stable_ms = self.stable_ms.max(least(&|it| if it.era == self.era { it.stable_ms } else { 0 }));
        let horizon = self.horizon.max(least(&|it| it.horizon));
        (self.stable_ms, self.expired_ms, self.is_partial) = (stable_ms, least(&|it| it.expired_ms), false);
        self.horizon = if horizon > self.missed_nothing_through() { horizon } else { 0 };
    }

    fn missed_nothing_through(&self) -> u64 {
        self.stable_ms.min(self.expired_ms)
    }

    /// The reason why the watcher cannot resume from a source whose progress is `now`, if a scan could miss a change.
    /// That includes an expiry more than `grace_ms` ago: the value may have become a tombstone with its old stamp,
    /// which the scan would take for unchanged.
    pub(super) fn why_too_old(&self, now: &WatchProgress, grace_ms: u64) -> Option<&'static str> {
        // Every member contributes to an era's stable time, so a source that is still in an earlier era than such a
        // cursor has lost state.
        if now.era > self.era || (now.era < self.era && self.stable_ms > 0) {
            return Some(NEW_ERA);
        }
        let may_miss_a_purge = now.horizon > self.horizon.max(self.missed_nothing_through());
        let may_miss_an_expiry = now.expired_ms > self.expired_ms.saturating_add(grace_ms);
        (may_miss_a_purge || may_miss_an_expiry).then_some("the cursor is older than the deletions that are kept")
    }
}

pub(super) const NEW_ERA: &str = "a member has lost writes, or entries with old stamps were stored";

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_text_is_short_and_is_refused_if_any_character_changes() {
        let (cluster, filter) = (ClusterId(7), Filter { prefix: "a/".into(), is_whole_key: false });
        let cursor =
            Cursor { stable_ms: 1_800_000_000_000, expired_ms: 1_800_000_005_000, ..Cursor::new(cluster, &filter) };
        let text = cursor.to_text();
        assert_eq!((text.len(), Cursor::parse(&text, cluster, &filter).unwrap()), (38, cursor));
        for place in 0..text.len() {
            let mut changed = text.clone();
            changed.replace_range(place..=place, if text[place..].starts_with('A') { "Q" } else { "A" });
            assert!(
                Cursor::parse(&changed, cluster, &filter).is_err()
                    && Cursor::parse(&text[..place], cluster, &filter).is_err()
            );
        }
    }
}

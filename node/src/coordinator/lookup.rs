//! Looks keys up in this node's own copy, for itself or for a peer, and says which partitions that copy covers.

use understudy_cluster::{
    Entry,
    api::{ApiError, MAX_BODY_BYTES, code},
};

use super::{Coordinator, LocalRpc, coalescer::Batched, routing::Purpose};
use crate::{
    replication::{
        Phase,
        rpc::{
            BATCH_BYTES, Refusal,
            messages::{Coverage, Found, Read},
        },
    },
    storage::{self, INLINE_KEYS},
};

impl LocalRpc for Read {
    async fn run(self, coordinator: &Coordinator) -> Result<Found, Refusal> {
        let store = &coordinator.replica.store;
        let lookup = async {
            match self.keys.len() <= INLINE_KEYS && self.keys.iter().all(|key| store.is_at_hand(key)) {
                true => self.look_up(|key| store.get(key)),
                false => store.blocking(move |shared| self.look_up(|key| shared.state.get(key))).await,
            }
        };
        let ((entries, answered), coverage) = coordinator.with_coverage(lookup).await?;
        Ok(Found { entries: entries.into_iter().collect(), answered, coverage })
    }
}

impl Read {
    fn look_up(&self, get: impl Fn(&str) -> storage::Result<Option<Entry>>) -> storage::Result<(Vec<Entry>, usize)> {
        let (mut entries, mut bytes) = (Vec::new(), 0);
        for (index, key) in self.keys.iter().enumerate() {
            if self.enough_bytes.is_some_and(|enough| bytes > enough) {
                return Ok((entries, index));
            }
            let entry = get(key)?;
            bytes += entry.as_ref().map_or(0, Entry::size);
            if bytes > MAX_BODY_BYTES {
                return Ok((entries, index));
            }
            entries.extend(entry);
        }
        Ok((entries, self.keys.len()))
    }
}

impl Found {
    /// Pairs each of the keys that were asked for with its entry. The error is for a key that did not fit the answer.
    pub fn into_results<'a>(
        self,
        keys: impl Iterator<Item = &'a String>,
    ) -> impl Iterator<Item = Result<Option<Entry>, ApiError>> {
        let mut entries = self.entries.without_origins().peekable();
        keys.enumerate().map(move |(index, key)| match index < self.answered {
            true => Ok(entries.next_if(|entry| entry.key == *key)),
            false => Err(too_much()),
        })
    }
}

impl Batched for Read {
    type Item = String;
    /// What the key would have got alone, or `None` if the values before it filled the answer.
    type Share = Option<Found>;
    const MAX_ITEMS: usize = INLINE_KEYS;

    fn join(keys: Vec<String>) -> Self {
        Self { keys, enough_bytes: Some(BATCH_BYTES) }
    }

    fn split(&self, found: Found) -> impl Iterator<Item = Option<Found>> {
        let coverage = found.coverage;
        let alone = move |entry: Option<Entry>| Found { entries: entry.into_iter().collect(), answered: 1, coverage };
        found.into_results(self.keys.iter()).map(move |result| result.ok().map(alone))
    }
}

impl Coordinator {
    /// Runs a read of this node's copy, and says what that copy can be trusted with.
    pub(super) async fn with_coverage<T>(
        &self,
        read: impl Future<Output = storage::Result<T>>,
    ) -> Result<(T, Coverage), Refusal> {
        let before = self.replica.state.member_view()?;
        // The volume may be an old copy that was put back, which only the peers can tell.
        if before.status.phase == Phase::Verifying {
            return Err(Refusal("it has just started, and has yet to hear from its peers".into()));
        }
        let found = read.await?;
        let after = self.replica.state.member_view()?;
        let served = self.served(&before, Purpose::Read) & self.served(&after, Purpose::Read);
        Ok((found, Coverage { served, complete: before.status.complete & after.status.complete }))
    }
}

pub fn too_much() -> ApiError {
    ApiError::new(
        code::TOO_LARGE,
        "the values in the answer to one batch are limited to 32 MiB, or less under a memory limit; ask again for this one",
    )
}

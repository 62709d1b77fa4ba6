//! Looks keys up in this node's own copy, for itself or for a peer, and says which partitions that copy covers.

use std::collections::BTreeSet;

use understudy_cluster::{
    Entry,
    api::{ApiError, MAX_BODY_BYTES, code},
};

use super::{Coordinator, LocalRpc, routing::Purpose};
use crate::{
    replication::{
        Phase,
        rpc::{
            Refusal,
            messages::{Coverage, Found, Read},
        },
    },
    storage::{self, INLINE_KEYS, Shared, state::State},
};

impl LocalRpc for Read {
    async fn run(self, coordinator: &Coordinator) -> Result<Found, Refusal> {
        let (store, for_quorum) = (&coordinator.replica.store, self.for_quorum);
        let is_quick = self.keys.len() <= INLINE_KEYS && self.keys.iter().all(|key| store.is_at_hand(key));
        let look_up = move |shared: &Shared| {
            let began_at = for_quorum.then(|| shared.state.summary().applied);
            let (entries, answered) = self.look_up(|key| shared.state.get(key))?;
            let contested = began_at.map(|seq| contested(&shared.state, &entries, seq)).transpose()?;
            Ok((entries, answered, contested.unwrap_or_default()))
        };
        let lookup = async {
            let (entries, answered, (contested, ended_at)) = store.run_lookups(is_quick, look_up).await?;
            store.sync_through(ended_at).await?;
            Ok((entries, answered, contested))
        };
        let ((entries, answered, contested), coverage) = coordinator.with_coverage(lookup).await?;
        Ok(Found { entries: entries.into_iter().collect(), answered, contested, coverage })
    }
}

/// The keys of those `entries` that were not the highest thing known of their key at one instant, and the log record
/// of that instant. The entries were read after the record `began_at`.
fn contested(state: &State, entries: &[Entry], began_at: u64) -> storage::Result<(BTreeSet<String>, u64)> {
    let (mut contested, ended_at): (BTreeSet<_>, _) = {
        let summary = state.summary();
        let promised = entries.iter().filter(|entry| summary.ballots.contests(&entry.key, &entry.stamp));
        (promised.map(|entry| entry.key.clone()).collect(), summary.applied)
    };
    for entry in entries.iter().filter(|_| ended_at != began_at) {
        if state.version(&entry.key)?.is_none_or(|now| now.stamp != entry.stamp) {
            contested.insert(entry.key.clone());
        }
    }
    Ok((contested, ended_at))
}

impl Read {
    fn look_up(&self, get: impl Fn(&str) -> storage::Result<Option<Entry>>) -> storage::Result<(Vec<Entry>, usize)> {
        let (mut entries, mut bytes) = (Vec::with_capacity(self.keys.len()), 0);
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
        keys: impl Iterator<Item = &'a str>,
    ) -> impl Iterator<Item = Result<Option<Entry>, ApiError>> {
        let mut entries = self.entries.without_origins().peekable();
        keys.enumerate().map(move |(index, key)| match index < self.answered {
            true => Ok(entries.next_if(|entry| entry.key == key)),
            false => Err(too_much()),
        })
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

//! This node as a source: delivers the changes that its writer stores, and announces values that expire.
//!
//! One task drains the store's feed into the inboxes of local watches and of peers' links. A second task periodically
//! finds the values that have expired, publishes them to the same feed, and records the progress that lets watchers'
//! cursors advance.

use std::{sync::Arc, time::Duration};

use tokio::time::sleep;
use understudy_cluster::{Entry, PartitionSet};

use super::Watches;
use crate::{
    operation::Decision,
    replication::rpc::messages::{KeyChange, WatchProgress},
    storage::{
        self, Shared, Store,
        feed::{Expiries, Update, is_expired},
    },
};

const EXPIRE_EVERY: Duration = Duration::from_millis(400);
/// If the clock steps back further than this, values announced as expired would be readable again for too long, so this
/// node ends the watches that it feeds.
const MAX_CLOCK_STEP_BACK_MS: u64 = 2_000;
const ROWS_PER_STEP: usize = 4096;
/// Kept small because writes wait while the writer rechecks these keys.
const EXPIRIES_PER_STEP: usize = 256;

/// Makes the writer publish the changes under a prefix to the feed, until this value is dropped.
pub(super) struct Interest {
    store: Arc<Store>,
    pub prefix: String,
}

impl Drop for Interest {
    fn drop(&mut self) {
        self.store.feed().unwant(&self.prefix);
    }
}

impl From<Update> for KeyChange {
    fn from(Update { seq, entry, has_expired, unchanged_since }: Update) -> Self {
        let (version, Entry { key, stamp, value, expires_at, .. }) = (entry.key_version(), entry);
        let content = Decision { stamp, version, value: value.filter(|_| !has_expired), expires_at };
        Self { key, content, has_expired, seq, unchanged_since }
    }
}

impl Watches {
    pub(super) fn take_interest(&self, prefix: &str) -> Interest {
        self.replica.store.feed().want(prefix, self.replica.cluster_time_ms());
        Interest { store: self.replica.store.clone(), prefix: prefix.into() }
    }

    /// A barrier through the writer. Changes up to the returned progress are already queued in the feed; later ones
    /// will be, for every prefix registered before this call.
    pub(super) async fn pass_the_writer(&self) -> storage::Result<WatchProgress> {
        let progress = self.progress_at(0, self.replica.store.feed().expiries().announced);
        self.replica.store.in_log_order(move |_, seq| Ok(WatchProgress { seq, ..progress })).await
    }

    pub(super) fn progress_at(&self, seq: u64, expired_ms: u64) -> WatchProgress {
        let (stable, horizon) = (self.replica.state.stable.now(), self.replica.store.summary().horizon);
        WatchProgress { seq, era: stable.era, stable_ms: stable.millis, expired_ms, horizon }
    }

    pub(super) async fn hand_on_changes(&self) {
        let store = &self.replica.store;
        loop {
            store.feed().filled.notified().await;
            let progress = self.progress_in_feed.lock().take();
            // Never deliver a change that a crash could undo. The sync below waits only if the log is synced at
            // intervals.
            let updates = store.feed().take();
            let last = updates.iter().flatten().last().map_or(0, |update| update.seq.min(store.head()));
            let (Some(updates), Ok(())) = (updates, store.sync_through(last).await) else {
                self.end_all_that_it_feeds();
                continue;
            };
            let changes: Vec<_> = updates.into_iter().map(|update| self.memory.hold(update.into())).collect();
            self.local.deliver(&changes);
            self.served_links.lock().values().for_each(|link| link.deliver(&changes));
            progress.into_iter().for_each(|progress| self.local.set_progress(progress));
        }
    }

    fn end_all_that_it_feeds(&self) {
        self.local.end_unless_within(PartitionSet::NONE);
        self.served_links.lock().clear();
    }

    pub(super) async fn announce_expiries(&self) {
        loop {
            self.rest_until_in_use().await;
            sleep(EXPIRE_EVERY).await;
            match self.announce_those_due().await {
                Ok(progress) => {
                    *self.progress_in_feed.lock() = Some(progress);
                    self.replica.store.feed().filled.notify_one();
                }
                Err(error) => tracing::debug!(%error, "announcing expiries waits"),
            }
        }
    }

    async fn announce_those_due(&self) -> storage::Result<WatchProgress> {
        let (store, now_ms) = (&self.replica.store, self.replica.cluster_time_ms());
        let before = store.feed().expiries();
        if now_ms.saturating_add(MAX_CLOCK_STEP_BACK_MS) < before.due {
            // When the watchers resume, they are sent the values that are live again.
            self.end_all_that_it_feeds();
            store.feed().set_expiries(Expiries { due: now_ms, announced: now_ms });
            return self.pass_the_writer().await;
        }
        let due = now_ms.max(before.due);
        store.feed().set_expiries(Expiries { due, ..before });
        let mut after = Some((before.announced.saturating_add(1), String::new()));
        while let Some(from) = after {
            let expired;
            (expired, after) = store.blocking(move |shared| find_expired(shared, &from, due)).await?;
            if !expired.is_empty() {
                store.in_log_order(move |shared, head| announce(shared, expired, head)).await?;
            }
        }
        store.feed().set_expiries(Expiries { due, announced: due });
        self.pass_the_writer().await
    }
}

/// A row of the index of dead entries: the time at which the entry died, and its key.
type DeadRow = (u64, String);
/// An expired entry with its value stripped, and the fingerprint of the original entry.
type Expired = (Entry, u64);

/// Finds one step's worth of expired values. Also returns the index row to resume after, unless the search is done.
fn find_expired(shared: &Shared, after: &DeadRow, due_ms: u64) -> storage::Result<(Vec<Expired>, Option<DeadRow>)> {
    let mut expired = Vec::new();
    for (_, key) in shared.feed.take_early_expiries(due_ms) {
        expired.extend(if_expired(shared, &key, due_ms)?);
    }
    for (count, row) in (1..).zip(shared.state.view_of_dead(due_ms).dead(Some(after), due_ms)) {
        let (since, key) = row?;
        expired.extend(if_expired(shared, &key, due_ms)?);
        if count == ROWS_PER_STEP || expired.len() >= EXPIRIES_PER_STEP {
            return Ok((expired, Some((since, key))));
        }
    }
    Ok((expired, None))
}

fn if_expired(shared: &Shared, key: &str, due_ms: u64) -> storage::Result<Option<Expired>> {
    let entry = shared.feed.wants(key).then(|| shared.state.get(key)).transpose()?.flatten();
    Ok(entry.filter(|it| is_expired(it, due_ms)).map(|entry| {
        let fingerprint = entry.fingerprint();
        (Entry { value: None, ..entry }, fingerprint)
    }))
}

/// Publishes the expiries of the entries that are still current. Must run on the writer, or an expiry could be
/// delivered after the write that replaced the value.
fn announce(shared: &Shared, expired: Vec<Expired>, head: u64) -> storage::Result<()> {
    let mut updates = Vec::new();
    for (entry, fingerprint) in expired {
        if shared.state.version(&entry.key)?.is_some_and(|held| held.fingerprint == fingerprint) {
            // Use `head + 1` so that no watch skips this update: a scan at `head` may have seen the value still live.
            updates.push(Update { seq: head + 1, entry, has_expired: true, unchanged_since: None });
        }
    }
    shared.feed.publish(updates);
    Ok(())
}

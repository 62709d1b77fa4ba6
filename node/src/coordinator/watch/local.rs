//! This node as a source: hands on what its writer stores, and announces the values that expire.

use std::{sync::Arc, time::Duration};

use tokio::time::sleep;
use understudy_cluster::{Entry, PartitionSet};

use super::Watches;
use crate::{
    replication::rpc::messages::{Decision, KeyChange, WatchProgress},
    storage::{
        self, Shared, Store,
        feed::{Expiries, Update, is_expired},
    },
};

const EXPIRE_EVERY: Duration = Duration::from_millis(400);
/// If the clock goes back further, values that were announced as expired are there again for too long.
const MAX_CLOCK_STEP_BACK_MS: u64 = 2_000;
const ROWS_PER_STEP: usize = 4096;
/// Writes wait while these are looked up.
const EXPIRIES_PER_STEP: usize = 256;

/// Has the writer hand on the changes under a prefix, until it is dropped.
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
        let content = Decision { stamp, version, value: value.filter(|_| !has_expired), expires_at, lineage: None };
        Self { key, content, has_expired, seq, unchanged_since }
    }
}

impl Watches {
    pub(super) fn take_interest(&self, prefix: &str) -> Interest {
        self.replica.store.feed().want(prefix, self.replica.clock.now_ms());
        Interest { store: self.replica.store.clone(), prefix: prefix.into() }
    }

    /// Every change up to the result is in the feed, and so will every later one be that is wanted by now.
    pub(super) async fn pass_the_writer(&self) -> storage::Result<WatchProgress> {
        let progress = self.progress_at(0, self.replica.store.feed().expiries().announced);
        self.replica.store.in_log_order(move |_, seq| Ok(WatchProgress { seq, ..progress })).await
    }

    pub(super) fn progress_at(&self, seq: u64, expired_ms: u64) -> WatchProgress {
        let (stable, horizon) = (self.replica.state.stable_time(), self.replica.store.summary().horizon);
        WatchProgress { seq, era: stable.era, stable_ms: stable.millis, expired_ms, horizon }
    }

    pub(super) async fn hand_on_changes(&self) {
        let store = &self.replica.store;
        loop {
            store.feed().filled.notified().await;
            let progress = self.progress_in_feed.lock().take();
            // A change that a crash could undo is not shown. Unless syncs are put off, it is on disk by now.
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
        let (store, now_ms) = (&self.replica.store, self.replica.clock.now_ms());
        let before = store.feed().expiries();
        if now_ms.saturating_add(MAX_CLOCK_STEP_BACK_MS) < before.due {
            // A watcher that resumes is sent those values again.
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

/// A row of the index of dead entries: since when, and the key.
type DeadRow = (u64, String);
/// An entry without its value, and the fingerprint that it has with it.
type Expired = (Entry, u64);

/// The row is where to go on.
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

/// In log order, or the expiry of a value could follow the write that has replaced it.
fn announce(shared: &Shared, expired: Vec<Expired>, head: u64) -> storage::Result<()> {
    let mut updates = Vec::new();
    for (entry, fingerprint) in expired {
        if shared.state.version(&entry.key)?.is_some_and(|held| held.fingerprint == fingerprint) {
            // A scan of the state at `head` may have come before the value fell due.
            updates.push(Update { seq: head + 1, entry, has_expired: true, unchanged_since: None });
        }
    }
    shared.feed.publish(updates);
    Ok(())
}

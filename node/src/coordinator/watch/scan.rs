//! Scans this node's state for the entries that a watcher lacks, one page at a time.
//!
//! A new watcher needs every live value. A resuming watcher needs the entries stamped after its cursor's stable time,
//! including tombstones, and the values that have expired since. Indexes name those keys, so a resume costs in
//! proportion to what has changed. All keys are read only if so much has changed that the indexes do not reach back.

use std::collections::BTreeSet;

use understudy_cluster::Entry;

use super::Watches;
use crate::{
    replication::rpc::{
        Refusal,
        messages::{KeyChange, WatchScan, WatchScanned},
    },
    storage::{
        self, Shared, StateView,
        feed::{Update, is_expired},
    },
};

/// Small, because every watcher that is catching up keeps a page in memory. A page may exceed this by one entry.
const PAGE_BYTES: usize = 128 << 10;
const ROW_OVERHEAD_BYTES: usize = 128;
const MAX_SCANNED_BYTES: usize = 2 << 20;
const MAX_CHANGED_KEYS: usize = 1024;
/// Every page of a resume reads these again, so with more of them a scan is cheaper.
const MAX_DEAD_ROWS: usize = 32_768;

impl Watches {
    pub(in crate::coordinator) async fn answer_scan(&self, scan: WatchScan) -> Result<WatchScanned, Refusal> {
        let (store, partitions) = (&self.replica.store, scan.partitions);
        self.check_sourced(partitions)?;
        if scan.resumes_a_prefix() {
            self.index_newest_keys();
        }
        let read = store.blocking(move |shared| {
            let view = shared.state.view();
            // Read the expiry time after taking the view, so that the page reflects every expiry announced before then.
            let (seq, expiries) = (view.summary.applied, shared.feed.expiries());
            Ok((scan.page(shared, view, expiries.due)?, seq, expiries.due))
        });
        let ((changes, paused_at), seq, due_ms) = read.await?;
        store.sync_through(seq).await?;
        self.check_sourced(partitions)?;
        Ok(WatchScanned { changes, paused_at, progress: self.progress_at(seq, due_ms) })
    }

    fn index_newest_keys(&self) {
        let store = self.replica.store.clone();
        if !store.newest_keys().start() {
            return;
        }
        self.replica.spawn(async move {
            let mut after = None::<String>;
            loop {
                let from = after.clone();
                let step = store.blocking(move |shared| {
                    shared.scan_in_background(from.as_deref(), |row| {
                        shared.state.newest.add(row.key()?, row.version()?.stamp.millis);
                        Ok(false)
                    })
                });
                match step.await {
                    Ok(None) => return store.newest_keys().note_filled(),
                    Ok(paused_at) => after = paused_at,
                    Err(error) => return tracing::warn!(%error, "resuming watchers will need a scan each"),
                }
            }
        });
    }
}

impl WatchScan {
    fn resumes_a_prefix(&self) -> bool {
        !self.all_values && !self.filter.is_whole_key
    }

    /// The first `MAX_CHANGED_KEYS` of the keys that may have changed, unless only a scan can tell.
    fn changed_keys(
        &self,
        shared: &Shared,
        view: &StateView,
        due_ms: u64,
    ) -> storage::Result<Option<BTreeSet<String>>> {
        let Some((stable_ms, expired_ms)) = self.changed_since.filter(|_| self.resumes_a_prefix()) else {
            return Ok(None);
        };
        let mut keys = BTreeSet::<String>::new();
        let mut add = |key: &str| {
            let has_room = keys.len() < MAX_CHANGED_KEYS || keys.last().is_some_and(|last| key < last.as_str());
            if has_room && key.starts_with(&self.filter.prefix) && Some(key) > self.after.as_deref() {
                keys.insert(key.into());
                if keys.len() > MAX_CHANGED_KEYS {
                    keys.pop_last();
                }
            }
        };
        if !shared.state.newest.visit_after(stable_ms, &mut add) {
            return Ok(None);
        }
        // A value that expires before the time of its stamp is listed under that time, which may be up to the stable time.
        let (from, until_ms) = ((due_ms.min(expired_ms), String::new()), due_ms.max(expired_ms).max(stable_ms));
        for (count, row) in view.clone().dead(Some(&from), until_ms).enumerate() {
            if count == MAX_DEAD_ROWS {
                return Ok(None);
            }
            add(&row?.1);
        }
        tracing::debug!(event = "resumed_by_index", keys = keys.len(), "found a watcher's changes without a scan");
        Ok(Some(keys))
    }

    fn page(&self, shared: &Shared, view: StateView, due_ms: u64) -> storage::Result<(Vec<KeyChange>, Option<String>)> {
        let (seq, mut changes, mut bytes, mut scanned_bytes) = (view.summary.applied, Vec::new(), 0, 0);
        let keys = self.changed_keys(shared, &view, due_ms)?;
        let cut_at = keys.as_ref().filter(|keys| keys.len() == MAX_CHANGED_KEYS).and_then(|keys| keys.last().cloned());
        let entries: Box<dyn Iterator<Item = storage::Result<Entry>>> = match keys {
            Some(keys) => Box::new(keys.into_iter().filter_map(move |key| view.get(&key).transpose())),
            None => Box::new(view.entries(&self.filter.prefix, self.after.as_deref())),
        };
        for entry in entries {
            let entry = entry?;
            if self.filter.is_whole_key && entry.key != self.filter.prefix {
                break;
            }
            let has_expired = is_expired(&entry, due_ms);
            if !has_expired {
                shared.feed.note_expiry(&entry);
            }
            // Clocks differ, so also resend a value that another source announced as expired but that is still live
            // here.
            let has_changed = self.changed_since.is_some_and(|(stable_ms, expired_ms)| {
                entry.stamp.millis > stable_ms || has_expired != is_expired(&entry, expired_ms)
            });
            let is_wanted = has_changed || (self.all_values && entry.value.is_some() && !has_expired);
            let (size, key) = (entry.size() + ROW_OVERHEAD_BYTES, entry.key.clone());
            scanned_bytes += size;
            if is_wanted && self.partitions.contains(entry.partition()) {
                bytes += size;
                changes.push(Update { seq, entry, has_expired, unchanged_since: None }.into());
            }
            if bytes >= PAGE_BYTES || scanned_bytes >= MAX_SCANNED_BYTES {
                return Ok((changes, Some(key)));
            }
        }
        Ok((changes, cut_at))
    }
}

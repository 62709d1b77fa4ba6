//! Scans this node's state for the entries that a watcher lacks, one page at a time.
//!
//! A new watcher needs every live value. A resuming watcher needs the entries stamped after its cursor's stable time,
//! including tombstones, and the values that have expired since.

use super::Watches;
use crate::{
    replication::rpc::{
        Refusal,
        messages::{KeyChange, WatchScan, WatchScanned},
    },
    storage::{
        self, StateView,
        feed::{Feed, Update, is_expired},
    },
};

/// Small, because every watcher that is catching up keeps a page in memory. A page may exceed this by one entry.
const PAGE_BYTES: usize = 128 << 10;
const ROW_OVERHEAD_BYTES: usize = 128;
const MAX_SCANNED_BYTES: usize = 8 << 20;

impl Watches {
    pub(in crate::coordinator) async fn answer_scan(&self, scan: WatchScan) -> Result<WatchScanned, Refusal> {
        let (store, partitions) = (&self.replica.store, scan.partitions);
        self.check_sourced(partitions)?;
        let read = store.blocking(move |shared| {
            let view = shared.state.view();
            // Read the expiry time after taking the view, so that the page reflects every expiry announced before then.
            let (seq, expiries) = (view.summary.applied, shared.feed.expiries());
            Ok((scan.page(view, &shared.feed, expiries.due)?, seq, expiries.due))
        });
        let ((changes, paused_at), seq, due_ms) = read.await?;
        store.sync_through(seq).await?;
        self.check_sourced(partitions)?;
        Ok(WatchScanned { changes, paused_at, progress: self.progress_at(seq, due_ms) })
    }
}

impl WatchScan {
    fn page(&self, view: StateView, feed: &Feed, due_ms: u64) -> storage::Result<(Vec<KeyChange>, Option<String>)> {
        let (seq, mut changes, mut bytes, mut scanned_bytes) = (view.summary.applied, Vec::new(), 0, 0);
        for entry in view.entries(&self.filter.prefix, self.after.as_deref()) {
            let entry = entry?;
            if self.filter.is_whole_key && entry.key != self.filter.prefix {
                break;
            }
            let has_expired = is_expired(&entry, due_ms);
            if !has_expired {
                feed.note_expiry(&entry);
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
        Ok((changes, None))
    }
}

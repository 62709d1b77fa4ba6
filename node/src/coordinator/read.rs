//! Reads keys at a plain level. At `one`, one replica answers; `quorum_read` has the other levels.

use std::{sync::Arc, time::Duration};

use understudy_cluster::{
    Entry, Partition,
    api::{ApiError, PlainLevel},
};

use super::{
    Coordinator,
    routing::{Choice, Purpose},
};
use crate::replication::{
    ClusterView,
    rpc::messages::{Coverage, Read},
};

/// Reads can be repeated, so a replica that is this slow is passed over.
pub(super) const READ_TIMEOUT: Duration = Duration::from_secs(1);

impl Coordinator {
    /// For each key its entry, if that is a live value.
    pub async fn read(&self, keys: Vec<String>, level: PlainLevel) -> Vec<Result<Option<Entry>, ApiError>> {
        self.read_up_to(keys, level, None).await
    }

    /// As `read`, but a replica stops at the value that takes it past `enough_bytes`. Later keys get an error.
    pub async fn read_up_to(
        &self,
        keys: Vec<String>,
        level: PlainLevel,
        enough_bytes: Option<usize>,
    ) -> Vec<Result<Option<Entry>, ApiError>> {
        let results = match level {
            PlainLevel::One => self.read_one(&keys, enough_bytes).await,
            level => self.read_quorum(&keys, level, enough_bytes).await,
        };
        let now_ms = self.replica.cluster_time_ms();
        results.into_iter().map(|result| Ok(result?.filter(|entry| entry.is_live(now_ms)))).collect()
    }

    /// As `read`, for one key.
    pub async fn read_key(&self, key: &str, level: PlainLevel) -> Result<Option<Entry>, ApiError> {
        match (level == PlainLevel::One).then(|| self.read_here(key)).flatten() {
            Some(entry) => Ok(entry.filter(|entry| entry.is_live(self.replica.cluster_time_ms()))),
            // Boxed, or every read would carry the size of this.
            None => Box::pin(self.read(vec![key.into()], level)).await.remove(0),
        }
    }

    /// The short way of most reads. `None` unless this node was the first choice for the key, and nothing changed.
    fn read_here(&self, key: &str) -> Option<Option<Entry>> {
        let before = self.replica.state.member_view().ok()?;
        if !self.served_first(&before, Purpose::Read).contains(Partition::of(key))
            || !self.replica.store.is_at_hand(key)
        {
            return None;
        }
        let entry = self.replica.store.get(key).ok()?;
        Arc::ptr_eq(&before, &self.replica.view()?).then_some(entry)
    }

    async fn read_one(&self, keys: &[String], enough_bytes: Option<usize>) -> Vec<Result<Option<Entry>, ApiError>> {
        let partitions = &Vec::from_iter(keys.iter().map(|key| Partition::of(key)));
        let attempt = |view: Arc<ClusterView>, choice: Choice, items: Vec<usize>| async move {
            let read =
                Read { keys: items.iter().map(|item| keys[*item].clone()).collect(), enough_bytes, for_quorum: false };
            let timeout = if choice.last_resort { self.replica.settings.request_timeout } else { READ_TIMEOUT };
            let found = self.ask(&view, &choice.member, read, timeout).await.map_err(|error| error.to_string())?.body;
            let Coverage { served, complete } = found.coverage;
            let results =
                found.into_results(items.iter().map(|item| keys[*item].as_str())).zip(&items).map(|(result, item)| {
                    // Part of a copy can show that a key is there, but never that it is not.
                    let will_do = choice.last_resort && (complete.contains(partitions[*item]) || result != Ok(None));
                    (served.contains(partitions[*item]) || will_do).then_some(result)
                });
            Ok(results.collect())
        };
        self.route(partitions, Purpose::Read, attempt).await
    }
}

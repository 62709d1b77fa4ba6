//! Reads keys at a plain level. At `one`, one replica answers; `quorum_read` has the other levels.

use std::{sync::Arc, time::Duration};

use tokio::sync::oneshot;
use understudy_cluster::{
    Entry, Partition,
    api::{ApiError, PlainLevel, code},
};

use super::{
    Coordinator,
    group::{Clients, Request, answer},
    routing::{Choice, Purpose},
};
use crate::replication::{
    ClusterView,
    rpc::{
        BATCH_BYTES,
        messages::{Coverage, Read},
    },
};

/// Reads can be repeated, so a replica that is this slow is passed over.
pub(super) const READ_TIMEOUT: Duration = Duration::from_secs(1);

impl Coordinator {
    /// The key's entry, if that is a live value. The read joins a group, unless this node can answer it alone.
    pub async fn read_key(self: &Arc<Self>, key: &str, level: PlainLevel) -> Result<Option<Entry>, ApiError> {
        let entry = match (level == PlainLevel::One).then(|| self.read_here(key)).flatten() {
            Some(entry) => entry,
            None => match answer(self.join_reads(key.into(), level)).await {
                // The values of the others in its group have filled the answer.
                Err(error) if error.code == code::TOO_LARGE => {
                    return Box::pin(self.read(vec![key.into()], level, None)).await.remove(0);
                }
                result => result?,
            },
        };
        Ok(entry.filter(|entry| self.is_live(entry)))
    }

    /// For each key its entry, if that is a live value. A replica stops at the value that takes it past `enough_bytes`,
    /// and later keys get an error.
    pub async fn read(
        &self,
        keys: Vec<String>,
        level: PlainLevel,
        enough_bytes: Option<usize>,
    ) -> Vec<Result<Option<Entry>, ApiError>> {
        let results = self.read_newest(&keys, level, enough_bytes).await.into_iter();
        results.map(|result| Ok(result?.filter(|entry| self.is_live(entry)))).collect()
    }

    /// As `read`, but an entry may be a tombstone or have expired.
    pub(super) async fn read_newest(
        &self,
        keys: &[String],
        level: PlainLevel,
        enough_bytes: Option<usize>,
    ) -> Vec<Result<Option<Entry>, ApiError>> {
        Clients::collect(keys.len(), |clients| self.read_group(keys, clients, level, enough_bytes)).await
    }

    /// Only an expiry needs the clock.
    pub(super) fn is_live(&self, entry: &Entry) -> bool {
        entry.is_live(entry.expires_at.map_or(0, |_| self.replica.cluster_time_ms()))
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

    fn join_reads(
        self: &Arc<Self>,
        key: String,
        level: PlainLevel,
    ) -> oneshot::Receiver<Result<Option<Entry>, ApiError>> {
        let (client, entry) = oneshot::channel();
        if let Some(group) = self.reads.join(level, (key, client), 0) {
            let this = self.clone();
            self.replica.spawn(group.run(move |requests: Vec<Request<_, _>>| async move {
                let (keys, clients) = Clients::of(requests);
                this.read_group(&keys, clients, level, Some(BATCH_BYTES)).await;
            }));
        }
        entry
    }

    async fn read_group(
        &self,
        keys: &[String],
        clients: Clients<Option<Entry>>,
        level: PlainLevel,
        enough: Option<usize>,
    ) {
        match level {
            _ if keys.is_empty() => {}
            PlainLevel::One => Box::pin(self.read_at_one(keys, &clients, enough)).await,
            level => self.read_quorum(keys, &clients, level, enough).await,
        }
    }

    async fn read_at_one(&self, keys: &[String], clients: &Clients<Option<Entry>>, enough_bytes: Option<usize>) {
        let attempt = |view: Arc<ClusterView>, choice: Choice, items: Vec<usize>| async move {
            let read =
                Read { keys: items.iter().map(|item| keys[*item].clone()).collect(), enough_bytes, for_quorum: false };
            let timeout = if choice.last_resort { self.replica.settings.request_timeout } else { READ_TIMEOUT };
            let found = self.ask(&view, &choice.member, read, timeout).await?.body;
            let Coverage { served, complete } = found.coverage;
            for (result, item) in found.into_results(items.iter().map(|item| keys[*item].as_str())).zip(&items) {
                let partition = Partition::of(&keys[*item]);
                // Part of a copy can show that a key is there, but never that it is not.
                let will_do = choice.last_resort && (complete.contains(partition) || result != Ok(None));
                if served.contains(partition) || will_do {
                    clients.answer(*item, result);
                }
            }
            Ok(())
        };
        self.route(clients, keys.iter().map(|key| Partition::of(key)).collect(), Purpose::Read, attempt).await;
    }
}

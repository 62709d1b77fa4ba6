//! Finishes rounds whose proposer has crashed or given up.
//!
//! Such a round leaves promises, which take memory, send each read of the key through a round, and hold up its purge.
//! Dropping one on a timer would be unsafe, so a later round ends it.

use std::{collections::BTreeMap, sync::Arc};

use futures::{StreamExt, stream};
use tokio::time::sleep;
use understudy_cluster::{Partition, Stamp};

use super::Linearizable;
use crate::replication::rpc::messages::Task;

const ROUNDS_AT_ONCE: usize = 64;

impl Linearizable {
    pub(super) async fn finish_abandoned_rounds(self: Arc<Self>) {
        loop {
            let (this, earlier) = (&self, self.promises());
            sleep(self.replica.settings.request_timeout).await;
            let finish = |(key, ballot): (String, Stamp)| async move {
                if this.replica.store.summary().ballots.promise(&key) == Some(&ballot) {
                    tracing::debug!(event = "round_abandoned", %ballot, "finishing a round that was abandoned");
                    this.submit(vec![Task::Finish { key, ballot }]).await.ok();
                }
            };
            stream::iter(earlier).for_each_concurrent(ROUNDS_AT_ONCE, finish).await;
        }
    }

    /// Those of a partition that is not held here are dropped instead. A full disk could not store a round's entry.
    fn promises(&self) -> BTreeMap<String, Stamp> {
        let Some(view) = self.replica.view().filter(|_| self.replica.store.has_room()) else { return BTreeMap::new() };
        let summary = self.replica.store.summary();
        let held = summary.ballots.promises().filter(|(key, _)| view.status.held.contains(Partition::of(key)));
        held.map(|(key, ballot)| (key.clone(), ballot.clone())).collect()
    }
}

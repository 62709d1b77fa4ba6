//! Delivers one source's changes to the inboxes of the watches that subscribe to them.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use understudy_cluster::PartitionSet;

use super::{Filter, SharedChange, inbox::Inbox};
use crate::{prefix_map::PrefixMap, replication::rpc::messages::WatchProgress};

#[derive(Default)]
pub(super) struct Subscribers {
    by_prefix: Mutex<PrefixMap<BTreeMap<u64, Subscriber>>>,
    /// Every change up to this point has been delivered to the inboxes.
    progress: Mutex<WatchProgress>,
}

struct Subscriber {
    inbox: Arc<Inbox>,
    partitions: PartitionSet,
    is_whole_key: bool,
}

impl PartialEq for Subscriber {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.inbox, &other.inbox)
    }
}

/// A watch's subscription to one source. Dropping it unsubscribes.
pub(super) struct Subscription {
    pub subscribers: Arc<Subscribers>,
    prefix: String,
    number: u64,
}

impl Subscribers {
    pub fn add(
        self: &Arc<Self>,
        number: u64,
        filter: &Filter,
        partitions: PartitionSet,
        inbox: &Arc<Inbox>,
    ) -> Subscription {
        let subscriber = Subscriber { inbox: inbox.clone(), partitions, is_whole_key: filter.is_whole_key };
        self.by_prefix.lock().edit(&filter.prefix, |subscribers| drop(subscribers.insert(number, subscriber)));
        Subscription { subscribers: self.clone(), prefix: filter.prefix.clone(), number }
    }

    pub fn deliver(&self, changes: &[Arc<SharedChange>]) {
        let (by_prefix, mut matches) = (self.by_prefix.lock(), BTreeMap::new());
        for change in changes {
            for (prefix, subscribers) in by_prefix.matching(&change.key) {
                matches.entry(prefix).or_insert_with(|| (subscribers, Vec::new())).1.push(change);
            }
        }
        for (prefix, (subscribers, changes)) in matches {
            for Subscriber { inbox, partitions, is_whole_key } in subscribers.values() {
                let is_wanted =
                    |it: &&Arc<SharedChange>| partitions.contains(it.partition) && (!is_whole_key || it.key == *prefix);
                inbox.push(changes.iter().copied().filter(is_wanted));
            }
        }
    }

    pub fn progress(&self) -> WatchProgress {
        *self.progress.lock()
    }

    /// Wakes the watches only for a new era, which resets them. Otherwise each reads the progress with its next batch.
    pub fn set_progress(&self, progress: WatchProgress) {
        if std::mem::replace(&mut *self.progress.lock(), progress).era != progress.era {
            self.by_prefix.lock().values().flat_map(BTreeMap::values).for_each(|it| it.inbox.wake());
        }
    }

    pub fn end_unless_within(&self, sourced: PartitionSet) {
        let by_prefix = self.by_prefix.lock();
        let subscribers = by_prefix.values().flat_map(BTreeMap::values);
        subscribers.filter(|it| !(it.partitions - sourced).is_empty()).for_each(|it| it.inbox.end());
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.subscribers.by_prefix.lock().edit(&self.prefix, |subscribers| drop(subscribers.remove(&self.number)));
    }
}

//! Watches: what is under a prefix, and then each change to it.
//!
//! A watch has one **source** for each partition: this node if it can, and otherwise a peer. It keeps its sources for
//! life, which is why a key's versions only rise. When one fails it ends, and the watcher resumes from its `cursor`.
//!
//! | Step | Module |
//! | --- | --- |
//! | A watch chooses its sources and subscribes | `open` |
//! | It sends a `scan` of each, and then what is in its `inbox` | `stream` |
//! | This node's own changes and expiries are put in the inboxes of their `subscribers` | `local` |
//! | A peer's come over one `link` for all watches, which that peer serves in `remote` | `link` |
//! | At `linearizable`, each change is read again through a quorum | `chosen` |

mod chosen;
mod cursor;
mod inbox;
mod link;
mod local;
mod open;
mod remote;
mod scan;
mod stream;
mod subscribers;

use std::{
    collections::BTreeMap,
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

pub use cursor::Cursor;
pub use inbox::Change;
pub use open::Request;
use parking_lot::Mutex;
pub use stream::{Batch, Event, Watch};
use tokio::{
    sync::{Notify, Semaphore},
    time::timeout,
};
use understudy_cluster::{MemberId, PartitionSet, Role};

use self::{
    inbox::{Inbox, Memory},
    link::Link,
    remote::ServedLink,
    subscribers::Subscribers,
};
use super::{Linearizable, routing::served_as_owner};
pub use crate::replication::rpc::messages::Filter;
use crate::replication::{ClusterView, Replica, rpc::messages::WatchProgress};

const CHECK_EVERY: Duration = Duration::from_millis(250);
const SCANS_AT_ONCE: usize = 8;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub watchers: usize,
    /// For the changes that watchers have yet to be sent. They share those that they have in common.
    pub bytes: usize,
}

pub struct Watches {
    replica: Arc<Replica>,
    linearizable: Arc<Linearizable>,
    standby_reads: bool,
    max_watchers: usize,
    memory: Arc<Memory>,
    scans: Semaphore,
    last_number: AtomicU64,
    /// One for each watch, by its number.
    inboxes: Mutex<BTreeMap<u64, Arc<Inbox>>>,
    local: Arc<Subscribers>,
    /// It holds for `local` once what is in the feed now has been handed on.
    progress_in_feed: Mutex<Option<WatchProgress>>,
    /// A link lasts as long as a watch uses it.
    links: Mutex<BTreeMap<MemberId, Weak<Link>>>,
    served_links: Mutex<BTreeMap<u64, ServedLink>>,
    /// Wakes the background work, which rests while nothing is watched.
    in_use: Notify,
}

impl Watches {
    pub(super) fn start(
        replica: Arc<Replica>,
        linearizable: Arc<Linearizable>,
        standby_reads: bool,
        limits: Limits,
    ) -> Arc<Self> {
        let (last_number, inboxes, local, progress_in_feed, links, served_links, in_use) = Default::default();
        let this = Arc::new(Self {
            replica,
            linearizable,
            standby_reads,
            max_watchers: limits.watchers,
            memory: Memory::new(limits.bytes),
            scans: Semaphore::new(SCANS_AT_ONCE),
            last_number,
            inboxes,
            local,
            progress_in_feed,
            links,
            served_links,
            in_use,
        });
        let work = this.clone();
        this.replica.spawn(async move {
            futures::future::join3(work.hand_on_changes(), work.announce_expiries(), work.supervise()).await;
        });
        this
    }

    pub fn watchers(&self) -> usize {
        self.inboxes.lock().len()
    }

    fn next_number(&self) -> u64 {
        self.last_number.fetch_add(1, Relaxed)
    }

    async fn rest_until_in_use(&self) {
        loop {
            let woken = self.in_use.notified();
            if self.watchers() > 0 || !self.served_links.lock().is_empty() {
                return;
            }
            woken.await;
        }
    }

    /// The partitions for which this node can be a source.
    fn sourced(&self) -> PartitionSet {
        let view = self.replica.view().filter(|it| it.status.phase.is_verified() && !self.replica.state.is_stopping());
        view.filter(|it| !has_lost_its_peers(it)).map_or(PartitionSet::NONE, |it| served_as_owner(&self.replica, &it))
    }

    /// Why watchers would be better off at another member.
    fn unfitness(&self, view: &ClusterView) -> Option<&'static str> {
        match view.status {
            _ if self.replica.state.is_stopping() => Some("is stopping"),
            status if status.role == Role::Standby && !self.standby_reads => Some("is a standby"),
            status if !status.phase.is_verified() => Some("has yet to hear from its peers"),
            _ if has_lost_its_peers(view) => Some("reaches none of its peers"),
            _ => None,
        }
    }

    /// Ends the watches that can no longer be served, and those that hold on to memory which is needed.
    async fn supervise(&self) {
        let mut views = self.replica.state.watch_view();
        loop {
            self.rest_until_in_use().await;
            timeout(CHECK_EVERY, views.changed()).await.ok();
            let is_unfit = self.replica.view().is_none_or(|view| self.unfitness(&view).is_some());
            let (sourced, is_short_of_memory) = (self.sourced(), self.memory.is_exceeded());
            for inbox in self.inboxes.lock().values() {
                if is_unfit {
                    inbox.end();
                } else if is_short_of_memory && inbox.is_stalled() {
                    inbox.end_as_slow();
                }
            }
            self.local.end_unless_within(sourced);
            self.served_links.lock().retain(|_, link| link.goes_on(sourced));
        }
    }
}

/// One of two members cannot tell which of them is cut off, and its watchers may have nowhere else to go.
fn has_lost_its_peers(view: &ClusterView) -> bool {
    view.peers.len() > 1 && view.all_peers().all(|peer| !peer.is_reachable())
}

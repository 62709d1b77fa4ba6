//! Watches: a client receives the current values under a prefix, and then the changes to them.
//!
//! A watch picks one replica as the **source** for each partition: this node if possible, and otherwise a peer. The
//! watch subscribes to each source's changes, sends the client a scan of each source, sends `Ready`, and then keeps
//! delivering changes. A watch never switches sources, so the client never sees a key go back to an older version on
//! one connection. If a source fails, the watch ends.
//!
//! The client then resumes on any member by presenting its last `cursor`. The cursor contains a **stable time**: the
//! client has every write stamped up to that time. The new watch scans for entries stamped later, including tombstones,
//! and for values that have expired since. If the scan could miss a change, for example because tombstones have been
//! purged, the watch sends `Reset` and starts over.
//!
//! | Step | Module |
//! | --- | --- |
//! | A watch chooses its sources and subscribes to them | `open` |
//! | The watch sends a `scan` of each source, and the changes queued in its `inbox` | `stream` |
//! | This node delivers its own changes and expiries to the inboxes of its `subscribers` | `local` |
//! | A peer's changes arrive over one `link` shared by all watches; `remote` is the peer's side | `link` |
//! | Above level `one`, a linearizable read verifies each change that may not be committed | `chosen` |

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
pub use inbox::SharedChange;
pub use open::Request;
use parking_lot::Mutex;
pub use stream::{Event, EventBatch, Watch};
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
    /// The memory for changes not yet sent to watchers. A change queued for several watchers counts once.
    pub bytes: usize,
}

pub struct Watches {
    replica: Arc<Replica>,
    linearizable: Arc<Linearizable>,
    standby_reads: bool,
    max_watchers: usize,
    memory: Arc<Memory>,
    scans: Semaphore,
    /// Apart from `scans`, so that the watch of one key never waits behind those of many.
    lookups: Semaphore,
    last_number: AtomicU64,
    /// Each watch's inbox, by the watch's number.
    inboxes: Mutex<BTreeMap<u64, Arc<Inbox>>>,
    local: Arc<Subscribers>,
    /// Progress to publish to local subscribers, after the updates now queued in the feed are delivered.
    progress_in_feed: Mutex<Option<WatchProgress>>,
    /// Links to the peers that are sources for this node's watches. A link closes when no watch uses it.
    links: Mutex<BTreeMap<MemberId, Weak<Link>>>,
    served_links: Mutex<BTreeMap<u64, ServedLink>>,
    /// Wakes the background tasks, which sleep while nothing is watched.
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
            lookups: Semaphore::new(SCANS_AT_ONCE),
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

    /// The reason why this node should not serve watches now, if there is one.
    fn unfitness(&self, view: &ClusterView) -> Option<&'static str> {
        match view.status {
            _ if self.replica.state.is_stopping() => Some("is stopping"),
            status if status.role == Role::Standby && !self.standby_reads => Some("is a standby"),
            status if !status.phase.is_verified() => Some("has yet to hear from its peers"),
            _ if has_lost_its_peers(view) => Some("reaches none of its peers"),
            _ => None,
        }
    }

    /// Ends the watches that this node can no longer serve and, when memory is short, those whose clients have stalled.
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

/// Never true with two members: neither can tell which one is cut off, and watchers may have nowhere else to go.
fn has_lost_its_peers(view: &ClusterView) -> bool {
    view.peers.len() > 1 && view.all_peers().all(|peer| !peer.is_reachable())
}

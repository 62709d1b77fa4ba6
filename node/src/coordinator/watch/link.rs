//! Receives changes from a peer that is a source for this node's watches. `remote` is the peer's side.
//!
//! All watches share one link to each peer. The link long-polls the peer and delivers each answer to the subscribed
//! watches. A failed poll may have lost changes, so any failure ends the link and all of its watches.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::SetOnce;
use tokio_util::sync::CancellationToken;
use understudy_cluster::PartitionSet;

use super::{Watches, remote::POLL_TIME, subscribers::Subscribers};
use crate::replication::{
    Peer,
    rpc::{
        CallError, Rpc,
        messages::{WatchPoll, WatchPolled, WatchProgress, WatchSubscribe},
    },
};

pub(super) struct Link {
    pub peer: Arc<Peer>,
    pub subscribers: Arc<Subscribers>,
    /// The id that the peer assigned to the link in its answer to the first poll.
    id: SetOnce<u64>,
    /// Ended subscriptions, which the next poll reports to the peer.
    unsubscribed: Mutex<Vec<u64>>,
    ended: CancellationToken,
}

/// A watch's subscription at the peer. Dropping this value unsubscribes.
pub(super) struct LinkUse {
    pub link: Arc<Link>,
    subscription: u64,
}

impl Drop for LinkUse {
    fn drop(&mut self) {
        self.link.unsubscribed.lock().push(self.subscription);
    }
}

impl Watches {
    pub(super) fn use_link(self: &Arc<Self>, peer: &Arc<Peer>, subscription: u64) -> LinkUse {
        let mut links = self.links.lock();
        let open = links.get(&peer.id).and_then(Weak::upgrade).filter(|link| !link.ended.is_cancelled());
        let link = open.unwrap_or_else(|| {
            let (subscribers, id, unsubscribed, ended) = Default::default();
            let link = Arc::new(Link { peer: peer.clone(), subscribers, id, unsubscribed, ended });
            links.retain(|_, link| link.strong_count() > 0);
            links.insert(peer.id.clone(), Arc::downgrade(&link));
            self.replica.spawn(self.clone().run_link(Arc::downgrade(&link)));
            link
        });
        LinkUse { link, subscription }
    }

    /// Add the watch to the link's subscribers before calling this, or the watch would not be ended if the link fails.
    pub(super) async fn subscribe_at_peer(
        &self,
        used: &LinkUse,
        prefix: &str,
        partitions: PartitionSet,
    ) -> Result<WatchProgress, CallError> {
        let LinkUse { link, subscription } = used;
        let subscribe = async {
            let request = WatchSubscribe {
                link: *link.id.wait().await,
                subscription: *subscription,
                prefix: prefix.into(),
                partitions,
            };
            self.call(&link.peer, &request).await
        };
        let subscribed = link.ended.run_until_cancelled(subscribe).await;
        subscribed.unwrap_or_else(|| Err(CallError::Refused("it does not feed watches now".into())))
    }

    async fn run_link(self: Arc<Self>, link: Weak<Link>) {
        for number in 0.. {
            let Some(link) = link.upgrade() else { return };
            let unsubscribed = std::mem::take(&mut *link.unsubscribed.lock());
            match self.call(&link.peer, &WatchPoll { link: link.id.get().copied(), number, unsubscribed }).await {
                Ok(WatchPolled { link: id, changes, progress }) => {
                    link.id.set(id).ok();
                    link.subscribers.deliver(&Vec::from_iter(changes.into_iter().map(|it| self.memory.hold(it))));
                    link.subscribers.set_progress(progress);
                }
                Err(error) => {
                    tracing::debug!(event = "watch_link_ended", peer = %link.peer.id, %error, "a source of watches has failed");
                    link.ended.cancel();
                    return link.subscribers.end_unless_within(PartitionSet::NONE);
                }
            }
        }
    }

    pub(super) async fn call<R: Rpc>(&self, peer: &Peer, request: &R) -> Result<R::Answer, CallError> {
        let version = self.replica.state.member_view().map_err(|refusal| CallError::Refused(refusal.0))?.version();
        let timeout = POLL_TIME + self.replica.settings.request_timeout;
        Ok(Box::pin(self.replica.rpc.call(peer, version, request, timeout)).await?.body)
    }
}

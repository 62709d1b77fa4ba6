//! Admits a watch, chooses its sources and subscribes to them.

use std::sync::Arc;

use futures::future::try_join_all;
use tokio::time::timeout;
use understudy_cluster::{
    Partition, PartitionSet,
    api::{ApiError, Consistency, code},
    capability,
};

use super::{Cursor, Filter, Watch, Watches, inbox::Inbox, link::LinkUse, local::Interest, subscribers::Subscription};
use crate::{
    coordinator::{retry_budget::RetryBudget, view_of},
    replication::{ClusterView, Peer, rpc::messages::WatchProgress},
};

#[derive(Clone, Debug)]
pub struct Request {
    pub filter: Filter,
    /// The id of the last event that the watcher received, if it is resuming.
    pub cursor: Option<String>,
    /// Whether a watch without a cursor starts by sending the existing values.
    pub initial: bool,
    pub level: Consistency,
}

/// One of this node's limited slots for watches. Dropping it frees the slot and ends the watch.
pub(super) struct Place {
    pub watches: Arc<Watches>,
    pub inbox: Arc<Inbox>,
    number: u64,
}

impl Drop for Place {
    fn drop(&mut self) {
        self.watches.inboxes.lock().remove(&self.number);
        self.inbox.end();
    }
}

pub(super) struct Source {
    pub partitions: PartitionSet,
    pub origin: Origin,
    /// The source's progress when the subscription began. Every later change is delivered.
    pub start: WatchProgress,
    subscription: Subscription,
}

pub(super) enum Origin {
    Local { _interest: Interest },
    Peer(LinkUse),
}

impl Source {
    /// The source's progress. Every change up to that point has been delivered to the inbox, or predates the
    /// subscription.
    pub fn progress(&self) -> WatchProgress {
        let now = self.subscription.subscribers.progress();
        if (now.seq, now.expired_ms) >= (self.start.seq, self.start.expired_ms) { now } else { self.start }
    }

    pub fn handed_on_seq(&self) -> u64 {
        self.subscription.subscribers.progress().seq
    }
}

impl Watches {
    pub async fn open(self: &Arc<Self>, request: Request) -> Result<Watch, ApiError> {
        let view = view_of(&self.replica)?;
        let (cluster, filter) = (view.layout.cluster_id, &request.filter);
        let resumed = request.cursor.as_deref().map(|text| Cursor::parse(text, cluster, filter)).transpose()?;
        view.require(capability::WATCH, "watches")?;
        let mut retries = RetryBudget::new(&self.replica);
        loop {
            let view = view_of(&self.replica)?;
            let refusal = |cause| {
                ApiError::new(code::UNAVAILABLE, format!("{} cannot serve a watch now: {cause}", self.replica.id()))
            };
            if let Some(problem) = self.unfitness(&view) {
                return Err(refusal(format!("it {problem}")));
            }
            let place = self.take_place()?;
            match self.subscribe(&view, filter, &place).await {
                Ok(sources) => return Ok(Watch::new(place, sources, Cursor::new(cluster, filter), resumed, request)),
                Err(cause) if !retries.allows_another(view.version()).await => return Err(refusal(cause)),
                Err(_) => {}
            }
        }
    }

    fn take_place(self: &Arc<Self>) -> Result<Place, ApiError> {
        let (number, mut inboxes) = (self.next_number(), self.inboxes.lock());
        if inboxes.len() >= self.max_watchers {
            let message =
                format!("{} has its limit of {} watchers; ask another member", self.replica.id(), self.max_watchers);
            return Err(ApiError::new(code::OVERLOADED, message));
        }
        let inbox = Inbox::new(&self.memory, self.replica.metrics.slow_watchers.clone());
        inboxes.insert(number, inbox.clone());
        self.in_use.notify_waiters();
        Ok(Place { watches: self.clone(), inbox, number })
    }

    async fn subscribe(
        self: &Arc<Self>,
        view: &ClusterView,
        filter: &Filter,
        place: &Place,
    ) -> Result<Vec<Source>, String> {
        let wanted = match filter.is_whole_key {
            true => PartitionSet::from_iter([Partition::of(&filter.prefix)]),
            false => PartitionSet::ALL,
        };
        let own = wanted & self.sourced();
        let peers = choose_peers(view, wanted - own).ok_or("some keys have no replica that is up and has caught up")?;
        let choices = [(None, own)].into_iter().chain(peers.into_iter().map(|(peer, share)| (Some(peer), share)));
        let subscribe = |(peer, partitions): (Option<&Arc<Peer>>, PartitionSet)| {
            let used = peer.map(|peer| self.use_link(peer, place.number));
            let subscribers = used.as_ref().map_or(&self.local, |used| &used.link.subscribers);
            let subscription = subscribers.add(place.number, filter, partitions, &place.inbox);
            async move {
                let (start, origin) = match used {
                    Some(used) => {
                        let start = self.subscribe_at_peer(&used, &filter.prefix, partitions).await;
                        (start.map_err(|error| format!("{}: {error}", used.link.peer.id))?, Origin::Peer(used))
                    }
                    None => {
                        let origin = Origin::Local { _interest: self.take_interest(&filter.prefix) };
                        let start = timeout(self.replica.settings.request_timeout, self.pass_the_writer()).await;
                        (start.map_err(|_| "its disk does not answer")?.map_err(|error| error.to_string())?, origin)
                    }
                };
                Ok::<_, String>(Source { partitions, origin, start, subscription })
            }
        };
        let subscribing: Vec<_> = choices.filter(|(_, share)| !share.is_empty()).map(subscribe).collect();
        try_join_all(subscribing).await
    }
}

/// Greedily picks few peers that together serve `wanted`. Prefers peers that keep the partitions in the next placement,
/// so that a rescale ends fewer watches.
fn choose_peers(view: &ClusterView, mut wanted: PartitionSet) -> Option<Vec<(&Arc<Peer>, PartitionSet)>> {
    let mut chosen = Vec::new();
    while !wanted.is_empty() {
        let offers = view
            .all_peers()
            .filter(|peer| peer.is_reachable() && !peer.is_stopping())
            .map(|peer| (peer, wanted & peer.serves() & view.layout.current.owned_by(&peer.id)));
        let kept = |peer: &Peer, share: PartitionSet| (share & view.layout.target().owned_by(&peer.id)).len();
        let best = offers
            .filter(|(_, share)| !share.is_empty())
            .max_by_key(|(peer, share)| (!peer.is_full(), kept(peer, *share), share.len()))?;
        wanted = wanted - best.1;
        chosen.push(best);
    }
    Some(chosen)
}

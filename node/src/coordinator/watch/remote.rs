//! Serves this node's changes to a peer's watches. `link` is the peer's side.
//!
//! The peer opens one link for all of its watches, subscribes to prefixes on it, and long-polls for changes. Answers
//! are never resent. Polls are numbered, and this node refuses one that is out of sequence, which ends the link.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use tokio::time::{Instant, timeout};
use understudy_cluster::{MemberId, PartitionSet};

use super::{SharedChange, Watches, inbox::Inbox, local::Interest};
use crate::{
    prefix_map::PrefixMap,
    replication::rpc::{
        Refusal,
        messages::{KeyChange, WatchPoll, WatchPolled, WatchProgress, WatchSubscribe},
    },
};

/// If no change arrives within this time, a poll is answered with only the progress.
pub(super) const POLL_TIME: Duration = Duration::from_millis(500);
const ABANDONED_AFTER: Duration = Duration::from_secs(10);
/// More than one, because a peer may replace a failed link before this node notices the failure.
const MAX_LINKS_OF_A_PEER: usize = 4;
const MAX_SUBSCRIPTIONS: usize = 1 << 16;

pub(super) struct ServedLink {
    peer: MemberId,
    inbox: Arc<Inbox>,
    subscriptions: BTreeMap<u64, Interest>,
    /// The number of subscriptions to each prefix.
    prefixes: PrefixMap<usize>,
    /// Every partition that a subscription on this link has ever requested.
    partitions: PartitionSet,
    polls: u64,
    polled_at: Instant,
}

impl ServedLink {
    pub fn deliver(&self, changes: &[Arc<SharedChange>]) {
        self.inbox
            .push(changes.iter().filter(|it| self.partitions.contains(it.partition) && self.prefixes.matches(&it.key)));
    }

    pub fn goes_on(&self, sourced: PartitionSet) -> bool {
        (self.partitions - sourced).is_empty() && self.polled_at.elapsed() < ABANDONED_AFTER
    }

    fn unsubscribe(&mut self, subscription: u64) {
        if let Some(interest) = self.subscriptions.remove(&subscription) {
            self.prefixes.edit(&interest.prefix, |count| *count -= 1);
        }
    }
}

impl Drop for ServedLink {
    fn drop(&mut self) {
        self.inbox.end();
    }
}

fn link_has_ended() -> Refusal {
    Refusal("the link for its watches has ended".into())
}

impl Watches {
    pub(super) fn check_sourced(&self, partitions: PartitionSet) -> Result<(), Refusal> {
        match (partitions - self.sourced()).is_empty() {
            true => Ok(()),
            false => Err(Refusal(format!("{} does not serve all the partitions of the watch", self.replica.id()))),
        }
    }

    pub(in crate::coordinator) async fn answer_poll(
        &self,
        from: MemberId,
        poll: WatchPoll,
    ) -> Result<WatchPolled, Refusal> {
        let Some(id) = poll.link else {
            return Ok(WatchPolled {
                link: self.serve_link(from),
                changes: Vec::new(),
                progress: self.local.progress(),
            });
        };
        let inbox = {
            let mut links = self.served_links.lock();
            let link = links.get_mut(&id).filter(|link| link.polls == poll.number).ok_or_else(link_has_ended)?;
            (link.polls, link.polled_at) = (link.polls + 1, Instant::now());
            poll.unsubscribed.into_iter().for_each(|subscription| link.unsubscribe(subscription));
            link.inbox.clone()
        };
        timeout(POLL_TIME, inbox.ended.run_until_cancelled(inbox.wait())).await.ok();
        let progress = self.local.progress();
        let changes = inbox.take().iter().map(|change| KeyChange::clone(change)).collect();
        if inbox.ended.is_cancelled() { Err(link_has_ended()) } else { Ok(WatchPolled { link: id, changes, progress }) }
    }

    /// Opens a link for `peer`. The id is random, so that it cannot be confused with one from before a restart.
    fn serve_link(&self, peer: MemberId) -> u64 {
        let (id, mut links) = (fastrand::u64(..), self.served_links.lock());
        let of_peer: Vec<_> =
            links.iter().filter(|(_, link)| link.peer == peer).map(|(id, it)| (it.polled_at, *id)).collect();
        if let Some((_, oldest)) = of_peer.iter().min().filter(|_| of_peer.len() >= MAX_LINKS_OF_A_PEER) {
            links.remove(oldest);
        }
        let inbox = Inbox::new(&self.memory, self.replica.metrics.slow_watchers.clone());
        let (subscriptions, prefixes, partitions) = Default::default();
        links.insert(
            id,
            ServedLink { peer, inbox, subscriptions, prefixes, partitions, polls: 1, polled_at: Instant::now() },
        );
        self.in_use.notify_waiters();
        id
    }

    pub(in crate::coordinator) async fn answer_subscribe(
        &self,
        request: WatchSubscribe,
    ) -> Result<WatchProgress, Refusal> {
        let WatchSubscribe { link, subscription, prefix, partitions } = request;
        self.check_sourced(partitions)?;
        {
            let mut links = self.served_links.lock();
            let link = links
                .get_mut(&link)
                .filter(|it| it.subscriptions.len() < MAX_SUBSCRIPTIONS)
                .ok_or_else(link_has_ended)?;
            if link.subscriptions.insert(subscription, self.take_interest(&prefix)).is_none() {
                link.prefixes.edit(&prefix, |count| *count += 1);
                link.partitions = link.partitions | partitions;
            }
        }
        Ok(self.pass_the_writer().await?)
    }
}

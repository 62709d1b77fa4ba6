//! Lets the requests for single keys that are bound for one peer share a message.
//!
//! A request joins only a message that has not been sent, so its answer is as fresh as one of its own would have been.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::future::join_all;
use parking_lot::Mutex;
use tokio::{sync::oneshot, task::yield_now, time::timeout};
use understudy_cluster::{LayoutVersion, MemberId};

use crate::replication::{
    Peer, Replica,
    rpc::{BATCH_BYTES, CallError, Reply, Rpc},
};

/// A message waits for the one before it, but no longer than this, so that a lost one holds up no others.
const LONGEST_WAIT: Duration = Duration::from_millis(1);

/// A message that is a list of items, each with an answer of its own.
pub(super) trait Batched: Rpc + 'static {
    type Item: Send;
    type Share: Send;
    const MAX_ITEMS: usize;
    /// Added to the request timeout.
    const MARGIN: Duration = Duration::ZERO;

    /// Of the values in it.
    fn bytes(_: &Self::Item) -> usize {
        0
    }

    fn join(items: Vec<Self::Item>) -> Self;

    /// In the order of the items. It may end early.
    fn split(&self, answer: Self::Answer) -> impl Iterator<Item = Self::Share>;
}

type Answer<R> = Result<Reply<<R as Batched>::Share>, CallError>;

pub(super) struct Coalescer<R: Batched>(Mutex<BTreeMap<MemberId, PeerQueue<R>>>);

struct PeerQueue<R: Batched> {
    /// The message that items can still join, with the layout that they count by. It is emptied when it is sent.
    open: Option<(LayoutVersion, Arc<Mutex<Draft<R>>>)>,
    turn: Arc<tokio::sync::Mutex<()>>,
}

struct Draft<R: Batched> {
    items: Vec<(R::Item, oneshot::Sender<Answer<R>>)>,
    bytes: usize,
}

impl<R: Batched> Default for Coalescer<R> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<R: Batched> Coalescer<R> {
    pub async fn call(
        &self,
        replica: &Arc<Replica>,
        peer: &Arc<Peer>,
        version: LayoutVersion,
        item: R::Item,
    ) -> Answer<R> {
        let share = self.enqueue(replica, peer, version, item);
        share.await.unwrap_or_else(|_| Err(CallError::Lost("the answer has nothing for this key".into())))
    }

    fn enqueue(
        &self,
        replica: &Arc<Replica>,
        peer: &Arc<Peer>,
        version: LayoutVersion,
        item: R::Item,
    ) -> oneshot::Receiver<Answer<R>> {
        let ((sender, share), bytes, mut queues) = (oneshot::channel(), R::bytes(&item), self.0.lock());
        let queue = queues.entry(peer.id.clone()).or_insert_with(|| PeerQueue { open: None, turn: Arc::default() });
        if let Some((_, draft)) = queue.open.as_ref().filter(|(under, _)| *under == version) {
            let mut draft = draft.lock();
            if (1..R::MAX_ITEMS).contains(&draft.items.len()) && draft.bytes + bytes <= BATCH_BYTES {
                draft.items.push((item, sender));
                draft.bytes += bytes;
                return share;
            }
        }
        let (draft, turn) = (Arc::new(Mutex::new(Draft { items: vec![(item, sender)], bytes })), queue.turn.clone());
        if queue.open.replace((version, draft.clone())).is_none_or(|(before, _)| before != version) {
            queues.retain(|_, queue| queue.open.as_ref().is_some_and(|(under, _)| *under >= version));
        }
        let (caller, peer) = (replica.clone(), peer.clone());
        replica.spawn(async move {
            let _turn = timeout(LONGEST_WAIT, turn.lock()).await;
            // Requests that have arrived, and have not been looked at yet, can still come along.
            yield_now().await;
            let (items, senders) = std::mem::take(&mut draft.lock().items).into_iter().unzip();
            send(&caller, &peer, version, R::join(items), senders).await;
        });
        share
    }
}

async fn send<R: Batched>(
    replica: &Replica,
    peer: &Peer,
    version: LayoutVersion,
    message: R,
    mut senders: Vec<oneshot::Sender<Answer<R>>>,
) {
    let reply = tokio::select! {
        biased;
        reply = replica.rpc.call(peer, version, &message, replica.settings.request_timeout + R::MARGIN) => reply,
        _ = join_all(senders.iter_mut().map(oneshot::Sender::closed)) => return,
    };
    match reply.map(Reply::into_parts) {
        Err(error) => senders.into_iter().for_each(|sender| drop(sender.send(Err(error.clone())))),
        Ok((envelope, answer)) => {
            for (sender, share) in senders.into_iter().zip(message.split(answer)) {
                sender.send(Ok(envelope.with(share))).ok();
            }
        }
    }
}

//! Lets the reads of single keys that are bound for one peer share a request.
//!
//! A read joins only a request that has not been sent, so its answer is as fresh as one of its own would have been.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::future::join_all;
use parking_lot::Mutex;
use tokio::{sync::oneshot, task::yield_now, time::timeout};
use understudy_cluster::{LayoutVersion, MemberId};

use super::lookup::INLINE_KEYS;
use crate::replication::{
    Peer, Replica,
    rpc::{
        BATCH_BYTES, CallError, Reply,
        messages::{Found, Read},
    },
};

/// A request waits for the one before it, but no longer than this, so that a lost one holds up no others.
const LONGEST_WAIT: Duration = Duration::from_millis(1);

/// `None` if the values before it filled the answer.
type Share = Option<Result<Reply<Found>, CallError>>;
type Reads = Vec<(String, oneshot::Sender<Share>)>;

#[derive(Default)]
pub(super) struct ReadCoalescer(Mutex<BTreeMap<MemberId, PeerQueue>>);

#[derive(Default)]
struct PeerQueue {
    /// The request that reads can still join, with the layout that they count by. It is emptied when it is sent.
    open: Option<(LayoutVersion, Arc<Mutex<Reads>>)>,
    turn: Arc<tokio::sync::Mutex<()>>,
}

impl ReadCoalescer {
    /// `None` if the key has to be asked for alone.
    pub async fn read(&self, replica: &Arc<Replica>, peer: &Arc<Peer>, version: LayoutVersion, key: String) -> Share {
        let (sender, share) = oneshot::channel();
        self.enqueue(replica, peer, version, (key, sender));
        share.await.ok().flatten()
    }

    fn enqueue(
        &self,
        replica: &Arc<Replica>,
        peer: &Arc<Peer>,
        version: LayoutVersion,
        read: (String, oneshot::Sender<Share>),
    ) {
        let mut queues = self.0.lock();
        let queue = queues.entry(peer.id.clone()).or_default();
        if let Some((_, reads)) = queue.open.as_ref().filter(|(under, _)| *under == version) {
            let mut reads = reads.lock();
            if (1..INLINE_KEYS).contains(&reads.len()) {
                return reads.push(read);
            }
        }
        let (reads, turn) = (Arc::new(Mutex::new(vec![read])), queue.turn.clone());
        if queue.open.replace((version, reads.clone())).is_none_or(|(before, _)| before != version) {
            queues.retain(|_, queue| queue.open.as_ref().is_some_and(|(under, _)| *under >= version));
        }
        let (caller, peer) = (replica.clone(), peer.clone());
        replica.spawn(async move {
            let _turn = timeout(LONGEST_WAIT, turn.lock()).await;
            // Reads that have arrived, and have not been looked at yet, can still come along.
            yield_now().await;
            let reads = std::mem::take(&mut *reads.lock());
            send(&caller, &peer, version, reads).await;
        });
    }
}

async fn send(replica: &Replica, peer: &Peer, version: LayoutVersion, reads: Reads) {
    let (keys, mut senders): (Vec<_>, Vec<_>) = reads.into_iter().unzip();
    let read = Read { keys, enough_bytes: Some(BATCH_BYTES) };
    let reply = tokio::select! {
        biased;
        reply = replica.rpc.call(peer, version, &read, replica.settings.request_timeout) => reply,
        _ = join_all(senders.iter_mut().map(oneshot::Sender::closed)) => return,
    };
    match reply {
        Err(error) => senders.into_iter().for_each(|sender| drop(sender.send(Some(Err(error.clone()))))),
        Ok(Reply { version, position, refills, body }) => {
            for (sender, found) in senders.into_iter().zip(body.split(&read.keys)) {
                sender.send(found.map(|body| Ok(Reply { version, position, refills, body }))).ok();
            }
        }
    }
}

//! Lets the reads of single keys that are bound for one peer share a request.
//!
//! A read joins only a request that has not set out, so its answer is as fresh as one of its own would have been.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::future::join_all;
use parking_lot::Mutex;
use tokio::{sync::oneshot, task::yield_now, time::timeout};
use understudy_cluster::{LayoutVersion, MemberId};

use super::lookup::{Found, INLINE_KEYS, Read};
use crate::replication::{
    Peer, Replica,
    rpc::{BATCH_BYTES, CallError, Reply},
};

/// A request waits for the one before it, but no longer than this, so that a lost one holds up no others.
const LONGEST_WAIT: Duration = Duration::from_millis(1);

/// `None` if the values before it filled the answer.
type Share = Option<Result<Reply<Found>, CallError>>;
type Riders = Vec<(String, oneshot::Sender<Share>)>;

#[derive(Default)]
pub(super) struct Convoys(Mutex<BTreeMap<MemberId, Lane>>);

#[derive(Default)]
struct Lane {
    /// The layout that its reads count by, and those reads. They are taken out when it sets out.
    boarding: Option<(LayoutVersion, Arc<Mutex<Riders>>)>,
    turn: Arc<tokio::sync::Mutex<()>>,
}

impl Convoys {
    /// `None` if the key has to be asked for alone.
    pub async fn read(&self, replica: &Arc<Replica>, peer: &Arc<Peer>, version: LayoutVersion, key: String) -> Share {
        let (sender, share) = oneshot::channel();
        self.board(replica, peer, version, (key, sender));
        share.await.ok().flatten()
    }

    fn board(
        &self,
        replica: &Arc<Replica>,
        peer: &Arc<Peer>,
        version: LayoutVersion,
        rider: (String, oneshot::Sender<Share>),
    ) {
        let mut lanes = self.0.lock();
        let lane = lanes.entry(peer.id.clone()).or_default();
        if let Some((_, riders)) = lane.boarding.as_ref().filter(|(under, _)| *under == version) {
            let mut riders = riders.lock();
            if (1..INLINE_KEYS).contains(&riders.len()) {
                return riders.push(rider);
            }
        }
        let (riders, turn) = (Arc::new(Mutex::new(vec![rider])), lane.turn.clone());
        if lane.boarding.replace((version, riders.clone())).is_none_or(|(before, _)| before != version) {
            lanes.retain(|_, lane| lane.boarding.as_ref().is_some_and(|(under, _)| *under >= version));
        }
        let (caller, peer) = (replica.clone(), peer.clone());
        replica.spawn(async move {
            let _turn = timeout(LONGEST_WAIT, turn.lock()).await;
            // Reads that have arrived, and have not been looked at yet, can still come along.
            yield_now().await;
            let riders = std::mem::take(&mut *riders.lock());
            send(&caller, &peer, version, riders).await;
        });
    }
}

async fn send(replica: &Replica, peer: &Peer, version: LayoutVersion, riders: Riders) {
    let (keys, mut senders): (Vec<_>, Vec<_>) = riders.into_iter().unzip();
    let read = Read { keys, enough_bytes: Some(BATCH_BYTES) };
    let reply = tokio::select! {
        biased;
        reply = replica.call(peer, version, &read, replica.settings.request_timeout) => reply,
        _ = join_all(senders.iter_mut().map(oneshot::Sender::closed)) => return,
    };
    match reply {
        Err(error) => senders.into_iter().for_each(|sender| drop(sender.send(Some(Err(error.clone()))))),
        Ok(Reply { version, position, recoveries, body }) => {
            for (sender, found) in senders.into_iter().zip(body.split(&read.keys)) {
                sender.send(found.map(|body| Ok(Reply { version, position, recoveries, body }))).ok();
            }
        }
    }
}

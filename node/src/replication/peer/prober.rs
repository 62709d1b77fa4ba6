//! Once a second each node tells each peer where it stands, and hears the same. Layouts, addresses, cursors and
//! clocks all spread this way, which is why a cluster needs no ZooKeeper to serve.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};
use understudy_cluster::{
    Incarnation, Layout, MemberId, PartitionSet,
    capability::{self, Capabilities},
    znode::Addresses,
};

use super::{Peer, PullTarget};
use crate::replication::{
    ClusterView, Replica,
    rpc::{CallError, Refusal, Reply, Rpc},
    state::{cursor::Cursors, persistent::SeenPosition, progress::Contact},
};

const PROBE_EVERY: Duration = Duration::from_secs(1);
/// While the peer is about to be able to give data, which takes it one probe of its own.
const PROBE_AGAIN_SOON: Duration = Duration::from_millis(100);
const MIN_PAUSE: Duration = Duration::from_millis(5);
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
/// A process that is ending breaks its connections one by one, and only then refuses new ones.
const QUICK_RETRIES: u32 = 5;
const QUICK_RETRY_PAUSE: Duration = Duration::from_millis(20);

/// The request and its answer have the same form.
#[derive(Serialize, Deserialize)]
pub struct Probe {
    pub incarnation: Incarnation,
    pub addresses: Addresses,
    /// Left out when the other side is info to have it.
    pub layout: Option<Layout>,
    /// The furthest that the sender has seen the receiver's log.
    pub seen: Option<SeenPosition>,
    /// The sender's cursors into the receiver's log.
    pub cursors: Cursors,
    #[serde(rename = "floor")]
    pub horizon: u64,
    /// What the sender holds, or still has entries of. Partitions that a transfer is filling are left out until it
    /// ends, or each follower would be told of every key that arrives.
    pub stored: PartitionSet,
    pub complete: PartitionSet,
    #[serde(rename = "fresh")]
    pub ready: bool,
    #[serde(rename = "recovering")]
    pub discarding: bool,
    pub stopping: bool,
    pub clock_ms: u64,
    #[serde(default)]
    pub capabilities: Capabilities,
}

impl Rpc for Probe {
    const KIND: &str = "probe";
    const MEMBERS_ONLY: bool = false;
    type Answer = Probe;
}

impl Replica {
    pub(crate) async fn run_prober(self: &Arc<Self>, peer: &Peer) {
        let (began, mut failures) = (Instant::now(), 0_u32);
        loop {
            let pause = match self.probe(peer).await {
                Ok(pause) => {
                    failures = 0;
                    pause
                }
                Err(error) => {
                    failures = failures.saturating_add(1);
                    tracing::debug!(peer = %peer.id, %error, "a probe failed");
                    // A node that has just started must not give up on a peer before it has tried the right address.
                    let may_be_elsewhere = match &peer.info.lock().addresses {
                        Some(addresses) => addresses.peer_fallback.is_some() && failures == 1,
                        None => began.elapsed() < PROBE_TIMEOUT,
                    };
                    self.update(|progress| {
                        let info = progress.peers.get_mut(&peer.id);
                        if let Some(it) = info.filter(|it| !(may_be_elsewhere && it.contact == Contact::Untried)) {
                            it.contact = Contact::Absent;
                        }
                    });
                    // One late answer from a busy peer must not end a long transfer.
                    if failures > 1 {
                        peer.target.send_replace(None);
                    }
                    let is_ending = matches!(error, CallError::Lost(_)) && failures <= QUICK_RETRIES;
                    if is_ending { QUICK_RETRY_PAUSE } else { PROBE_EVERY }
                }
            };
            sleep(MIN_PAUSE).await;
            timeout(pause, peer.probe_now.notified()).await.ok();
        }
    }

    /// Returns the pause before the next.
    async fn probe(self: &Arc<Self>, peer: &Peer) -> Result<Duration, CallError> {
        let view = self.view().ok_or_else(|| CallError::Unreachable("this node has no layout".into()))?;
        let has_layout = peer.info.lock().version >= Some(view.version());
        let probe = self.describe_to(&peer.id, !has_layout).map_err(|refusal| CallError::Refused(refusal.0))?;
        let began = Instant::now();
        let reply = self.call(peer, view.version(), &probe, PROBE_TIMEOUT).await;
        // Whatever went wrong, the next one carries the layout, in case the peer has none.
        peer.info.lock().version = reply.as_ref().ok().and_then(|reply| reply.version);
        let Reply { version, position, refills, body: answer } = reply?;
        peer.note_answered_by(answer.incarnation);
        let midway_ms = probe.clock_ms + began.elapsed().as_millis() as u64 / 2;
        peer.info.lock().skew_ms = Some(answer.clock_ms.wrapping_sub(midway_ms) as i64);
        self.hear(&peer.id, &answer).await;

        self.update(|progress| {
            if let Some(it) = progress.peers.get_mut(&peer.id) {
                it.contact = if answer.discarding { Contact::Absent } else { Contact::Present };
                let seen = &mut progress.persistent.peers.entry(peer.id.clone()).or_default().seen;
                if position.is_some_and(|now| seen.is_none_or(|seen| seen.position.incarnation != now.incarnation)) {
                    *seen = position.map(|position| SeenPosition { position, refills });
                }
            }
        });
        let target = version.zip(position).map(|(version, position)| PullTarget {
            version,
            position,
            refills,
            stored: answer.stored,
            complete: answer.complete,
            asked_after_refills: view.status.refills,
        });
        peer.target.send_replace(target);
        let is_behind =
            view.status.is_member && !((view.status.held & answer.stored) - view.status.complete).is_empty();
        let is_changing = !answer.discarding && (target.is_none() || (is_behind && !answer.ready));
        Ok(if is_changing { PROBE_AGAIN_SOON } else { PROBE_EVERY })
    }

    pub(crate) async fn answer_probe(
        self: &Arc<Self>,
        from: &MemberId,
        has_layout: bool,
        probe: Probe,
    ) -> Result<Probe, Refusal> {
        self.hear(from, &probe).await;
        self.describe_to(from, !has_layout)
    }

    fn describe_to(&self, peer: &MemberId, with_layout: bool) -> Result<Probe, Refusal> {
        let view = self.view().ok_or_else(|| Refusal(format!("{} has no layout yet", self.id)))?;
        let persistent = self.progress.lock().persistent.peers.get(peer).cloned().unwrap_or_default();
        let (horizon, occupied) = {
            let summary = self.store.summary();
            (summary.horizon, summary.occupied())
        };
        Ok(Probe {
            incarnation: self.incarnation,
            addresses: self.settings.addresses.clone(),
            layout: with_layout.then(|| Layout::clone(&view.layout)),
            seen: persistent.seen,
            cursors: persistent.cursors,
            horizon,
            stored: (view.status.held | occupied) - (*self.filling.lock() - view.status.complete),
            complete: view.status.complete,
            ready: view.status.ready,
            discarding: view.status.discarding || !view.status.is_member,
            stopping: self.is_stopping(),
            clock_ms: self.clock.now_ms(),
            capabilities: capability::supported(),
        })
    }

    async fn hear(self: &Arc<Self>, from: &MemberId, probe: &Probe) {
        if let Some(layout) = &probe.layout {
            self.offer_layout(layout.clone());
            // On a slow disk, a probe that waited for the layout to be saved would make this node look unreachable.
            let is_taken =
                |now: &Option<Arc<ClusterView>>| now.as_ref().is_some_and(|now| now.version() >= layout.version);
            timeout(PROBE_TIMEOUT / 2, self.watch_view().wait_for(is_taken)).await.ok();
        }
        let Some(view) = self.view() else { return };
        let Some((peer, peer_holds)) = view.peers.get(from) else { return };
        self.learn_addresses(from, &probe.addresses);
        self.check_for_rollback(from, probe);
        if self.view().is_some_and(|now| now.status.verified) {
            self.peer_horizon.fetch_max(probe.horizon, Relaxed);
        }

        let mut cursors = probe.cursors.clone();
        let head = self.store.head();
        let is_void = |position| !self.progress.lock().persistent.has_reached(position, head);
        let void = probe.cursors.iter().filter(|cursor| is_void(cursor.position));
        cursors.retain(PartitionSet::ALL - PartitionSet::union(void.map(|cursor| cursor.partitions)));
        peer.outbox.note_read_through(cursors.slowest(*peer_holds & probe.stored & view.status.held));

        let mut info = peer.info.lock();
        (info.cursors, info.stopping, info.clock_ms) = (cursors, probe.stopping, probe.clock_ms);
        info.clock_read_at = Some(Instant::now());
        info.capabilities.clone_from(&probe.capabilities);
        info.serves = if probe.ready { probe.complete } else { PartitionSet::NONE };
        let before = info.incarnation.replace(probe.incarnation);
        if before.is_some_and(|before| before != probe.incarnation) {
            peer.restarted.notify_waiters();
        }
        if before != Some(probe.incarnation) || !peer.is_reachable() {
            peer.probe_now.notify_one();
        }
    }

    /// A peer that has seen more of this node's log than there is shows that the volume was wiped or rolled back.
    fn check_for_rollback(&self, from: &MemberId, probe: &Probe) {
        let head = self.store.head();
        self.update(|progress| {
            let is_first_probe = progress.peers.get(from).is_some_and(|peer| !peer.has_witnessed);
            if let Some(seen) = probe.seen
                && progress.note_seen_position(seen, probe.horizon, head, is_first_probe)
            {
                tracing::warn!(event = "rollback", peer = %from, seen = seen.position.seq, head, "this volume has lost writes; refilling it");
            }
            if let Some(peer) = progress.peers.get_mut(from) {
                peer.has_witnessed = true;
            }
        });
    }
}

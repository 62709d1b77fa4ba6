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

use super::{Goal, Peer};
use crate::replication::{
    Replica, Standing,
    rpc::{Ask, CallError, Refusal, Reply},
    state::{cursor::Cursors, persistent::Sighting, progress::Contact},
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
    /// Left out when the other side is known to have it.
    pub layout: Option<Layout>,
    /// The furthest that the sender has seen the receiver's log.
    pub seen: Option<Sighting>,
    /// The sender's cursors into the receiver's log.
    pub cursors: Cursors,
    pub floor: u64,
    /// What the sender holds, or still has entries of. Partitions that a transfer is filling are left out until it
    /// ends, or each follower would be told of every key that arrives.
    pub stored: PartitionSet,
    pub complete: PartitionSet,
    pub fresh: bool,
    pub recovering: bool,
    pub stopping: bool,
    pub clock_ms: u64,
    #[serde(default)]
    pub capabilities: Capabilities,
}

impl Ask for Probe {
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
                    let may_be_elsewhere = match &peer.known.lock().addresses {
                        Some(addresses) => addresses.peer_fallback.is_some() && failures == 1,
                        None => began.elapsed() < PROBE_TIMEOUT,
                    };
                    self.update(|progress| {
                        let known = progress.peers.get_mut(&peer.id);
                        if let Some(it) = known.filter(|it| !(may_be_elsewhere && it.contact == Contact::Untried)) {
                            it.contact = Contact::Absent;
                        }
                    });
                    // One late answer from a busy peer must not end a long transfer.
                    if failures > 1 {
                        peer.goal.send_replace(None);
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
        let standing = self.standing().ok_or_else(|| CallError::Unreachable("this node has no layout".into()))?;
        let has_layout = peer.known.lock().version >= Some(standing.version());
        let probe = self.describe_to(&peer.id, !has_layout).map_err(|refusal| CallError::Refused(refusal.0))?;
        let began = Instant::now();
        let reply = self.call(peer, standing.version(), &probe, PROBE_TIMEOUT).await;
        // Whatever went wrong, the next one carries the layout, in case the peer has none.
        peer.known.lock().version = reply.as_ref().ok().and_then(|reply| reply.version);
        let Reply { version, position, recoveries, body: answer } = reply?;
        peer.note_answered_by(answer.incarnation);
        let midway_ms = probe.clock_ms + began.elapsed().as_millis() as u64 / 2;
        peer.known.lock().skew_ms = Some(answer.clock_ms.wrapping_sub(midway_ms) as i64);
        self.hear(&peer.id, &answer).await;

        self.update(|progress| {
            if let Some(it) = progress.peers.get_mut(&peer.id) {
                it.contact = if answer.recovering { Contact::Absent } else { Contact::Present };
                let seen = &mut progress.memory.peers.entry(peer.id.clone()).or_default().seen;
                if position.is_some_and(|now| seen.is_none_or(|seen| seen.position.incarnation != now.incarnation)) {
                    *seen = position.map(|position| Sighting { position, recoveries });
                }
            }
        });
        let goal = version.zip(position).map(|(version, position)| Goal {
            version,
            position,
            recoveries,
            stored: answer.stored,
            complete: answer.complete,
            asked_after_recoveries: standing.claims.recoveries,
        });
        peer.goal.send_replace(goal);
        let is_behind = standing.claims.is_member
            && !((standing.claims.held & answer.stored) - standing.claims.complete).is_empty();
        let is_changing = !answer.recovering && (goal.is_none() || (is_behind && !answer.fresh));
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
        let standing = self.standing().ok_or_else(|| Refusal(format!("{} has no layout yet", self.id)))?;
        let memory = self.progress.lock().memory.peers.get(peer).cloned().unwrap_or_default();
        let (floor, occupied) = {
            let summary = self.store.summary();
            (summary.floor, summary.occupied())
        };
        Ok(Probe {
            incarnation: self.incarnation,
            addresses: self.settings.addresses.clone(),
            layout: with_layout.then(|| Layout::clone(&standing.layout)),
            seen: memory.seen,
            cursors: memory.cursors,
            floor,
            stored: (standing.claims.held | occupied) - (*self.filling.lock() - standing.claims.complete),
            complete: standing.claims.complete,
            fresh: standing.claims.fresh,
            recovering: standing.claims.recovering || !standing.claims.is_member,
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
                |now: &Option<Arc<Standing>>| now.as_ref().is_some_and(|now| now.version() >= layout.version);
            timeout(PROBE_TIMEOUT / 2, self.watch_standing().wait_for(is_taken)).await.ok();
        }
        let Some(standing) = self.standing() else { return };
        let Some((peer, peer_holds)) = standing.peers.get(from) else { return };
        self.learn_addresses(from, &probe.addresses);
        self.check_for_rollback(from, probe);
        if self.standing().is_some_and(|now| now.claims.verified) {
            self.peer_floor.fetch_max(probe.floor, Relaxed);
        }

        let mut cursors = probe.cursors.clone();
        let head = self.store.head();
        let is_void = |position| !self.progress.lock().memory.has_reached(position, head);
        let void = probe.cursors.iter().filter(|cursor| is_void(cursor.position));
        cursors.retain(PartitionSet::ALL - PartitionSet::union(void.map(|cursor| cursor.partitions)));
        peer.outbox.note_read_through(cursors.slowest(*peer_holds & probe.stored & standing.claims.held));

        let mut known = peer.known.lock();
        (known.cursors, known.stopping, known.clock_ms) = (cursors, probe.stopping, probe.clock_ms);
        known.clock_read_at = Some(Instant::now());
        known.capabilities.clone_from(&probe.capabilities);
        known.serves = if probe.fresh { probe.complete } else { PartitionSet::NONE };
        let before = known.incarnation.replace(probe.incarnation);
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
            let is_first_word = progress.peers.get(from).is_some_and(|peer| !peer.has_witnessed);
            if let Some(seen) = probe.seen
                && progress.note_sighting(seen, probe.floor, head, is_first_word)
            {
                tracing::warn!(event = "rollback", peer = %from, seen = seen.position.seq, head, "this volume has lost writes; refilling it");
            }
            if let Some(peer) = progress.peers.get_mut(from) {
                peer.has_witnessed = true;
            }
        });
    }
}

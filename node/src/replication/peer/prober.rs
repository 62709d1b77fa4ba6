//! Once a second each node tells each peer where it stands, and hears the same. Layouts, addresses, cursors and
//! clocks all spread this way, which is why a cluster needs no ZooKeeper to serve.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep, timeout};
use understudy_cluster::{Layout, LayoutVersion, MemberId, PartitionSet, capability};

use super::{Clocks, Peer, PullTarget, clocks::Answered};
use crate::{
    clock::Clock,
    replication::{
        ClusterView, MemberState, Phase, SeenPosition, Settings,
        pull::Transfers,
        rpc::{self, CallError, Refusal, Reply, messages::Probe},
    },
    storage::Store,
};

const PROBE_EVERY: Duration = Duration::from_secs(1);
/// For a peer that is not yet verified or ready. That usually takes it one probe of its own, and a pull is waiting.
const PROBE_AGAIN_SOON: Duration = Duration::from_millis(100);
const MIN_PAUSE: Duration = Duration::from_millis(5);
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
/// A process that is ending breaks its connections one by one, and only then refuses new ones.
const QUICK_RETRIES: u32 = 5;
const QUICK_RETRY_PAUSE: Duration = Duration::from_millis(20);

pub struct Prober<'a> {
    pub state: &'a MemberState,
    pub store: &'a Store,
    pub rpc: &'a rpc::Client,
    pub clock: &'a dyn Clock,
    pub transfers: &'a Transfers,
    pub clocks: &'a Clocks,
    pub settings: &'a Settings,
}

impl Prober<'_> {
    pub async fn run(self, peer: &Peer) {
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
                    let may_be_elsewhere = match &peer.address.lock().addresses {
                        Some(addresses) => addresses.peer_fallback.is_some() && failures == 1,
                        None => began.elapsed() < PROBE_TIMEOUT,
                    };
                    self.state.note_probe_failed(&peer.id, may_be_elsewhere);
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
    async fn probe(&self, peer: &Peer) -> Result<Duration, CallError> {
        let view = self.state.view().ok_or_else(|| CallError::Unreachable("this node has no layout".into()))?;
        let has_layout = peer.info.lock().version >= Some(view.version());
        let probe = self.describe_to(&peer.id, !has_layout).map_err(|refusal| CallError::Refused(refusal.0))?;
        let began = Instant::now();
        let reply = self.rpc.call(peer, view.version(), &probe, PROBE_TIMEOUT).await;
        // Whatever went wrong, the next one carries the layout, in case the peer has none.
        peer.info.lock().version = reply.as_ref().ok().and_then(|reply| reply.version);
        let Reply { version, position, refills, body: answer, .. } = reply?;
        peer.note_answered_by(&answer, began.elapsed());
        let midway_ms = probe.clock_ms + began.elapsed().as_millis() as u64 / 2;
        peer.info.lock().skew_ms = Some(answer.clock_ms.wrapping_sub(midway_ms) as i64);
        let times = Answered { asked_at: began, clock_ms: answer.clock_ms, cluster_time_ms: answer.cluster_time_ms };
        self.clocks.note(&peer.id, &times, |id| view.peers.contains_key(id));
        self.take_in(&peer.id, &answer).await;

        let seen = position.map(|position| SeenPosition { position, refills });
        self.state.note_probe_answered(&peer.id, answer.discarding, seen);
        let target = version.zip(position).map(|(version, position)| PullTarget {
            version,
            position,
            refills,
            stored: answer.stored,
            complete: answer.complete,
            asked_after_refills: view.status.refills,
            report: answer.stable,
        });
        peer.target.send_replace(target);
        let is_behind = view.status.phase != Phase::Joining
            && !((view.status.held & answer.stored) - view.status.complete).is_empty();
        let is_changing = !answer.discarding && (target.is_none() || (is_behind && !answer.ready));
        Ok(if is_changing { PROBE_AGAIN_SOON } else { PROBE_EVERY })
    }

    /// `version` is that of the sender's layout.
    pub async fn answer(self, from: MemberId, version: LayoutVersion, probe: Probe) -> Result<Probe, Refusal> {
        let view = self.state.view();
        let has_layout = view.as_ref().is_none_or(|view| view.version() <= version);
        // Before a new layout is taken, or the probe which that sets off would carry it straight back.
        if let Some(peer) = view.as_ref().and_then(|view| view.peer(&from)) {
            let mut info = peer.info.lock();
            info.version = info.version.max(Some(version));
        }
        self.take_in(&from, &probe).await;
        self.describe_to(&from, !has_layout)
    }

    fn describe_to(&self, peer: &MemberId, with_layout: bool) -> Result<Probe, Refusal> {
        let view = self.state.view().ok_or_else(|| Refusal(format!("{} has no layout yet", self.state.id)))?;
        let (horizon, occupied) = {
            let summary = self.store.summary();
            (summary.horizon, summary.occupied())
        };
        Ok(Probe {
            incarnation: self.state.incarnation,
            addresses: self.settings.addresses.clone(),
            layout: with_layout.then(|| Layout::clone(&view.layout)),
            seen: self.state.rollback.seen(peer),
            cursors: self.state.cursors.of(peer),
            horizon,
            stored: (view.status.held | occupied) - (self.transfers.filling() - view.status.complete),
            complete: view.status.complete,
            ready: view.status.phase.is_ready(),
            discarding: !view.status.phase.takes_data(),
            stopping: self.state.is_stopping(),
            clock_ms: self.clock.now_ms(),
            cluster_time_ms: self.clocks.vouch(self.clock.now_ms()),
            pressure: self.state.pressure(),
            max_value_bytes: Some(self.settings.max_value_bytes),
            capabilities: capability::supported(),
            stable: self.state.stable.report(self.clock.now_ms()),
        })
    }

    async fn take_in(&self, from: &MemberId, probe: &Probe) {
        if let Some(layout) = &probe.layout {
            self.state.offer_layout(layout.clone());
            // On a slow disk, a probe that waited for the layout to be saved would make this node look unreachable.
            let is_taken =
                |now: &Option<Arc<ClusterView>>| now.as_ref().is_some_and(|now| now.version() >= layout.version);
            timeout(PROBE_TIMEOUT / 2, self.state.watch_view().wait_for(is_taken)).await.ok();
        }
        let Some(view) = self.state.view() else { return };
        // Before a rollback is found, so that the era which that begins is later than the peer's.
        self.state.stable.note_report(from, probe.stable);
        let Some((peer, peer_holds)) = view.peers.get(from) else { return };
        self.state.learn_addresses(from, &probe.addresses);
        self.state.check_for_rollback(from, probe.seen, probe.horizon);

        // A cursor into records that this node has lost would hide the new ones that took their numbers.
        let mut cursors = probe.cursors.clone();
        let head = self.store.head();
        let is_void = |position| !self.state.rollback.runs.has_reached(position, head);
        let void = probe.cursors.iter().filter(|cursor| is_void(cursor.position));
        cursors.retain(PartitionSet::ALL - PartitionSet::union(void.map(|cursor| cursor.partitions)));
        peer.outbox.note_read_through(cursors.slowest(*peer_holds & probe.stored & view.status.held));

        let mut info = peer.info.lock();
        (info.cursors, info.stopping, info.clock_ms) = (cursors, probe.stopping, probe.clock_ms);
        (info.pressure, info.max_value_bytes) = (probe.pressure, probe.max_value_bytes);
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
}

//! Adopts new layouts and saves progress. A member acts on a layout, or calls a partition complete, only after saving it.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout},
};
use understudy_cluster::{Layout, MemberId, Role};

use super::{ClusterView, MemberState, Ring, persistent::OwnCopy, progress::Progress};
use crate::{
    clock::Clock,
    metrics::Metrics,
    replication::Peer,
    storage::{self, Change, Durability},
};

/// Cursors may lag on disk: after a restart the node only reads a little log again.
const SAVE_EVERY: Duration = Duration::from_secs(2);
const RETRY_EVERY: Duration = Duration::from_millis(500);

/// Work that other tasks leave for the layout manager.
#[derive(Default)]
pub(super) struct Agenda {
    pub layout: Mutex<Option<Layout>>,
    must_save: AtomicBool,
    /// The highest GC horizon that a peer has reported.
    pub peer_horizon: AtomicU64,
    pub changed: Notify,
}

impl Agenda {
    pub fn save_soon(&self) {
        self.must_save.store(true, Relaxed);
        self.changed.notify_one();
    }
}

pub struct LayoutManager<'a, F> {
    pub state: &'a MemberState,
    pub metrics: &'a Metrics,
    pub clock: &'a dyn Clock,
    /// Starts the loops for a member that is new in the layout.
    pub start_peer: F,
}

impl<F: Fn(Arc<Peer>)> LayoutManager<'_, F> {
    /// Puts the layout that the volume remembers into use.
    pub fn resume(&self) {
        let mut progress = self.state.progress.lock();
        if let Some(layout) = progress.own.layout.clone() {
            self.install(&mut progress, layout);
        }
    }

    pub async fn run(self) {
        let (agenda, mut last_saved) = (&self.state.agenda, Instant::now());
        loop {
            let offered = agenda.layout.lock().clone();
            if let Some(layout) = offered {
                self.adopt(layout).await;
            }
            let is_due = agenda.must_save.swap(false, Relaxed) || last_saved.elapsed() >= SAVE_EVERY;
            if is_due {
                last_saved = Instant::now();
                self.advance_held_time();
            }
            if let Err(error) = self.save_progress(is_due).await {
                tracing::warn!(%error, "could not save the node's progress");
                sleep(RETRY_EVERY).await;
            }
            timeout(RETRY_EVERY, agenda.changed.notified()).await.ok();
        }
    }

    fn advance_held_time(&self) {
        let written_ms = self.state.stable.written_ms(self.clock.now_ms());
        let progress = self.state.progress.lock();
        if progress.own.layout.as_ref().is_some_and(Layout::is_settled) {
            self.state.stable.advance_held_time(progress.peers.values().map(|peer| peer.finished_pull), written_ms);
        }
    }

    async fn save_progress(&self, even_if_unchanged: bool) -> storage::Result<()> {
        let state = self.state;
        // A member that joined after a purge must refuse late entries too, so it adopts its peers' GC horizon.
        let millis = state.agenda.peer_horizon.load(Relaxed);
        if millis > state.store.summary().horizon {
            state.store.apply(vec![Change::RaiseHorizon { millis }], Durability::Policy).await?;
        }
        let _saving = state.file.saving.lock().await;
        let Some(status) = state.view().map(|view| view.status) else { return Ok(()) };
        if even_if_unchanged || !(status.synced - status.complete).is_empty() {
            let mark_complete = |own: &mut OwnCopy| {
                if own.refills == status.refills {
                    own.complete = own.complete | status.synced;
                }
            };
            state.save_locked(mark_complete).await?;
        }
        Ok(())
    }

    async fn adopt(&self, layout: Layout) {
        let (state, before) = (self.state, self.state.view());
        let is_no_newer =
            |now: &ClusterView| now.layout.cluster_id != layout.cluster_id || now.version() >= layout.version;
        if before.as_deref().is_some_and(is_no_newer) {
            return;
        }
        let _saving = state.file.saving.lock().await;
        let mut persistent = state.collect();
        persistent.adopt(&layout, &state.id, state.volume);
        if let Err(error) = state.write(persistent).await {
            return tracing::warn!(%error, version = %layout.version, "could not save a new layout");
        }
        let mut progress = state.progress.lock();
        let discard = progress.own.discard;
        let departed = progress.own.adopt(&layout, &state.id, state.volume);
        state.rollback.retain(|peer| !departed.contains(peer));
        state.cursors.reset(|peer| departed.contains(peer) || departed.contains(&state.id));
        if progress.own.discard != discard {
            progress.start_over();
        }
        let (version, role, settled) = (layout.version, layout.role_of(&state.id), layout.is_settled());
        let roles = (before.map(|before| before.status.role), role);
        if roles == (Some(Role::Active), Role::Standby) {
            // Set before the role is published, or a request could see a standby that is not draining, and be refused.
            *state.demoted_at.lock() = Some(Instant::now());
        }
        self.install(&mut progress, layout);
        drop(progress);

        tracing::info!(event = "layout", %version, role = role.as_str(), settled, "took a new layout");
        match roles {
            (Some(Role::Standby), Role::Active) => {
                self.metrics.promotions.inc();
                tracing::info!(event = "promoted", %version, "this node is now active");
            }
            (Some(Role::Active), Role::Standby) => {
                tracing::info!(event = "demoted", %version, "this node is no longer active");
            }
            _ => {}
        }
    }

    /// Makes the peers match `layout`, and publishes it.
    fn install(&self, progress: &mut Progress, layout: Layout) {
        let (state, before) = (self.state, self.state.view());
        let mut peers = BTreeMap::new();
        for (id, member) in layout.members.iter().filter(|(id, _)| **id != state.id) {
            let kept = before.as_ref().and_then(|before| before.peer(id)).filter(|peer| peer.joined == member.joined);
            let peer = kept.cloned().unwrap_or_else(|| {
                progress.peers.insert(id.clone(), Default::default());
                Arc::new(Peer::new(id.clone(), member.joined, state.addresses.entry(id)))
            });
            peers.insert(id.clone(), (peer, layout.held_by(id)));
        }
        progress.peers.retain(|id, _| peers.contains_key(id));
        state.cursors.track(peers.keys(), layout.held_by(&state.id));
        let status = progress.assess(&state.id, &layout);
        let is_kept = |id: &MemberId| is_in(before.as_ref(), &peers[id].0);
        state.stable.note_layout(&layout, &status, is_kept);
        let ring = Arc::new(Ring::new(&layout, &state.id));
        let view = Arc::new(ClusterView { layout: Arc::new(layout), ring, peers: Arc::new(peers), status });
        state.view.send_replace(Some(view.clone()));

        let gone = before.iter().flat_map(|before| before.all_peers()).filter(|peer| !is_in(Some(&view), peer));
        gone.for_each(|peer| peer.removed.cancel());
        view.all_peers().filter(|peer| !is_in(before.as_ref(), peer)).for_each(|peer| (self.start_peer)(peer.clone()));
        state.probe_all();
        state.agenda.changed.notify_one();
    }
}

fn is_in(view: Option<&Arc<ClusterView>>, peer: &Arc<Peer>) -> bool {
    view.and_then(|view| view.peer(&peer.id)).is_some_and(|other| Arc::ptr_eq(other, peer))
}

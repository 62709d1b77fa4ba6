//! Keeps a node's view in step with its disk: nothing is claimed, and no layout acted on, before it is saved.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use tokio::time::{Instant, timeout};
use understudy_cluster::{Layout, MemberId, PartitionSet, Role, znode::Addresses};

use super::{persistent::PersistentState, progress::Progress};
use crate::{
    replication::{ClusterView, Replica, Ring, peer::Peer},
    storage,
    storage::{Change, Durability, disk::document},
};

/// Cursors may lag on disk: after a restart the node only reads a little log again.
const SAVE_EVERY: Duration = Duration::from_secs(2);
const RETRY_EVERY: Duration = Duration::from_millis(500);
/// The file and its folder.
const SYNCS_IN_A_SAVE: u32 = 2;

impl Replica {
    /// Hands over a layout from any thread. It takes effect once it is on disk.
    pub fn offer_layout(&self, layout: Layout) {
        let mut offered = self.offered.lock();
        // One of another cluster, from before this node had its own, must not keep out later ones.
        if offered.as_ref().is_none_or(|it| it.version < layout.version || it.cluster_id != layout.cluster_id) {
            *offered = Some(layout);
            self.work_due.notify_one();
        }
    }

    pub fn has_unsaved_layout(&self) -> bool {
        let offered = self.offered.lock().as_ref().map(|layout| layout.version);
        offered > self.view().map(|view| view.version())
    }

    pub(crate) async fn run_layout_manager(self: &Arc<Self>) {
        let mut last_saved = Instant::now();
        loop {
            let offered = self.offered.lock().clone();
            if let Some(layout) = offered {
                self.save_and_install(layout).await;
            }
            let is_due = self.has_new_address.swap(false, Relaxed) || last_saved.elapsed() >= SAVE_EVERY;
            if is_due {
                last_saved = Instant::now();
            }
            if let Err(error) = self.keep_up(is_due).await {
                tracing::warn!(%error, "could not save the node's progress");
                tokio::time::sleep(RETRY_EVERY).await;
            }
            timeout(RETRY_EVERY, self.work_due.notified()).await.ok();
        }
    }

    async fn keep_up(&self, save_anyway: bool) -> storage::Result<()> {
        // A member that joined after a purge needs the horizon as much as one that took part.
        let millis = self.peer_horizon.load(Relaxed);
        if millis > self.store.summary().horizon {
            self.store.apply(vec![Change::RaiseHorizon { millis }], Durability::Policy).await?;
        }
        let _saving = self.saving.lock().await;
        let Some(status) = self.view().map(|view| view.status) else { return Ok(()) };
        if save_anyway || !(status.synced - status.complete).is_empty() {
            let edit = |persistent: &mut PersistentState| {
                if persistent.refills == status.refills {
                    persistent.complete = persistent.complete | status.synced;
                }
            };
            self.save_locked(edit).await?;
        }
        Ok(())
    }

    /// Saves the persistent with `edit` applied, and only then applies it to the one in use.
    pub(crate) async fn save(&self, edit: impl Fn(&mut PersistentState)) -> storage::Result<()> {
        let _saving = self.saving.lock().await;
        self.save_locked(edit).await
    }

    async fn save_locked(&self, edit: impl Fn(&mut PersistentState)) -> storage::Result<()> {
        let edited = |progress: &Progress| {
            let mut persistent = progress.persistent.clone();
            edit(&mut persistent);
            persistent
        };
        let persistent = edited(&self.progress.lock());
        self.write_persistent(persistent).await?;
        self.update(|progress| progress.persistent = edited(progress));
        Ok(())
    }

    async fn write_persistent(&self, mut persistent: PersistentState) -> storage::Result<()> {
        persistent.synced_seq = self.store.synced();
        for id in persistent.layout.iter().flat_map(|layout| layout.members.keys()).filter(|id| **id != self.id) {
            persistent.peers.entry(id.clone()).or_default().addresses = self.addresses_of(id);
        }
        if *self.last_saved.lock() != persistent {
            let write =
                move |shared: &storage::Shared| document::save(shared.disk.as_ref(), &persistent).map(|()| persistent);
            let _step = self.store.watchdog().documents.begin(SYNCS_IN_A_SAVE);
            *self.last_saved.lock() = self.store.blocking(write).await?;
        }
        Ok(())
    }

    async fn save_and_install(self: &Arc<Self>, layout: Layout) {
        let before = self.view();
        if before
            .as_ref()
            .is_some_and(|now| now.layout.cluster_id != layout.cluster_id || now.version() >= layout.version)
        {
            return;
        }
        let _saving = self.saving.lock().await;
        let mut persistent = self.progress.lock().persistent.clone();
        persistent.adopt(&layout, &self.id, self.volume);
        if let Err(error) = self.write_persistent(persistent).await {
            return tracing::warn!(%error, version = %layout.version, "could not save a new layout");
        }
        let mut progress = self.progress.lock();
        let discard = progress.persistent.discard;
        progress.persistent.adopt(&layout, &self.id, self.volume);
        if progress.persistent.discard != discard {
            progress.start_over();
        }
        let (version, role, settled) = (layout.version, layout.role_of(&self.id), layout.is_settled());
        let roles = (before.map(|before| before.status.role), role);
        if roles == (Some(Role::Active), Role::Standby) {
            // First, or a request that sees the new role and no drain period is turned away.
            *self.demoted_at.lock() = Some(Instant::now());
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
    pub(crate) fn install(self: &Arc<Self>, progress: &mut Progress, layout: Layout) {
        let before = self.view();
        let held = layout.held_by(&self.id);
        let mut peers = BTreeMap::new();
        for (id, member) in layout.members.iter().filter(|(id, _)| **id != self.id) {
            let kept = before.as_ref().and_then(|before| before.peer(id)).filter(|peer| peer.joined == member.joined);
            let peer = kept.cloned().unwrap_or_else(|| {
                progress.peers.insert(id.clone(), Default::default());
                progress.persistent.peers.entry(id.clone()).or_default();
                Arc::new(Peer::new(id.clone(), member.joined, self.addresses_of(id)))
            });
            peers.insert(id.clone(), (peer, layout.held_by(id)));
        }
        progress.peers.retain(|id, _| peers.contains_key(id));
        for peer in progress.peers.values_mut() {
            peer.pulling = peer.pulling & held;
            peer.received.iter_mut().for_each(|range| range.partitions = range.partitions & held);
        }
        let status = progress.assess(&self.id, &layout);
        let ring = Arc::new(Ring::new(&layout, &self.id));
        let view = Arc::new(ClusterView { layout: Arc::new(layout), ring, peers: Arc::new(peers), status });
        self.view.send_replace(Some(view.clone()));

        let is_in = |view: Option<&Arc<ClusterView>>, peer: &Arc<Peer>| {
            view.and_then(|view| view.peer(&peer.id)).is_some_and(|other| Arc::ptr_eq(other, peer))
        };
        let gone = before.iter().flat_map(|before| before.all_peers()).filter(|peer| !is_in(Some(&view), peer));
        gone.for_each(|peer| peer.removed.cancel());
        view.all_peers().filter(|peer| !is_in(before.as_ref(), peer)).for_each(|peer| self.start_peer(peer.clone()));
        self.probe_all();
        self.work_due.notify_one();
    }

    fn start_peer(self: &Arc<Self>, peer: Arc<Peer>) {
        let replica = self.clone();
        self.spawn(async move {
            // The follower comes first, so that it is listening before the prober sets the first target.
            let tasks = futures::future::join4(
                replica.run_follower(&peer),
                replica.run_prober(&peer),
                replica.run_shipper(&peer),
                replica.run_exit_watch(&peer),
            );
            peer.removed.run_until_cancelled(tasks).await;
        });
    }

    /// Edits the progress, and publishes the claims that follow from it.
    pub(crate) fn update(&self, edit: impl FnOnce(&mut Progress)) {
        let mut progress = self.progress.lock();
        edit(&mut progress);
        let Some(before) = self.view() else { return };
        let status = progress.assess(&self.id, &before.layout);
        if status != before.status {
            self.view.send_replace(Some(Arc::new(ClusterView { status, ..ClusterView::clone(&before) })));
            self.work_due.notify_one();
            // Peers wait for these, and this node's own pulls could not run before.
            if (status.verified, status.ready, status.complete)
                != (before.status.verified, before.status.ready, before.status.complete)
            {
                self.probe_all();
            }
        }
    }

    pub(crate) fn probe_all(&self) {
        self.view().iter().flat_map(|view| view.all_peers()).for_each(|peer| peer.probe_now.notify_one());
    }

    /// Notes where a member listens. It need not be in the layout yet.
    pub fn learn_addresses(&self, id: &MemberId, addresses: &Addresses) {
        // Held so that a peer that is being installed cannot miss the address.
        let _progress = self.progress.lock();
        if self.addresses.lock().insert(id.clone(), addresses.clone()).as_ref() == Some(addresses) {
            return;
        }
        // Saved at once: a node that restarts without it would take the peer for absent, and serve what it has.
        self.has_new_address.store(true, Relaxed);
        self.work_due.notify_one();
        if let Some(peer) = self.view().as_ref().and_then(|view| view.peer(id)) {
            let mut info = peer.info.lock();
            (info.addresses, info.use_fallback) = (Some(addresses.clone()), false);
            peer.probe_now.notify_one();
        }
    }

    /// The last record of this node's log that no peer still needs.
    pub(crate) fn slowest_cursor(&self) -> u64 {
        let Some(view) = self.view() else { return u64::MAX };
        let shared = |held: &PartitionSet| *held & view.status.held;
        view.peers.values().map(|(peer, held)| peer.info.lock().cursors.slowest(shared(held))).min().unwrap_or(u64::MAX)
    }
}

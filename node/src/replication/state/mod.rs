//! What a member knows of its cluster and of its own copy.
//!
//! Its progress is private to this module. Other modules report facts through [`MemberState`], and read the
//! [`ClusterView`] that follows from them, whose [`Phase`] says what the member may do.

mod cursor;
mod layout_manager;
mod persistent;
mod phase;
mod probes;
mod progress;
mod pulls;
mod ring;
mod saving;
mod stable;
mod view;

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{
            AtomicBool, AtomicU64,
            Ordering::{Relaxed, SeqCst},
        },
    },
};

pub use cursor::{Cursor, Cursors, SeqRange, SeqRanges};
pub use layout_manager::LayoutManager;
use parking_lot::Mutex;
pub use persistent::{Discard, SeenPosition};
pub use phase::Phase;
pub use ring::{Owners, Ring};
pub use stable::{StableReport, StableTime};
use tokio::{
    sync::{Notify, watch},
    time::Instant,
};
use understudy_cluster::{Incarnation, Layout, LayoutVersion, MemberId, VolumeId, znode::Addresses};
pub use view::{ClusterView, ReplicaStatus};

use self::{persistent::PersistentState, progress::Progress};
use super::rpc::Refusal;
use crate::storage::{self, Position, Store, disk::document};

pub struct MemberState {
    pub id: MemberId,
    pub volume: VolumeId,
    /// Drawn at random at each start, so that a position in this log names the run that wrote it.
    pub incarnation: Incarnation,
    store: Arc<Store>,
    /// Taken before `addresses` and any peer's own lock.
    progress: Mutex<Progress>,
    view: watch::Sender<Option<Arc<ClusterView>>>,
    addresses: Mutex<BTreeMap<MemberId, Addresses>>,
    demoted_at: Mutex<Option<Instant>>,
    stopping: AtomicBool,
    generation: AtomicU64,
    /// Held from the start of a save until its result is in use.
    saving: tokio::sync::Mutex<()>,
    /// Held by a write of the file, which goes on if the request that began it is dropped.
    writing: Arc<tokio::sync::Mutex<()>>,
    last_saved: Arc<Mutex<PersistentState>>,
    inbox: Inbox,
}

/// Work for the layout manager.
#[derive(Default)]
struct Inbox {
    layout: Mutex<Option<Layout>>,
    must_save: AtomicBool,
    /// The highest GC horizon that a peer has reported.
    peer_horizon: AtomicU64,
    changed: Notify,
}

impl MemberState {
    /// Resumes from the volume, and records there that a new run has begun.
    pub(super) fn load(
        id: MemberId,
        volume: VolumeId,
        incarnation: Incarnation,
        own_addresses: Addresses,
        store: Arc<Store>,
    ) -> storage::Result<Self> {
        let mut persistent: PersistentState = document::load(store.disk())?.unwrap_or_default();
        persistent.begin_run(incarnation, store.head());
        persistent.synced_seq = store.synced();
        document::save(store.disk(), &persistent)?;
        if persistent.forbids_rollback() {
            store.allow_snapshot_parts();
        }
        let remembered = persistent.peers.iter().filter_map(|(id, peer)| Some((id.clone(), peer.addresses.clone()?)));
        let addresses = remembered.chain([(id.clone(), own_addresses)]).collect();
        let covered_horizon = store.summary().horizon;
        Ok(Self {
            id,
            volume,
            incarnation,
            store,
            progress: Mutex::new(Progress { persistent: persistent.clone(), covered_horizon, ..Progress::default() }),
            view: watch::Sender::new(None),
            addresses: Mutex::new(addresses),
            demoted_at: Mutex::new(None),
            stopping: false.into(),
            generation: incarnation.0.into(),
            saving: tokio::sync::Mutex::new(()),
            writing: Arc::default(),
            last_saved: Arc::new(Mutex::new(persistent)),
            inbox: Inbox::default(),
        })
    }

    /// `None` until the node has had a first layout.
    pub fn view(&self) -> Option<Arc<ClusterView>> {
        self.view.borrow().clone()
    }

    pub fn watch_view(&self) -> watch::Receiver<Option<Arc<ClusterView>>> {
        self.view.subscribe()
    }

    /// The view, if this node may store and serve data.
    pub fn member_view(&self) -> Result<Arc<ClusterView>, Refusal> {
        let problem = match self.view() {
            None => "has no layout yet",
            Some(view) if view.status.phase == Phase::Joining => "is not in the layout",
            Some(view) if view.status.phase == Phase::Discarding => "is discarding outdated data",
            Some(view) => return Ok(view),
        };
        Err(Refusal(format!("{} {problem}", self.id)))
    }

    /// How far this node's log is on disk.
    pub fn position(&self) -> Position {
        Position { incarnation: self.incarnation, seq: self.store.synced() }
    }

    /// A member that refills its volume forgets what it said before, and relearns only what its sources know by then.
    /// So a round, linearizable or of a quorum write, counts no reply of a source whose generation has changed since
    /// the round began, and a write is pushed again if its own node's has changed during the sync.
    pub fn generation(&self) -> u64 {
        self.generation.load(SeqCst)
    }

    pub fn is_watched(&self) -> bool {
        self.store.feed().is_lively()
    }

    pub(crate) fn begin_generation(&self) {
        self.generation.fetch_add(1, SeqCst);
    }

    /// Hands over a layout from any thread. It takes effect once it is on disk.
    pub fn offer_layout(&self, layout: Layout) {
        let mut offered = self.inbox.layout.lock();
        // A layout of another cluster, offered before this node had its own, must not keep out later ones.
        if offered.as_ref().is_none_or(|it| it.version < layout.version || it.cluster_id != layout.cluster_id) {
            *offered = Some(layout);
            self.inbox.changed.notify_one();
        }
    }

    /// What the controller has published: `None` if nothing, if it cannot be asked, or if there is none. Only the first
    /// call counts. Until then, a member that has no peers does not vote.
    pub fn note_published_layout(&self, version: Option<LayoutVersion>) {
        self.update(|progress| _ = progress.published_layout.get_or_insert(version.unwrap_or_default()));
    }

    pub fn has_unsaved_layout(&self) -> bool {
        let offered = self.inbox.layout.lock().as_ref().map(|layout| layout.version);
        offered > self.view().map(|view| view.version())
    }

    pub fn addresses_of(&self, id: &MemberId) -> Option<Addresses> {
        self.addresses.lock().get(id).cloned()
    }

    /// Notes where a member listens. It need not be in the layout yet.
    pub fn learn_addresses(&self, id: &MemberId, addresses: &Addresses) {
        // Held so that a peer that is being installed cannot miss the address.
        let _progress = self.progress.lock();
        if self.addresses.lock().insert(id.clone(), addresses.clone()).as_ref() == Some(addresses) {
            return;
        }
        // Saved at once: a node that restarts without it would take the peer for absent, and serve what it has.
        self.save_soon();
        if let Some(peer) = self.view().as_ref().and_then(|view| view.peer(id)) {
            let mut info = peer.info.lock();
            (info.addresses, info.use_fallback) = (Some(addresses.clone()), false);
            peer.probe_now.notify_one();
        }
    }

    /// When it last went from active to standby.
    pub fn demoted_at(&self) -> Option<Instant> {
        *self.demoted_at.lock()
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }

    /// Tells the controller and the peers that this node is about to go. It still serves.
    pub fn announce_stop(&self) {
        self.stopping.store(true, Relaxed);
        self.view.send_modify(|_| {});
        self.probe_all();
    }

    /// Edits the progress, and publishes the status that follows from it.
    fn update(&self, edit: impl FnOnce(&mut Progress)) {
        let mut progress = self.progress.lock();
        edit(&mut progress);
        self.settle_stable_time(&mut progress);
        let Some(before) = self.view() else { return };
        let status = progress.assess(&self.id, &before.layout);
        if status != before.status {
            self.view.send_replace(Some(Arc::new(ClusterView { status, ..ClusterView::clone(&before) })));
            self.inbox.changed.notify_one();
            // Peers wait to hear of these, and a probe also starts the pulls that this node could not run before.
            let news = |it: ReplicaStatus| (it.phase.is_verified(), it.phase.is_ready(), it.complete);
            if news(status) != news(before.status) {
                self.probe_all();
            }
        }
    }

    fn save_soon(&self) {
        self.inbox.must_save.store(true, Relaxed);
        self.inbox.changed.notify_one();
    }

    fn probe_all(&self) {
        self.view().iter().flat_map(|view| view.all_peers()).for_each(|peer| peer.probe_now.notify_one());
    }
}

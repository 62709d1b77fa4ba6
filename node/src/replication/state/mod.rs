//! What a member knows of its cluster and of its own copy.
//!
//! Other modules report events to [`MemberState`], and read the resulting [`ClusterView`], whose [`Phase`] says what
//! the member may do. The state has five parts, each with a lock of its own:
//!
//! | Part | What it keeps |
//! | --- | --- |
//! | `progress` | The layout, the complete partitions and the finished pulls, which together decide the phase |
//! | `addresses` | Where the members listen |
//! | `peer_cursors` | How much of each peer's log this member has copied |
//! | `rollback` | How far this member has seen each peer's log, and its own earlier runs |
//! | `stable` | The stable time, from which watchers resume |
//!
//! Only probes, pulls and new layouts lock `progress`. A change that spans several parts holds that lock throughout, and
//! so does `saving` while it collects the parts into one file, so the file never shows half of such a change.

mod addresses;
mod cursor;
mod layout_manager;
mod peer_cursors;
mod persistent;
mod phase;
mod probes;
mod progress;
mod pulls;
mod ring;
mod rollback;
mod saving;
mod stable;
mod view;

use std::sync::{
    Arc,
    atomic::{
        AtomicBool, AtomicU64,
        Ordering::{Relaxed, SeqCst},
    },
};

pub use addresses::{AddressBook, PeerAddress};
pub use cursor::{PullCursor, PullCursors, SeqRange, SeqRanges};
pub use layout_manager::LayoutManager;
use parking_lot::Mutex;
pub use persistent::Discard;
pub use phase::Phase;
pub use ring::{Owners, Ring};
pub use rollback::SeenPosition;
pub use stable::{StableReport, StableTime, StableTimeTracker};
use tokio::{sync::watch, time::Instant};
use understudy_cluster::{Incarnation, Layout, LayoutVersion, MemberId, VolumeId, znode::Addresses};
pub use view::{ClusterView, ReplicaStatus};

use self::{
    layout_manager::Agenda, peer_cursors::PeerCursors, persistent::PersistentState, progress::Progress,
    rollback::RollbackDetector, saving::StateFile,
};
use super::rpc::Refusal;
use crate::storage::{self, Position, Pressure, Store, disk::document};

pub struct MemberState {
    pub id: MemberId,
    pub volume: VolumeId,
    /// Drawn at random at each start, so that a position in this log names the run that wrote it.
    pub incarnation: Incarnation,
    pub addresses: AddressBook,
    pub(crate) cursors: PeerCursors,
    pub(crate) rollback: RollbackDetector,
    pub stable: StableTimeTracker,
    /// Locked before any other part.
    progress: Mutex<Progress>,
    view: watch::Sender<Option<Arc<ClusterView>>>,
    store: Arc<Store>,
    file: Arc<StateFile>,
    agenda: Arc<Agenda>,
    demoted_at: Mutex<Option<Instant>>,
    stopping: AtomicBool,
    generation: AtomicU64,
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
        document::save_urgently(store.disk(), &persistent)?;
        let file = Arc::new(StateFile::new(persistent.clone()));
        let PersistentState { own, runs, peers, stable, .. } = persistent;
        let remembered = peers.iter().filter_map(|(id, peer)| Some((id.clone(), peer.addresses.clone()?)));
        let seen = peers.iter().filter_map(|(id, peer)| Some((id.clone(), peer.seen?)));
        let (view, agenda) = (watch::Sender::new(None), Arc::<Agenda>::default());
        let covered_horizon = store.summary().horizon;
        Ok(Self {
            addresses: remembered.chain([(id.clone(), own_addresses)]).collect(),
            rollback: RollbackDetector::new(runs, seen.collect()),
            cursors: PeerCursors::new(store.clone(), peers.into_iter().map(|(id, peer)| (id, peer.cursors))),
            stable: StableTimeTracker::new(stable, &id, &store, &file, &agenda, view.subscribe()),
            progress: Mutex::new(Progress { own, covered_horizon, ..Progress::default() }),
            id,
            volume,
            incarnation,
            view,
            store,
            file,
            agenda,
            demoted_at: Mutex::new(None),
            stopping: false.into(),
            generation: incarnation.0.into(),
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

    /// Changes when this member starts, and when a wiped peer begins to copy from it.
    ///
    /// A wiped member loses its votes, and copies only what its sources hold when it pulls. So a coordinator counts no
    /// reply from a member whose generation has changed since the request began, and resends a write if its own
    /// generation changed during the sync.
    pub fn generation(&self) -> u64 {
        self.generation.load(SeqCst)
    }

    /// A member that had no room for a peer's entries counts as full, even if smaller ones would fit.
    pub fn pressure(&self) -> Pressure {
        let lacks_room = self.view.borrow().as_ref().is_some_and(|view| view.status.lacks_room);
        if lacks_room { Pressure::Full } else { self.store.pressure() }
    }

    pub fn is_watched(&self) -> bool {
        self.store.feed().is_lively()
    }

    pub(crate) fn begin_generation(&self) {
        self.generation.fetch_add(1, SeqCst);
    }

    /// May be called from any thread. The layout takes effect once the layout manager has saved it.
    pub fn offer_layout(&self, layout: Layout) {
        let mut offered = self.agenda.layout.lock();
        // A layout of another cluster, offered before this node had its own, must not keep out later ones.
        if offered.as_ref().is_none_or(|it| it.version < layout.version || it.cluster_id != layout.cluster_id) {
            *offered = Some(layout);
            self.agenda.changed.notify_one();
        }
    }

    /// Records the version of the controller's layout: `None` if there is no layout or no controller, or if ZooKeeper
    /// cannot be reached. Only the first call counts. Until then, a member that has no peers does not vote.
    pub fn note_published_layout(&self, version: Option<LayoutVersion>) {
        self.update(|progress| _ = progress.published_layout.get_or_insert(version.unwrap_or_default()));
    }

    pub fn has_unsaved_layout(&self) -> bool {
        let offered = self.agenda.layout.lock().as_ref().map(|layout| layout.version);
        offered > self.view().map(|view| view.version())
    }

    /// Records where a member listens. The member need not be in the layout yet.
    pub fn learn_addresses(&self, id: &MemberId, addresses: &Addresses) {
        if self.addresses.set(id, addresses) {
            // A node that restarted without the address would take the peer for absent, and serve stale data.
            self.agenda.save_soon();
            self.view().iter().flat_map(|view| view.peer(id)).for_each(|peer| peer.probe_now.notify_one());
        }
    }

    /// When this member last went from active to standby.
    pub fn demoted_at(&self) -> Option<Instant> {
        *self.demoted_at.lock()
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }

    /// Tells the controller and the peers that this node is about to stop. The node still serves.
    pub fn announce_stop(&self) {
        self.stopping.store(true, Relaxed);
        self.view.send_modify(|_| {});
        self.probe_all();
    }

    /// Edits the progress, and publishes the status that follows from it.
    fn update(&self, edit: impl FnOnce(&mut Progress)) {
        let mut progress = self.progress.lock();
        edit(&mut progress);
        let Some(before) = self.view() else { return };
        let status = progress.assess(&self.id, &before.layout);
        self.stable.note_status(before.version(), &status);
        if status != before.status {
            self.view.send_replace(Some(Arc::new(ClusterView { status, ..ClusterView::clone(&before) })));
            self.agenda.changed.notify_one();
            // Peers wait for these changes, and a probe also starts the pulls that this node could not run before.
            let announced =
                |it: ReplicaStatus| (it.phase.is_verified(), it.phase.is_ready(), it.complete, it.lacks_room);
            if announced(status) != announced(before.status) {
                self.probe_all();
            }
        }
    }

    pub(crate) fn probe_all(&self) {
        self.view().iter().for_each(|view| view.probe_all());
    }
}

//! Saves the member's state. A change takes effect only once it is on disk, so a crash takes back nothing announced.

use std::sync::Arc;

use parking_lot::Mutex;
use understudy_cluster::MemberId;

use super::{
    Discard, MemberState,
    persistent::{OwnCopy, PersistentPeer, PersistentState},
};
use crate::storage::{self, Shared, disk::document};

/// The file and its folder.
const SYNCS_IN_A_SAVE: u32 = 2;

pub(super) struct StateFile {
    /// Held from the start of a save until its result is in use.
    pub saving: tokio::sync::Mutex<()>,
    /// Held by a write of the file, which goes on if the request that began it is dropped.
    writing: Arc<tokio::sync::Mutex<()>>,
    pub last_saved: Mutex<PersistentState>,
}

impl StateFile {
    pub fn new(saved: PersistentState) -> Self {
        Self { saving: Default::default(), writing: Arc::default(), last_saved: Mutex::new(saved) }
    }
}

impl MemberState {
    pub(crate) async fn save(&self) -> storage::Result<()> {
        let _saving = self.file.saving.lock().await;
        self.save_locked(|_| {}).await
    }

    /// Returns once a restart would not forget which run of each peer this node has seen.
    pub(crate) async fn save_seen_runs(&self) -> storage::Result<()> {
        let seen = self.collect().seen_runs();
        if self.file.last_saved.lock().seen_runs() == seen { Ok(()) } else { self.save().await }
    }

    /// Call this before storing entries that already have stamps. If those are older than the stable time, this saves
    /// the new era first, so that a crash cannot keep the entries and lose the era.
    pub async fn prepare_import(&self, earliest_ms: u64) -> storage::Result<()> {
        let era = self.stable.note_import(earliest_ms);
        let is_saved = self.file.last_saved.lock().stable.era >= era;
        if is_saved { Ok(()) } else { self.save().await }
    }

    pub(crate) fn pending_discard(&self) -> Option<Discard> {
        self.progress.lock().own.discard
    }

    /// A wider discard that was scheduled meanwhile stays pending.
    pub(crate) async fn finish_discard(&self, done: Discard) -> storage::Result<()> {
        let saving = self.file.saving.lock().await;
        self.save_locked(|own| own.discard = own.discard.filter(|it| *it != done)).await?;
        drop(saving);
        self.probe_all();
        Ok(())
    }

    /// The member adopts no layout until the guard is dropped.
    pub(crate) async fn hold_layout(&self) -> tokio::sync::MutexGuard<'_, ()> {
        self.file.saving.lock().await
    }

    /// Saves the state with `edit` applied, and only then applies it to the one in use. The caller holds `saving`.
    pub(super) async fn save_locked(&self, edit: impl Fn(&mut OwnCopy)) -> storage::Result<()> {
        let mut persistent = self.collect();
        edit(&mut persistent.own);
        self.write(persistent).await?;
        self.update(|progress| edit(&mut progress.own));
        Ok(())
    }

    /// The parts of the state as they are now. `write` adds the addresses and the length of the log.
    pub(super) fn collect(&self) -> PersistentState {
        let progress = self.progress.lock();
        let peer = |id: &MemberId| {
            (id.clone(), PersistentPeer { addresses: None, seen: self.rollback.seen(id), cursors: self.cursors.of(id) })
        };
        PersistentState {
            own: progress.own.clone(),
            runs: self.rollback.runs.clone(),
            synced_seq: 0,
            peers: progress.peers.keys().map(peer).collect(),
            stable: self.stable.to_save(),
        }
    }

    pub(super) async fn write(&self, mut persistent: PersistentState) -> storage::Result<()> {
        persistent.synced_seq = self.store.synced();
        for id in persistent.own.layout.iter().flat_map(|layout| layout.members.keys()).filter(|id| **id != self.id) {
            persistent.peers.entry(id.clone()).or_default().addresses = self.addresses.get(id);
        }
        let (documents, file) = (&self.store.watchdog().documents, self.file.clone());
        let writing = {
            let _step = documents.begin(SYNCS_IN_A_SAVE);
            file.writing.clone().lock_owned().await
        };
        if *file.last_saved.lock() == persistent {
            return Ok(());
        }
        let has_new_layout = file.last_saved.lock().own.layout != persistent.own.layout;
        let write = move |shared: &Shared| {
            let _writing = writing;
            let save = if has_new_layout { document::save_urgently } else { document::save };
            save(shared.disk.as_ref(), &persistent).map(|()| *file.last_saved.lock() = persistent)
        };
        let _step = documents.begin(SYNCS_IN_A_SAVE);
        self.store.blocking(write).await
    }
}

//! Saves the persistent state. A change takes effect only once it is on disk, so a crash takes back nothing announced.

use super::{Discard, MemberState, persistent::PersistentState, progress::Progress};
use crate::storage::{self, Shared, disk::document};

/// The file and its folder.
const SYNCS_IN_A_SAVE: u32 = 2;

impl MemberState {
    pub(crate) async fn save(&self) -> storage::Result<()> {
        let _saving = self.saving.lock().await;
        self.save_locked(|_| {}).await
    }

    /// Returns once a restart would not forget which run of each peer this node has seen.
    pub(crate) async fn save_seen_runs(&self) -> storage::Result<()> {
        let seen = self.progress.lock().persistent.seen_runs();
        if self.last_saved.lock().seen_runs() == seen { Ok(()) } else { self.save().await }
    }

    pub(crate) fn pending_discard(&self) -> Option<Discard> {
        self.progress.lock().persistent.discard
    }

    /// Leaves pending a wider discard that was asked for meanwhile.
    pub(crate) async fn finish_discard(&self, done: Discard) -> storage::Result<()> {
        let saving = self.saving.lock().await;
        self.save_locked(|persistent| persistent.discard = persistent.discard.filter(|it| *it != done)).await?;
        drop(saving);
        self.probe_all();
        Ok(())
    }

    /// No layout is adopted until the result is dropped.
    pub(crate) async fn hold_layout(&self) -> tokio::sync::MutexGuard<'_, ()> {
        self.saving.lock().await
    }

    /// Saves the state with `edit` applied, and only then applies it to the one in use. The caller holds `saving`.
    pub(super) async fn save_locked(&self, edit: impl Fn(&mut PersistentState)) -> storage::Result<()> {
        let edited = |progress: &Progress| {
            let mut persistent = progress.persistent.clone();
            edit(&mut persistent);
            persistent
        };
        let persistent = edited(&self.progress.lock());
        self.write(persistent).await?;
        self.update(|progress| progress.persistent = edited(progress));
        Ok(())
    }

    pub(super) async fn write(&self, mut persistent: PersistentState) -> storage::Result<()> {
        persistent.synced_seq = self.store.synced();
        for id in persistent.layout.iter().flat_map(|layout| layout.members.keys()).filter(|id| **id != self.id) {
            persistent.peers.entry(id.clone()).or_default().addresses = self.addresses_of(id);
        }
        let documents = &self.store.watchdog().documents;
        let writing = {
            let _step = documents.begin(SYNCS_IN_A_SAVE);
            self.writing.clone().lock_owned().await
        };
        if *self.last_saved.lock() != persistent {
            let last_saved = self.last_saved.clone();
            let write = move |shared: &Shared| {
                let _writing = writing;
                document::save(shared.disk.as_ref(), &persistent).map(|()| *last_saved.lock() = persistent)
            };
            let _step = documents.begin(SYNCS_IN_A_SAVE);
            self.store.blocking(write).await?;
        }
        if self.last_saved.lock().forbids_rollback() {
            self.store.allow_snapshot_parts();
        }
        Ok(())
    }
}

//! The `Table` of a real node, built on lsm-tree, which is fjall without its journal and threads.
//!
//! Our log serves as the journal, and the state's layers as the memtables. So a write ingests rows directly into sorted
//! files, and all writes and merges run on the caller's thread, paced by the caller's `Throttle`.

mod levels;
mod pacing;

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use bytes::{Buf, Bytes};
use lsm_tree::{
    AbstractTree, AnyTree, Cache, CompressionType, Config, Guard, SeqNo, SequenceNumberCounter, TableId,
    config::{CompressionPolicy, PartitioningPolicy},
};
use parking_lot::{Mutex, RwLock};
use xxhash_rust::xxh3::xxh3_128;

use self::{
    levels::Levels,
    pacing::{NextMerge, Pacer, Pacing},
};
use super::{
    RowChange, Rows, Space, Table, TableView,
    directory::{free_gently, space_of},
    throttle::Throttle,
};

/// Each write adds a run, which every lookup checks until it is merged. With this many runs, a flush merges first.
const TOO_MANY_RUNS: usize = 16;
/// All runs are merged at once, so they must stay small enough for the volume to hold the result beside them.
const VOLUME_PER_UNMERGED: u64 = 16;
/// lsm-tree stores a level's number of runs in one byte.
const MAX_RUNS: usize = 250;
/// Limits the files held open after a merge of the whole table.
const MAX_FILES_FREED_GENTLY: usize = 64;

pub(crate) struct LsmTable {
    tree: AnyTree,
    /// One past the tree's latest version.
    visible: SequenceNumberCounter,
    /// The versions of the tree that open views still need.
    viewed: Mutex<Vec<Weak<SeqNo>>>,
    merging: Mutex<()>,
    /// Locked for reading while files are created, and for writing to delete those left by a failed write or merge.
    making_files: RwLock<()>,
    /// The files that existed at the start of any merge since the last write began. Cleanup must spare them, because a
    /// scan may still be reading one that was replaced.
    merged_from: Mutex<BTreeSet<TableId>>,
    next_merge: Arc<NextMerge>,
    /// Kept apart from the tree, which holds its lock while it syncs. Admission must not wait for a disk that hangs.
    disk_bytes: AtomicU64,
}

impl LsmTable {
    pub fn open(folder: &Path, cache_bytes: u64) -> io::Result<Self> {
        check_version_file(folder)?;
        let (next, visible, next_merge) = <(SequenceNumberCounter, SequenceNumberCounter, Arc<NextMerge>)>::default();
        let tree = Config::new(folder, next.clone(), visible.clone())
            .use_cache(Arc::new(Cache::with_capacity_bytes(cache_bytes)))
            // Without partitioning, a lookup that misses the cache reads a whole file's filter and index.
            .filter_block_partitioning_policy(PartitioningPolicy::all(true))
            .index_block_partitioning_policy(PartitioningPolicy::all(true))
            // Compress every level: a rebuild does little merging, yet must fit in the space of the merged table.
            .data_block_compression_policy(CompressionPolicy::all(CompressionType::Lz4))
            .with_compaction_filter_factory(Some(Arc::new(Pacing::of(&next_merge))))
            .open()
            .map_err(to_io)?;
        let first_unused = tree.get_highest_persisted_seqno().map_or(1, |highest| highest + 1);
        [&next, &visible].into_iter().for_each(|counter| counter.set(first_unused));
        Ok(Self {
            disk_bytes: tree.disk_space().into(),
            tree,
            visible,
            viewed: Mutex::default(),
            merging: Mutex::default(),
            making_files: RwLock::default(),
            merged_from: Mutex::default(),
            next_merge,
        })
    }

    fn oldest_viewed(&self) -> SeqNo {
        let viewed = self.viewed.lock();
        viewed.iter().filter_map(Weak::upgrade).map(|seqno| *seqno).fold(self.visible.get(), SeqNo::min)
    }

    fn levels(&self) -> Levels {
        let mut sizes: Vec<_> = self.tree.current_version().iter_levels().skip(1).map(|level| level.size()).collect();
        let last = sizes.pop().unwrap_or(0);
        Levels::new(last, sizes.into_iter().filter(|bytes| *bytes > 0).count(), self.volume_bytes())
    }

    fn volume_bytes(&self) -> u64 {
        space_of(&self.tree.tree_config().path).unwrap_or(Space::ENDLESS).capacity_bytes
    }

    fn file_ids(&self) -> BTreeSet<TableId> {
        self.tree.current_version().iter_tables().map(lsm_tree::Table::id).collect()
    }

    /// Releases the versions that no view needs. lsm-tree keeps old versions and their files until told to drop them.
    fn forget_old_versions(&self) -> io::Result<()> {
        let oldest = self.oldest_viewed();
        self.tree.get_version_history_lock().maintenance(&self.tree.tree_config().path, oldest).map_err(to_io)
    }

    fn version_on_disk(&self) -> Option<u64> {
        let pointer = fs::read(self.tree.tree_config().path.join("current")).ok()?;
        pointer.first_chunk().copied().map(u64::from_le_bytes)
    }

    /// Runs `make`, and deletes the files that it created if it fails. lsm-tree would delete them only when reopened.
    fn make_files(&self, make: impl FnOnce() -> lsm_tree::Result<()>) -> io::Result<()> {
        let (shared, first) = (self.making_files.read(), self.tree.next_table_id());
        let made = make();
        self.disk_bytes.store(self.tree.disk_space(), Relaxed);
        let Err(error) = made else { return Ok(()) };
        drop(shared);
        let (_alone, in_use) = (self.making_files.write(), &self.file_ids() | &self.merged_from.lock());
        // The failure may have come after the new version was persisted, and a restart would then need its files.
        if self.version_on_disk() != Some(self.tree.current_version().id()) {
            return Err(to_io(error));
        }
        let left = (first..self.tree.next_table_id()).filter(|id| !in_use.contains(id));
        left.for_each(|id| drop(fs::remove_file(file_path(&self.tree, id))));
        Err(to_io(error))
    }

    fn run_merge(&self, throttle: Throttle, merge: impl FnOnce(SeqNo) -> lsm_tree::Result<()>) -> io::Result<bool> {
        let _alone = self.merging.lock();
        let (files, version) = (self.file_ids(), self.tree.current_version().id());
        self.merged_from.lock().extend(&files);
        *self.next_merge.lock() = Some(Pacer::new(&self.tree, throttle));
        let merged = self.make_files(|| merge(self.oldest_viewed()));
        // The pacer references the tree, so a pacer that no merge consumed would form a reference cycle.
        *self.next_merge.lock() = None;
        merged?;
        let has_merged = self.tree.current_version().id() != version;

        // lsm-tree blocks lookups while it unlinks the replaced files. Keeping them open defers the slow freeing of
        // their blocks until afterwards.
        let open = |id: TableId| File::options().write(true).open(file_path(&self.tree, id)).ok();
        let replaced: Vec<_> =
            (&files - &self.file_ids()).into_iter().take(MAX_FILES_FREED_GENTLY).flat_map(open).collect();
        self.forget_old_versions()?;
        replaced.iter().try_for_each(free_gently)?;
        Ok(has_merged)
    }
}

impl Table for LsmTable {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        Ok(self.tree.get(key, SeqNo::MAX).map_err(to_io)?.map(Bytes::from))
    }

    fn write(&self, changes: &mut dyn Iterator<Item = RowChange>, throttle: Throttle) -> io::Result<()> {
        if self.tree.l0_run_count() >= MAX_RUNS {
            return Err(io::ErrorKind::StorageFull.into());
        }
        self.merged_from.lock().clear();
        self.make_files(|| {
            let mut pacer = Pacer::new(&self.tree, throttle);
            let mut files = self.tree.ingestion()?;
            for (key, row) in changes {
                pacer.note_row(key.len() + row.as_ref().map_or(0, Bytes::len))?;
                match row {
                    Some(row) => files.write(key, row)?,
                    None => files.write_tombstone(key)?,
                }
            }
            files.finish()
        })
    }

    fn view(&self) -> Box<dyn TableView> {
        let mut viewed = self.viewed.lock();
        let seqno = Arc::new(self.visible.get());
        viewed.retain(|view| view.strong_count() > 0);
        viewed.push(Arc::downgrade(&seqno));
        Box::new(LsmView { tree: self.tree.clone(), seqno })
    }

    fn is_behind(&self) -> bool {
        self.tree.l0_run_count() >= TOO_MANY_RUNS
            || self.tree.current_version().l0().size() >= self.volume_bytes() / VOLUME_PER_UNMERGED
    }

    fn merge(&self, throttle: Throttle) -> io::Result<bool> {
        let strategy = Arc::new(self.levels().strategy());
        self.run_merge(throttle, |oldest| self.tree.compact(strategy, oldest))
    }

    fn merge_all(&self, throttle: Throttle) -> io::Result<()> {
        self.run_merge(throttle, |oldest| self.tree.major_compact(self.levels().file_bytes, oldest)).map(drop)
    }

    fn release_old_files(&self) -> io::Result<()> {
        // A merge that is running releases them itself, and gently.
        let Some(_alone) = self.merging.try_lock() else { return Ok(()) };
        self.disk_bytes.store(self.tree.disk_space(), Relaxed);
        self.forget_old_versions()
    }

    fn disk_bytes(&self) -> u64 {
        self.disk_bytes.load(Relaxed)
    }
}

#[derive(Clone)]
struct LsmView {
    tree: AnyTree,
    seqno: Arc<SeqNo>,
}

impl TableView for LsmView {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        Ok(self.tree.get(key, *self.seqno).map_err(to_io)?.map(Bytes::from))
    }

    fn duplicate(&self) -> Box<dyn TableView> {
        Box::new(self.clone())
    }

    /// The iterator pins only the version of the tree that it reads, so later ones can be dropped.
    fn scan(self: Box<Self>, first: &[u8]) -> Rows {
        let rows = self.tree.range(first.., *self.seqno, None);
        Box::new(rows.map(|row| row.into_inner().map(|(key, row)| (key.into(), row.into())).map_err(to_io)))
    }
}

/// Verifies the version file, which orders the runs by age. lsm-tree stores its checksum in `current` but never checks
/// it.
fn check_version_file(folder: &Path) -> io::Result<()> {
    let mut current = match fs::read(folder.join("current")) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        read => Bytes::from(read?),
    };
    let (id, checksum) = (current.try_get_u64_le()?, current.try_get_u128_le()?);
    match xxh3_128(&fs::read(folder.join(format!("v{id}")))?) == checksum {
        true => Ok(()),
        false => Err(io::Error::other(format!("the file v{id} fails its checksum"))),
    }
}

fn file_path(tree: &AnyTree, id: TableId) -> PathBuf {
    tree.tree_config().path.join("tables").join(id.to_string())
}

/// Recovers the errno from a `tempfile` error, which keeps it only in the message. lsm-tree creates files with that
/// crate.
fn hidden_errno(error: &io::Error) -> Option<i32> {
    error.get_ref()?.to_string().split_once("(os error ")?.1.split_once(')')?.0.parse().ok()
}

fn to_io(error: lsm_tree::Error) -> io::Error {
    match error {
        lsm_tree::Error::Io(error) => hidden_errno(&error).map_or(error, io::Error::from_raw_os_error),
        other => io::Error::other(other),
    }
}

#[cfg(test)]
mod tests {
    use rustix::io::Errno;

    use super::*;

    #[test]
    fn an_error_keeps_its_number_through_tempfile() {
        let error = tempfile::NamedTempFile::new_in("/dev/null").unwrap_err();
        assert_eq!(error.raw_os_error(), None);
        assert_eq!(Errno::from_io_error(&to_io(error.into())), Some(Errno::NOTDIR));
    }
}

//! The table in lsm-tree, which is fjall without its journal and threads.
//!
//! The log is the journal, and the state's layers are the memtables. So rows go straight into sorted files, and all
//! work on those runs on the caller's thread, at the pace of its `Courtesy`.

use std::{
    collections::BTreeSet,
    fs::File,
    io,
    panic::AssertUnwindSafe,
    path::{Path, PathBuf},
    sync::{Arc, Weak},
};

use bytes::Bytes;
use lsm_tree::{
    AbstractTree, AnyTree, Cache, CompressionType, Config, Guard, SeqNo, SequenceNumberCounter, TableId,
    compaction::{CompactionFilter, Factory, ItemAccessor, Leveled, Verdict, filter::Context},
    config::{CompressionPolicy, PartitioningPolicy},
};
use parking_lot::Mutex;

use super::{
    courtesy::Courtesy,
    directory::free_gently,
    disk::{RowChange, Rows, Table, TableView},
};

const FILE_BYTES: u64 = 64 << 20;
/// Each write leaves a run, which every lookup tries until it is merged. From this many on, merging makes no pause.
const MANY_RUNS: usize = 8;
const MAX_RUNS: usize = 16;
/// Bounds the open files after a merge of the whole table.
const MAX_FILES_FREED_GENTLY: usize = 64;

pub(super) struct LsmTable {
    tree: AnyTree,
    /// One past the tree's latest version.
    visible: SequenceNumberCounter,
    /// The versions that views have yet to scan.
    viewed: Mutex<Vec<Weak<SeqNo>>>,
    merging: Mutex<()>,
    next_merge: Arc<NextMerge>,
}

impl LsmTable {
    pub fn open(folder: &Path, cache_bytes: u64) -> io::Result<Self> {
        let (next, visible, next_merge) = <(SequenceNumberCounter, SequenceNumberCounter, Arc<NextMerge>)>::default();
        let compression = [CompressionType::None, CompressionType::None, CompressionType::Lz4];
        let tree = Config::new(folder, next.clone(), visible.clone())
            .use_cache(Arc::new(Cache::with_capacity_bytes(cache_bytes)))
            // Unpartitioned, a lookup that misses the cache reads a whole file's filter and index.
            .filter_block_partitioning_policy(PartitioningPolicy::all(true))
            .index_block_partitioning_policy(PartitioningPolicy::all(true))
            .data_block_compression_policy(CompressionPolicy::new(compression))
            .with_compaction_filter_factory(Some(Arc::new(Pacing(AssertUnwindSafe(next_merge.clone())))))
            .open()
            .map_err(to_io)?;
        let first_unused = tree.get_highest_persisted_seqno().map_or(1, |highest| highest + 1);
        [&next, &visible].into_iter().for_each(|counter| counter.set(first_unused));
        Ok(Self { tree, visible, viewed: Mutex::default(), merging: Mutex::default(), next_merge })
    }

    fn oldest_viewed(&self) -> SeqNo {
        let viewed = self.viewed.lock();
        viewed.iter().filter_map(Weak::upgrade).map(|seqno| *seqno).fold(self.visible.get(), SeqNo::min)
    }

    fn file_ids(&self) -> BTreeSet<TableId> {
        self.tree.current_version().iter_tables().map(lsm_tree::Table::id).collect()
    }

    /// The tree keeps its old versions, and their files, until it is told that nobody will ask for them.
    fn forget_old_versions(&self) -> io::Result<()> {
        let oldest = self.oldest_viewed();
        self.tree.get_version_history_lock().maintenance(&self.tree.tree_config().path, oldest).map_err(to_io)
    }

    fn run_merge(&self, courtesy: Courtesy, merge: impl FnOnce(SeqNo) -> lsm_tree::Result<()>) -> io::Result<bool> {
        let _alone = self.merging.lock();
        let (files, version) = (self.file_ids(), self.tree.current_version().id());
        *self.next_merge.lock() = Some(Pacer::new(&self.tree, courtesy));
        let merged = merge(self.oldest_viewed());
        // If nothing took it, it would keep the tree alive.
        *self.next_merge.lock() = None;
        merged.map_err(to_io)?;
        let has_merged = self.tree.current_version().id() != version;

        // Held open, so that the tree's removing them frees nothing while it keeps lookups waiting.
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

    fn write(&self, changes: &mut dyn Iterator<Item = RowChange>, courtesy: Courtesy) -> io::Result<()> {
        let mut pacer = Pacer::new(&self.tree, courtesy);
        let mut files = self.tree.ingestion().map_err(to_io)?;
        for (key, row) in changes {
            pacer.note_row(key.len() + row.as_ref().map_or(0, Bytes::len))?;
            match row {
                Some(row) => files.write(key, row),
                None => files.write_tombstone(key),
            }
            .map_err(to_io)?;
        }
        files.finish().map_err(to_io)
    }

    fn view(&self) -> Box<dyn TableView> {
        let mut viewed = self.viewed.lock();
        let seqno = Arc::new(self.visible.get());
        viewed.retain(|view| view.strong_count() > 0);
        viewed.push(Arc::downgrade(&seqno));
        Box::new(LsmView { tree: self.tree.clone(), seqno })
    }

    fn is_behind(&self) -> bool {
        self.tree.l0_run_count() >= MAX_RUNS
    }

    fn merge(&self, courtesy: Courtesy) -> io::Result<bool> {
        let strategy = Arc::new(Leveled::default().with_table_target_size(FILE_BYTES));
        self.run_merge(courtesy, |oldest| self.tree.compact(strategy, oldest))
    }

    fn merge_all(&self, courtesy: Courtesy) -> io::Result<()> {
        self.run_merge(courtesy, |oldest| self.tree.major_compact(FILE_BYTES, oldest)).map(drop)
    }

    fn disk_bytes(&self) -> u64 {
        self.tree.disk_space()
    }
}

struct LsmView {
    tree: AnyTree,
    seqno: Arc<SeqNo>,
}

impl TableView for LsmView {
    /// The rows keep the one version of the tree that they need, and no later one.
    fn scan(self: Box<Self>, first: &[u8]) -> Rows {
        let rows = self.tree.range(first.., *self.seqno, None);
        Box::new(rows.map(|row| row.into_inner().map(|(key, row)| (key.into(), row.into())).map_err(to_io)))
    }
}

/// Paces the writing of new files, and syncs them as they grow. The tree would sync each at its end, all at once.
struct Pacer {
    tree: AnyTree,
    courtesy: Courtesy,
    first_file: TableId,
}

impl Pacer {
    fn new(tree: &AnyTree, courtesy: Courtesy) -> Self {
        Self { tree: tree.clone(), courtesy, first_file: tree.next_table_id() }
    }

    fn note_row(&mut self, bytes: usize) -> io::Result<()> {
        self.courtesy.note_row_unless(bytes, || self.tree.l0_run_count() >= MANY_RUNS);
        if !self.courtesy.take_sync_turn() {
            return Ok(());
        }
        // A write and a merge can run together, and the newest file may be the other's.
        let newest = (self.first_file..self.tree.next_table_id()).rev().take(2);
        newest.flat_map(|id| File::open(file_path(&self.tree, id))).try_for_each(|file| file.sync_data())
    }
}

/// A filter that keeps every row is the tree's one way to run our code in the course of a merge.
struct Pacing(AssertUnwindSafe<Arc<NextMerge>>);
type NextMerge = Mutex<Option<Pacer>>;
struct PacingFilter(Option<Pacer>);

impl Factory for Pacing {
    fn name(&self) -> &'static str {
        "pacing"
    }

    fn make_filter(&self, _: &Context) -> Box<dyn CompactionFilter> {
        Box::new(PacingFilter(self.0.lock().take()))
    }
}

impl CompactionFilter for PacingFilter {
    fn filter_item(&mut self, item: ItemAccessor<'_>, _: &Context) -> lsm_tree::Result<Verdict> {
        if let Some(pacer) = &mut self.0 {
            pacer.note_row(item.key().len() + item.value()?.len())?;
        }
        Ok(Verdict::Keep)
    }
}

fn file_path(tree: &AnyTree, id: TableId) -> PathBuf {
    tree.tree_config().path.join("tables").join(id.to_string())
}

fn to_io(error: lsm_tree::Error) -> io::Error {
    match error {
        lsm_tree::Error::Io(error) => error,
        other => io::Error::new(io::ErrorKind::InvalidData, other),
    }
}

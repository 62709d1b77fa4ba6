//! Throttles the writing of the table's files, and syncs them as they grow. Left alone, lsm-tree syncs each file only
//! when it is complete, in one burst that delays the log's syncs.

use std::{fs::File, io, panic::AssertUnwindSafe, sync::Arc};

use lsm_tree::{
    AbstractTree, AnyTree, TableId,
    compaction::{CompactionFilter, Factory, ItemAccessor, Verdict, filter::Context},
};
use parking_lot::Mutex;

use super::file_path;
use crate::storage::Throttle;

/// Added to the throttle's lead for each unmerged run. Merging rewrites a byte up to about eight times, so this lets
/// merging keep up with a backlog of only two runs.
const LEAD_PER_RUN: u64 = 2;

pub(crate) struct Pacer {
    tree: AnyTree,
    throttle: Throttle,
    first_file: TableId,
}

impl Pacer {
    pub fn new(tree: &AnyTree, throttle: Throttle) -> Self {
        Self { tree: tree.clone(), throttle, first_file: tree.next_table_id() }
    }

    pub fn note_row(&mut self, bytes: usize) -> io::Result<()> {
        // Speed up with the backlog, so that merging catches up gradually, not in a burst that stalls writes.
        self.throttle.note_row_with_backlog(bytes, || LEAD_PER_RUN * self.tree.l0_run_count() as u64);
        if !self.throttle.take_sync_turn() {
            return Ok(());
        }
        // Sync the two newest files: a flush and a merge can run concurrently, and either may own the newest.
        let newest = (self.first_file..self.tree.next_table_id()).rev().take(2);
        newest.flat_map(|id| File::open(file_path(&self.tree, id))).try_for_each(|file| file.sync_data())
    }
}

/// A compaction filter that keeps every row. Filters are lsm-tree's only hook for running our code during a merge.
pub(crate) struct Pacing(AssertUnwindSafe<Arc<NextMerge>>);
pub(crate) type NextMerge = Mutex<Option<Pacer>>;
struct PacingFilter(Option<Pacer>);

impl Pacing {
    pub fn of(next_merge: &Arc<NextMerge>) -> Self {
        Self(AssertUnwindSafe(next_merge.clone()))
    }
}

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

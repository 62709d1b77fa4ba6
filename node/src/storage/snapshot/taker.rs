//! Takes a snapshot by replacing its parts, one key range at a time.
//!
//! The log is trimmed after a snapshot, so a snapshot of a table that had silently lost rows would make the loss
//! permanent. The taker therefore checks the entries that it writes against the state's running totals.

use std::{cell::RefCell, iter, sync::Arc};

use understudy_cluster::{Entry, PARTITIONS};

use super::{Manifest, Part, manifest::KeyRange, part::PartWriter};
use crate::storage::{
    Shared, StateView, Throttle,
    disk::document,
    error::{Error, Result, damaged},
    state::summary::Tally,
};

/// The target number of parts. A snapshot needs extra disk space for only one part at a time.
const PARTS: u64 = 32;
/// A survey is throttled less than other work: it only reads, and it pins table files that merges replace meanwhile.
const SURVEY_LEAD: u64 = 16;

pub(in crate::storage) struct Taker {
    pub manifest: Manifest,
    least_part_bytes: u64,
    survey: Option<Survey>,
}

/// The totals of each key range at the moment when the state began to track changes by range.
struct Survey {
    ends: Arc<[String]>,
    tallies: Vec<Tally>,
}

/// One range that is to be replaced.
pub(in crate::storage) struct Step {
    /// The range's index, in key order.
    index: usize,
    range: KeyRange,
    part_bytes: u64,
}

impl Taker {
    pub fn new(manifest: Manifest, least_part_bytes: u64) -> Self {
        Self { manifest, least_part_bytes, survey: None }
    }

    /// Lists the ranges to replace, oldest first, so that an interrupted snapshot resumes where it stopped.
    pub fn plan(&mut self, shared: &Shared) -> Result<Vec<Step>> {
        // Reload the manifest: a rename can report failure after taking effect, so the copy in memory may be stale.
        self.manifest = Manifest::load_or_discard(shared.disk.as_ref())?;
        self.manifest.remove_unlisted(shared.disk.as_ref())?;
        let part_bytes = (shared.state.summary().total().bytes / PARTS).max(self.least_part_bytes).max(1);
        let ranges = self.manifest.ranges(part_bytes);
        let ends: Arc<[String]> = ranges.iter().filter_map(|range| range.through.clone()).collect();
        if !ends.is_empty() && self.survey.as_ref().is_none_or(|survey| survey.ends != ends) {
            self.survey = None;
            self.survey = Some(Survey::take(shared, ends)?);
        }
        let mut steps: Vec<_> =
            iter::zip(0.., ranges).map(|(index, range)| Step { index, range, part_bytes }).collect();
        steps.sort_by_key(|step| step.range.oldest_seq);
        Ok(steps)
    }

    /// Deletes the snapshot, which lets the log be trimmed as far as the table has been flushed.
    pub fn discard(&mut self, shared: &Shared) -> Result<()> {
        Manifest::discard(shared.disk.as_ref())?;
        (self.manifest, self.survey) = (Manifest::default(), None);
        shared.note_no_snapshot();
        Ok(())
    }

    /// Rewrites one range from `view`. The log must already be synced up to the view's last record.
    pub fn replace(&mut self, shared: &Shared, step: Step, view: StateView, throttle: &mut Throttle) -> Result<()> {
        let disk = shared.disk.as_ref();
        let parts = self.write_parts(shared, &step, view, throttle);
        let manifest =
            self.manifest.with(&step.range, parts.inspect_err(|_| drop(self.manifest.remove_unlisted(disk)))?);
        document::save(disk, &manifest)?;
        self.manifest = manifest;
        shared.note_snapshot(&self.manifest.info());
        self.manifest.remove_unlisted(disk)
    }

    fn write_parts(
        &self,
        shared: &Shared,
        Step { index, range, part_bytes }: &Step,
        view: StateView,
        throttle: &mut Throttle,
    ) -> Result<Vec<Part>> {
        let summary = view.summary.clone();
        let is_whole = range.after.is_none() && range.through.is_none();
        let expected = match &self.survey {
            Some(survey) if !is_whole => survey.tallies[*index].plus(summary.ranges.changes[*index]),
            _ => summary.total(),
        };
        let tallies = RefCell::new(vec![Tally::default(); PARTITIONS]);
        let is_inside = |entry: &Entry| range.through.as_ref().is_none_or(|last| entry.key <= *last);
        let entries = view.entries("", range.after.as_deref()).take_while(|it| it.as_ref().map_or(true, is_inside));
        let entries = entries.map(|entry| {
            let entry = if shared.is_closed() { Err(Error::Stopped) } else { entry }?;
            tallies.borrow_mut()[entry.partition().index()].add(Tally::of(&entry.version()));
            Ok(entry)
        });
        // End the entries with an error if their totals are wrong, since these files are about to replace the log.
        let verdict = iter::once(()).filter_map(|()| {
            let tallies = tallies.borrow();
            let adds_up = if is_whole { *tallies == summary.tallies } else { Tally::sum(&tallies) == expected };
            (!adds_up).then(|| Err(lost_rows()))
        });
        let mut writer = PartWriter {
            disk: shared.disk.as_ref(),
            summary: &summary,
            entries: entries.chain(verdict).peekable(),
            after: range.after.clone(),
            through: range.through.clone(),
            throttle,
        };
        // Split a range only once it has doubled, because new boundaries force the next snapshot to take a survey.
        let count = (expected.bytes / part_bytes).max(1);
        let first_number = self.manifest.next_number();
        let mut parts = Vec::new();
        while parts.is_empty() || !writer.is_done() {
            let number = first_number.wrapping_add(parts.len() as u64);
            let is_last = parts.len() as u64 + 1 == count;
            parts.push(writer.write(number, if is_last { u64::MAX } else { expected.bytes / count })?);
        }
        Ok(parts)
    }
}

impl Survey {
    /// Computes each range's totals. The state keeps totals by partition, not by key range, so this scans all keys in
    /// one view and verifies the scan against the partitions' totals.
    fn take(shared: &Shared, ends: Arc<[String]>) -> Result<Self> {
        shared.state.count_changes_by_range(ends.clone());
        let (view, mut throttle) = (shared.state.view(), shared.state.throttle().with_lead(SURVEY_LEAD));
        let summary = view.summary.clone();
        let (mut by_partition, mut tallies) =
            (vec![Tally::default(); PARTITIONS], vec![Tally::default(); ends.len() + 1]);
        for entry in view.entries("", None) {
            let entry = if shared.is_closed() { Err(Error::Stopped) } else { entry }?;
            let tally = Tally::of(&entry.version());
            by_partition[entry.partition().index()].add(tally);
            tallies[summary.ranges.index_of(&entry.key)].add(tally);
            throttle.note_row(entry.size());
        }
        if by_partition != summary.tallies {
            return Err(lost_rows());
        }
        iter::zip(&mut tallies, &summary.ranges.changes).for_each(|(tally, change)| tally.subtract(*change));
        Ok(Self { ends, tallies })
    }
}

fn lost_rows() -> Error {
    damaged("its entries do not add up to its digests")
}

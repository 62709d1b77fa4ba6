//! Sizes the table's levels by the data, so that replaced rows and a merge's output stay a small share of the disk.

use std::iter::repeat_n;

use lsm_tree::compaction::Leveled;

const LEAST_FIRST_LEVEL_BYTES: u64 = 32 << 20;
const MOST_FIRST_LEVEL_BYTES: u64 = 256 << 20;
/// The last level is this many times the first, within those limits. The first is rewritten whole by each merge into it.
const LAST_PER_FIRST: u64 = 20;
/// The last level is this many times the one above it, where that is not the first.
const LAST_PER_NEXT: f64 = 8.0;
/// Beyond this ratio between two levels, one more level makes merging cheaper.
const MAX_RATIO: f64 = 20.0;
const ENDLESS_RATIO: f32 = 1000.0;

pub(super) struct Levels {
    /// The runs that flushes leave before they are merged.
    runs: u8,
    pub file_bytes: u64,
    /// Of each level's limit to that of the one above it.
    ratios: Vec<f32>,
}

impl Levels {
    /// `between` counts the levels in use that are neither the flushes' nor the last.
    pub fn new(last_level_bytes: u64, between: usize) -> Self {
        let first_bytes = (last_level_bytes / LAST_PER_FIRST).clamp(LEAST_FIRST_LEVEL_BYTES, MOST_FIRST_LEVEL_BYTES);
        let runs = if first_bytes < MOST_FIRST_LEVEL_BYTES / 2 { 2 } else { 4 };
        let spread = (last_level_bytes as f64 / LAST_PER_NEXT / first_bytes as f64).max(1.0);
        let needed_steps =
            if spread * LAST_PER_NEXT < 2.0 * MAX_RATIO { 0 } else { spread.log(MAX_RATIO).ceil() as usize };
        let steps = needed_steps.max(between.saturating_sub(1));
        // The tree adds a level while all are over their limits, which ends once the last one has the endless ratio.
        let ratios = repeat_n(spread.powf(1.0 / steps as f64) as f32, steps).chain([ENDLESS_RATIO]).collect();
        Self { runs, file_bytes: first_bytes / u64::from(runs), ratios }
    }

    pub fn strategy(self) -> Leveled {
        let strategy = Leveled::default().with_l0_threshold(self.runs).with_table_target_size(self.file_bytes);
        strategy.with_level_ratio_policy(self.ratios)
    }
}

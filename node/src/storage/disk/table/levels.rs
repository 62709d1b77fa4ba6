//! Sizes the LSM levels in proportion to the data, so that obsolete rows and a merge's output take little extra disk
//! space.

use std::iter::repeat_n;

use lsm_tree::compaction::Leveled;

const LEAST_FIRST_LEVEL_BYTES: u64 = 32 << 20;
/// On a small volume the first level is smaller, since its rows may all be replacements of others.
const VOLUME_PER_FIRST: u64 = 64;
const MOST_FIRST_LEVEL_BYTES: u64 = 256 << 20;
/// The size of the last level relative to the first, within the limits above. Every merge into the first level rewrites
/// all of it.
const LAST_PER_FIRST: u64 = 20;
/// The size of the last level relative to the one above it, unless that one is the first level.
const LAST_PER_NEXT: f64 = 8.0;
/// Beyond this ratio between two levels, one more level makes merging cheaper.
const MAX_RATIO: f64 = 20.0;
const ENDLESS_RATIO: f32 = 1000.0;

pub(super) struct Levels {
    /// How many flushed runs accumulate in level 0 before they are merged.
    runs: u8,
    pub file_bytes: u64,
    /// The ratio of each level's size limit to that of the level above it.
    ratios: Vec<f32>,
}

impl Levels {
    /// `between` is the number of non-empty levels other than level 0 and the last level.
    pub fn new(last_level_bytes: u64, between: usize, volume_bytes: u64) -> Self {
        let least_bytes = LEAST_FIRST_LEVEL_BYTES.min(volume_bytes / VOLUME_PER_FIRST).max(1 << 20);
        let first_bytes = (last_level_bytes / LAST_PER_FIRST).clamp(least_bytes, MOST_FIRST_LEVEL_BYTES);
        let runs = if first_bytes < MOST_FIRST_LEVEL_BYTES / 2 { 2 } else { 4 };
        let spread = (last_level_bytes as f64 / LAST_PER_NEXT / first_bytes as f64).max(1.0);
        let needed_steps =
            if spread * LAST_PER_NEXT < 2.0 * MAX_RATIO { 0 } else { spread.log(MAX_RATIO).ceil() as usize };
        let steps = needed_steps.max(between.saturating_sub(1));
        // lsm-tree adds a level whenever all levels are over their limits. A huge final ratio stops that.
        let ratios = repeat_n(spread.powf(1.0 / steps as f64) as f32, steps).chain([ENDLESS_RATIO]).collect();
        Self { runs, file_bytes: first_bytes / u64::from(runs), ratios }
    }

    pub fn strategy(self) -> Leveled {
        let strategy = Leveled::default().with_l0_threshold(self.runs).with_table_target_size(self.file_bytes);
        strategy.with_level_ratio_policy(self.ratios)
    }
}

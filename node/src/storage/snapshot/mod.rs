//! Snapshots: a second copy of the state. A snapshot and the log after it can rebuild a damaged table.
//!
//! A snapshot consists of `part` files, listed in a `manifest`. Each part covers one key range, as of its own log
//! record. The `taker` replaces one range at a time, so the disk never needs room for two whole snapshots.
//!
//! A rebuild loads all parts and replays the log from the oldest part's record. Replaying over a newer part is safe: a
//! key that the replay touches ends at its last logged version, and any other key was the same at the time of every
//! part.

mod manifest;
pub mod part;
mod taker;

pub use manifest::{Manifest, Part};
pub(super) use taker::Taker;

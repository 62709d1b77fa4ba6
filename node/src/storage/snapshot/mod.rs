//! Snapshots: a second copy of the state, from which the log can rebuild it.
//!
//! A snapshot is a row of parts, each with one range of keys as of a log record of its own. They are replaced a range at
//! a time, so the disk never holds two whole snapshots. The log is kept from the oldest part's record on. Replaying it
//! over newer parts does no harm: a key that it names ends as the log says, and any other is the same at all those times.

mod manifest;
pub mod part;
mod taker;

pub use manifest::{Manifest, Part};
pub(super) use taker::Taker;

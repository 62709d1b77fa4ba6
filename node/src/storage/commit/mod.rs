//! The write path. Every modification of the store is a `change`, submitted to the single `writer` in a `job`.
//!
//! The writer takes the queued jobs as one `group`, resolves each change against the key's current version, logs the
//! resulting records, syncs the log, and applies the records to the state.

pub mod change;
mod group;
pub mod group_commit;
pub mod job;
pub mod promise;
pub mod syncer;
pub mod writer;

//! The one way into the store: a `change` is resolved against the version held, and the `writer` logs and applies it.

pub mod change;
mod group;
pub mod group_commit;
pub mod job;
pub mod promise;
pub mod syncer;
pub mod writer;

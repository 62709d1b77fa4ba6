//! The one way into the store: a `change` is resolved against the version held, and the `writer` logs and applies it.

pub mod change;
pub mod group_commit;
pub mod job;
pub mod promise;
pub mod writer;

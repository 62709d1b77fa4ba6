//! Garbage collection: of tombstones, of expired values, and of data that a member no longer holds.

mod cleanup;
mod expiry;
pub mod purge;

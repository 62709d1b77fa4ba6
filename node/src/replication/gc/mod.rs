//! Garbage collection.
//!
//! - The [`Purger`] removes tombstones and expired values from all members at once.
//! - The [`Expirer`] frees the bytes of expired values while a purge cannot run.
//! - The [`Cleaner`] drops what this member alone should no longer have.
//!
//! A member's **GC horizon** is the time up to which tombstones may have been purged. It refuses a late entry from before
//! then, which could otherwise bring back a deleted key.

mod cleanup;
mod expiry;
mod purge;
mod resumable;

pub use cleanup::Cleaner;
pub use expiry::Expirer;
pub use purge::Purger;

//! Garbage collection.
//!
//! A delete stores a tombstone, which wins over every older version of the key that a replica may still send. An
//! expired value does the same. Removing either too early would let an older version resurrect the key.
//!
//! - The [`Purger`] removes tombstones and expired values after a grace period, once every member has confirmed that it
//!   has no older version.
//! - The [`Expirer`] replaces expired values with tombstones, which frees their space while purges are blocked.
//! - The [`Cleaner`] drops data from this member only: partitions that have moved away, and entries that may have been
//!   deleted without its knowledge.
//!
//! A member's **GC horizon** is the time up to which tombstones may have been purged. The member rejects a delayed
//! entry stamped at or below the horizon, because the tombstone that would have overridden the entry may be gone.

mod cleanup;
mod expiry;
mod purge;
mod resumable;

pub use cleanup::Cleaner;
pub use expiry::Expirer;
pub use purge::Purger;

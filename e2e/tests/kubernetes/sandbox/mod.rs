//! Tests that need what only the sandbox has: its pods' processes, its nodes' power, its classes, its network,
//! and a CRD that may be deleted.

mod memory;
mod no_operator;
mod nodes;
mod plain_install;
mod s3;
mod signals;
mod soak;
mod storage;
mod upgrade;

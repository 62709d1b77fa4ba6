//! Tests that need what only the sandbox has: its pods' processes, its nodes' power, its classes and its network.

mod nodes;
mod s3;
mod signals;
mod storage;

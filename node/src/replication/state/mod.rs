//! What a member knows of its cluster and of its own copy.

pub mod cursor;
mod layout_manager;
pub mod persistent;
pub mod progress;
pub mod ring;

//! The Rust client of Understudy, and kvctl.

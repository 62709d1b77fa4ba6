//! The Understudy store node.

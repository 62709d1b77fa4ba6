//! Whole-system tests and benchmarks of Understudy.

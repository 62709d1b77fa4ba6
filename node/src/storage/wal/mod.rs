//! The write-ahead log. A `log` is a run of `segment` files, which hold `frame`s of `record`s.

pub mod frame;
pub(crate) mod lineage;
pub mod log;
pub(crate) mod recent;
pub mod record;
pub mod segment;

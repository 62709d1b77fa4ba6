//! The write-ahead log. The `log` is a sequence of `segment` files. A segment is a sequence of checksummed `frame`s,
//! one for each group of writes, and a frame contains consecutively numbered `record`s.

pub mod frame;
pub(crate) mod lineage;
pub mod log;
pub(crate) mod recent;
pub mod record;
pub mod segment;

//! Makes long background work leave the processor and the disk to writes, while there are any.

use std::{
    sync::atomic::Ordering::SeqCst,
    thread,
    time::{Duration, Instant},
};

use understudy_cluster::Entry;

use super::{Error, Result, Shared};

/// For each unit of time that the work has taken. It then still outruns the writes that cause it.
const PAUSE_FACTOR: u32 = 2;
/// A step that took longer was mostly waiting.
const LONGEST_PAUSE: Duration = Duration::from_millis(10);

/// A step of a scan is about this much work.
const STEP_BYTES: usize = 128 << 10;
const ROW_OVERHEAD_BYTES: usize = 64;

pub(super) struct Courtesy<'a> {
    shared: &'a Shared,
    head: u64,
    resumed: Instant,
}

impl<'a> Courtesy<'a> {
    pub fn new(shared: &'a Shared) -> Self {
        Self { shared, head: shared.head.load(SeqCst), resumed: Instant::now() }
    }

    /// To be called about once a millisecond, off the async threads. Fails when the store has stopped.
    pub fn give_way(&mut self) -> Result<()> {
        let head = self.shared.head.load(SeqCst);
        if head != self.head {
            thread::sleep(LONGEST_PAUSE.min(self.resumed.elapsed() * PAUSE_FACTOR));
        }
        (self.head, self.resumed) = (head, Instant::now());
        if self.shared.is_closed() { Err(Error::Stopped) } else { Ok(()) }
    }
}

impl Shared {
    /// The entries after `after`, in order, for a scan that no client waits for.
    pub fn scan_in_background(&self, after: Option<&str>) -> impl Iterator<Item = Result<Entry>> {
        let (mut courtesy, mut step_bytes) = (Courtesy::new(self), 0);
        self.state.view().entries("", after).map(move |entry| {
            step_bytes += entry.as_ref().map_or(0, Entry::size) + ROW_OVERHEAD_BYTES;
            if step_bytes >= STEP_BYTES {
                step_bytes = 0;
                courtesy.give_way()?;
            }
            entry
        })
    }
}
